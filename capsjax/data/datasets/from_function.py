"""A dataset from a user's function that gives one subject's segments."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from capsjax.data.selection import Dataset, Recordings, Selection, choose_subjects
from capsjax.data.splits import Split
from capsjax.errors import InputError
from capsjax.segment import Label, Segment, parse_label


def dataset_from(
    read: Callable[..., Iterable[Segment]],
    subjects: Iterable[Label],
    split: Split,
    gestures: Mapping[Label, str] | None = None,
) -> Dataset:
    """Makes an entry for `DATASETS`, whose name `data=` then takes.

    Args:
        read: `read(subject)` gives a `Segment` for each repetition of each of that subject's
            gestures. If it has an argument named `path`, that gets the config's `data.path`.
            It is called on every start of a run, and nothing is cached.
        subjects: Everyone's labels. `data.subjects` chooses among them.
        split: The usual training and test sets, which a config's `split` may change.
        gestures: Names for the reports, by label, if the labels are numbers.

    Returns:
        The dataset.
    """
    return FunctionDataset(read, tuple(map(_label, subjects)), split, dict(gestures or {}))


@dataclasses.dataclass(frozen=True)
class FunctionDataset:
    read: Callable[..., Iterable[Segment]]
    subjects: Sequence[Label]
    split: Split
    gestures: Mapping[Label, str]

    def open(self, selection: Selection) -> Recordings:
        path = inspect.signature(self.read).parameters.get("path")
        selection.refuse("exercises", "rest", "pattern", "rate", "url", *([] if path else ["path"]))
        if path and path.default is path.empty and not selection.path:
            raise InputError(f"data={selection.name} needs its folder as --config.data.path.")
        where = {"path": Path(selection.path).expanduser()} if selection.path else {}

        def read(subject: Label) -> list[Segment]:
            whose = f"For subject {subject}, the function of data={selection.name}"
            found = self.read(subject, **where)
            if not isinstance(found, Iterable) or not (segments := list(found)):
                raise InputError(f"{whose} gave no list of segments; check it, and any path.")
            return [_checked(segment, subject, whose) for segment in segments]

        subjects = choose_subjects(selection.subjects, self.subjects, f"data={selection.name}")
        return Recordings(subjects, self.gestures, read)


def _checked(segment: Any, subject: Label, whose: str) -> Segment:
    """Returns the segment with the types that capsjax's own readers give."""
    if not isinstance(segment, Segment):
        raise InputError(f"{whose} gave a {type(segment).__name__} where a Segment should be.")
    signal, channels = np.ascontiguousarray(segment.signal, np.float32), segment.layout.channels
    targets = segment.targets
    if signal.shape[1:] != (channels,):
        raise InputError(f"{whose} gave a signal of shape {signal.shape}, not (time, {channels}).")
    if _label(segment.subject) != subject:
        raise InputError(f"{whose} gave a segment of subject {segment.subject}.")
    if segment.gesture is None or segment.repetition is None:
        raise InputError(f"{whose} gave a segment that lacks its gesture or its repetition.")
    return dataclasses.replace(
        segment,
        signal=signal,
        targets=None if targets is None else np.column_stack([targets]).astype(np.float32),
        target_names=tuple(map(str, segment.target_names)),
        rate=float(segment.rate),
        subject=subject,
        session=str(segment.session),
        gesture=_label(segment.gesture),
        repetition=_label(segment.repetition),
        conditions={name: _label(value) for name, value in segment.conditions.items()},
    )


def _label(value: Any) -> Label:
    """NumPy's 3, MATLAB's 3.0 and the text "3" are all the label 3, as a flag would give it."""
    if isinstance(value, numbers.Real) and float(value).is_integer():
        return int(float(value))
    return parse_label(str(value))
