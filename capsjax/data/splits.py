"""Splits, made on whole segments so that no training window overlaps a test window."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

from capsjax.errors import InputError, listing
from capsjax.segment import Label, Segment, parse_label, sort_labels

_CRITERIA = ("repetitions", "sessions", "where")


@dataclasses.dataclass(frozen=True)
class Split:
    """Which repetitions, sessions and conditions make the training, test and validation sets.

    A segment is in a set if it meets all three of its fields. An empty field admits all, except
    that the validation set's takes the training set's value. With all three of those empty, the
    last training repetition validates.

    Attributes:
        train_repetitions: The labels of the repetitions to train on.
        test_repetitions: The labels of the repetitions to test on.
        train_sessions: The names of the sessions to train on.
        test_sessions: The names of the sessions to test on.
        train_where: The conditions to train on, as in "posture=1" or "posture=2,3,arm=left".
        test_where: The conditions to test on.
        validation_repetitions: The labels of the repetitions to validate on.
        validation_sessions: The names of the sessions to validate on.
        validation_where: The conditions to validate on.
    """

    train_repetitions: tuple[Label, ...] = ()
    test_repetitions: tuple[Label, ...] = ()
    train_sessions: tuple[Label, ...] = ()
    test_sessions: tuple[Label, ...] = ()
    train_where: str = ""
    test_where: str = ""
    validation_repetitions: tuple[Label, ...] = ()
    validation_sessions: tuple[Label, ...] = ()
    validation_where: str = ""

    def __call__(self, segments: Sequence[Segment]) -> tuple[list[Segment], list[Segment]]:
        """Splits one subject's segments.

        Args:
            segments: All the segments of the subject.

        Returns:
            The training set and the test set.

        Raises:
            InputError: If either set is empty, or if they overlap.
        """
        train, test = (_select(name, segments, self._criteria(name)) for name in ("train", "test"))
        _refuse_overlap("training", train, test)
        return train, test

    def validation(self, segments: Sequence[Segment]) -> list[Segment]:
        """Finds the validation set that the `validation_*` fields name.

        Args:
            segments: All the segments of one subject.

        Returns:
            Segments in the training set or outside it, or none if those fields are all empty.

        Raises:
            InputError: If they name nothing, any test data, or the whole training set.
        """
        if not any(own := self._criteria("validation")):
            return []
        criteria = [ours or its for ours, its in zip(own, self._criteria("train"), strict=True)]
        validation, (train, test) = _select("validation", segments, criteria), self(segments)
        _refuse_overlap("validation", validation, test)
        if set(train) <= set(validation):
            raise InputError(
                f"Subject {train[0].subject}'s validation set would take the whole training set;"
                " name less with --config.split.validation_repetitions."
            )
        return validation

    def _criteria(self, name: str) -> list[Any]:
        return [getattr(self, f"{name}_{criterion}") for criterion in _CRITERIA]


def by_repetition(segments: Sequence[Segment]) -> list[list[Segment]]:
    """Groups the segments by session and repetition, in the order of those labels."""
    groups = (
        [s for s in segments if (s.session, s.repetition) == (session, repetition)]
        for session in sorted({s.session for s in segments})
        for repetition in sort_labels(s.repetition for s in segments)
    )
    return [group for group in groups if group]


def copies(
    segments: Sequence[Segment], seen: dict[bytes, Segment] | None = None
) -> dict[Segment, Segment]:
    """Maps each segment whose samples repeat an earlier one's to that one.

    `seen` carries the earlier ones from call to call. Constant signals are alike without being
    copies, so they are passed over.
    """
    seen = {} if seen is None else seen
    varying = (s for s in segments if (s.signal != s.signal[:1]).any())
    firsts = {s: seen.setdefault(hashlib.sha256(s.signal.tobytes()).digest(), s) for s in varying}
    return {segment: first for segment, first in firsts.items() if first is not segment}


def describe_copies(found: dict[Segment, Segment]) -> str:
    """Counts what `copies` found, and names one."""
    copy, first = next(iter(found.items()))
    names = (f"gesture {s.gesture}, repetition {repetition_name(s)}" for s in (copy, first))
    return f"{len(found)} recording(s) repeat others exactly ({' is '.join(names)})"


def repetition_name(segment: Segment) -> str:
    return f"{segment.session}/{segment.repetition}".removeprefix("/")


def hold_out(segments: Sequence[Segment]) -> tuple[list[Segment], list[Segment]]:
    """Splits a training set into its earlier repetitions and its last, for validation."""
    *kept, held_out = by_repetition(segments)
    if not kept:
        raise InputError(
            f"Subject {held_out[0].subject} would train on one repetition, but select, ranking and"
            " early stopping each hold one out; train on at least two, or three for two of those."
        )
    return [segment for group in kept for segment in group], held_out


def _select(name: str, segments: Sequence[Segment], criteria: Sequence[Any]) -> list[Segment]:
    repetitions, sessions, where = criteria
    wanted, held = _parse_where(name, where), _conditions(segments)
    if absent := [condition for condition in wanted if condition not in held]:
        raise InputError(
            f"--config.split.{name}_where names '{absent[0]}', but the conditions of subject"
            f" {segments[0].subject} are {listing(held) or 'none'}; a condition is a field of the"
            " pattern other than the subject, session, gesture and repetition."
        )
    chosen = [
        segment
        for segment in segments
        if (not repetitions or segment.repetition in repetitions)
        and (not sessions or segment.session in map(str, sessions))
        and all(parse_label(str(segment.conditions.get(key, ""))) in wanted[key] for key in wanted)
    ]
    if not chosen:
        found = f"repetitions {listing(sort_labels(s.repetition for s in segments))}"
        if named := sorted({s.session for s in segments if s.session}):
            found += f" in sessions {listing(named)}"
        found += "".join(f" with {key} {listing(held[key])}" for key in wanted)
        fields = " or ".join(f"--config.split.{name}_{c}" for c in _CRITERIA[: 2 + bool(where)])
        raise InputError(
            f"Subject {segments[0].subject} has nothing to {name.replace('ion', 'e')} on, as it"
            f" holds only {found}; change {fields}."
        )
    return chosen


def _parse_where(name: str, text: str) -> dict[str, list[Label]]:
    """Each condition's values. A value without a name goes with the name before it."""
    wanted: dict[str, list[Label]] = {}
    condition = ""
    for item in text.split(",") if text else ():
        named, _, value = (part.strip() for part in item.rpartition("="))
        if not ((condition := named or condition) and value):
            raise InputError(
                f"--config.split.{name}_where takes conditions and their values, as in"
                f" posture=1,2, not '{text}'."
            )
        wanted.setdefault(condition, []).append(parse_label(value))
    return wanted


def _conditions(segments: Sequence[Segment]) -> dict[str, list[Label]]:
    names = dict.fromkeys(name for segment in segments for name in segment.conditions)
    return {
        name: sort_labels(s.conditions[name] for s in segments if name in s.conditions)
        for name in names
    }


def _refuse_overlap(name: str, segments: Sequence[Segment], test: Sequence[Segment]) -> None:
    if shared := [segment for segment in segments if segment in test]:
        raise InputError(
            f"Repetition {shared[0].repetition} would be both {name} and test data; give the"
            f" {name} set and the test set different repetitions, sessions or conditions under"
            " --config.split."
        )
