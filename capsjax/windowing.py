"""From segments to the trainer's windows, for studies and decoders alike."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from capsjax.data import Segment
from capsjax.errors import InputError
from capsjax.models.base import Model
from capsjax.segment import Grids, Label, sort_labels
from capsjax.signal import window_starts
from capsjax.signal.kinds import Kind, kind_of
from capsjax.training import Windows
from capsjax.training.tasks import Classification, Task


@dataclasses.dataclass(frozen=True)
class Windowing:
    """How segments become a model's windows.

    `window` and `hop` are in samples, and `classes` holds the gesture of each model output. With
    `whole`, each segment is one window, however long. `band_hz` is the band-pass filter that the
    segments have been through. `envelope` says which `kind` of signal they hold.
    """

    window: int
    hop: int
    classes: tuple[Label, ...]
    rectify: bool = True
    names: Mapping[Label, str] = dataclasses.field(default_factory=dict)
    rate: float = 1000.0
    grids: Grids = ()
    rings: int = 0
    whole: bool = False
    band_hz: tuple[float, ...] = ()
    envelope: bool = False
    task: Task = dataclasses.field(default=Classification(), repr=False)

    @property
    def kind(self) -> Kind:
        return kind_of(self.envelope)

    def fit(
        self,
        train: Sequence[Segment],
        per_subject: bool = False,
        mixes: Mapping[Label, np.ndarray] | None = None,
    ) -> Callable[[Sequence[Segment]], Windows]:
        """Returns a function that windows any segments, z-scored by the statistics of `train`.

        With `mixes`, each subject's z-scored channels are then mixed by that subject's matrix.
        """
        groups = group_by_subject(train) if per_subject else {"": train}
        z_scores = {
            label: self.kind.fit_z_score(np.concatenate([segment.signal for segment in group]))
            for label, group in groups.items()
        }

        def z_scored(segment: Segment) -> np.ndarray:
            signal = z_scores[segment.subject if per_subject else ""](segment.signal)
            return signal @ mixes[segment.subject].T if mixes else signal

        return functools.partial(self.cut, z_scored)

    def cut(
        self, z_scored: Callable[[Segment], np.ndarray], segments: Sequence[Segment]
    ) -> Windows:
        """Returns the windows of `segments`, given a function for each one's z-scored signal."""
        gestures, parts = self.gestures(segments), []
        for segment in segments:
            signal, starts = z_scored(segment), self.starts(segment)
            labels = np.full(len(starts), gestures.index(segment.gesture))
            parts.append(Windows.of(np.abs(signal) if self.rectify else signal, starts, labels))
        lengths = np.array([len(s.signal) for s in segments], np.int32) if self.whole else None
        rings = tuple(map(tuple, segments[0].layout.rings))
        return dataclasses.replace(Windows.join(parts), lengths=lengths, rings=rings)

    def numbered(self, segments: Sequence[Segment], field: str) -> np.ndarray:
        """Each window's "subject" or "session", as its place among those of `segments`."""
        labels = [getattr(segment, field) for segment in segments]
        places = {label: place for place, label in enumerate(sort_labels(labels))}
        return np.repeat([places[label] for label in labels], self.counts(segments)).astype(
            np.int32
        )

    def starts(self, segment: Segment) -> np.ndarray:
        starts = window_starts(len(segment.signal), self.window, self.hop)
        return starts[:1] if self.whole else starts

    def ends(self, segments: Sequence[Segment]) -> np.ndarray:
        """The sample after each window's last, counted from the start of its segment."""
        ends = ([len(s.signal)] if self.whole else self.starts(s) + self.window for s in segments)
        return np.concatenate([*ends])

    def counts(self, segments: Sequence[Segment]) -> list[int]:
        return [len(self.starts(segment)) for segment in segments]

    def titles(self, segments: Sequence[Segment]) -> list[str]:
        """The name of each label that the windows of `segments` may have."""
        return [self.names.get(gesture, str(gesture)) for gesture in self.gestures(segments)]

    def gestures(self, segments: Sequence[Segment]) -> list[Label]:
        # A gesture that no model learnt gets a label past the outputs, and so counts as wrong.
        unseen = sort_labels(s.gesture for s in segments if s.gesture not in self.classes)
        return [*self.classes, *unseen]


class StreamWindowing(Windowing):
    """Joins segments into one stream, whose windows each have the targets of their last sample."""

    @classmethod
    def of(cls, windowing: Windowing, task: Task, outputs: Sequence[Label]) -> "StreamWindowing":
        return dataclasses.replace(cls(**vars(windowing)), task=task, classes=tuple(outputs))

    def cut(
        self, z_scored: Callable[[Segment], np.ndarray], segments: Sequence[Segment]
    ) -> Windows:
        signal, ends = np.concatenate([*map(z_scored, segments)]), self.ends(segments)
        targets = np.concatenate([np.asarray(segment.targets) for segment in segments])[ends - 1]
        signal = np.abs(signal) if self.rectify else signal
        windows = Windows.of(signal, ends - self.window, targets=targets)
        return dataclasses.replace(windows, rings=tuple(map(tuple, segments[0].layout.rings)))

    def ends(self, segments: Sequence[Segment]) -> np.ndarray:
        """The sample after each window's last, counted from the start of the stream."""
        samples = sum(len(segment.signal) for segment in segments)
        return window_starts(samples, self.window, self.hop) + self.window

    def counts(self, segments: Sequence[Segment]) -> list[int]:
        """The windows that end in each segment."""
        stops = np.cumsum([len(segment.signal) for segment in segments])
        return np.diff(np.searchsorted(self.ends(segments), stops, "right"), prepend=0).tolist()

    def gestures(self, segments: Sequence[Segment]) -> list[Label]:
        return list(self.classes)


def shuffled(segments: Sequence[Segment]) -> list[Segment]:
    """The segments in a fixed random order, so that a model's state cannot know what comes next."""
    return [segments[n] for n in np.random.default_rng(0).permutation(len(segments))]


def target_names(segments: Sequence[Segment]) -> tuple[str, ...]:
    """The names of the segments' targets, once they are known to be alike and of use."""
    found = set()
    for s in segments:
        if s.targets is None:
            raise InputError(
                f"Subject {s.subject}'s recordings have no targets; name their columns with"
                " --config.data.targets, or give each Segment its targets."
            )
        names = s.target_names or tuple(f"target {n + 1}" for n in range(s.targets.shape[-1]))
        if s.targets.shape != (len(s.signal), len(set(names))) or np.isinf(s.targets).any():
            raise InputError(
                f"The targets have shape {s.targets.shape}, but need a row for each of the"
                f" {len(s.signal)} samples and a column for each name, with nothing infinite."
            )
        found.add(names)
    if len(found) > 1:
        raise InputError("The recordings differ in their targets; give all the same ones.")
    return found.pop()


def for_recordings(model: Model, windowing: Windowing) -> dict[str, Any]:
    """The settings that a model takes from the recordings, and not from its user.

    Any model with a field named `envelope` is told when they are envelopes.
    """
    settings = model.layout_settings(windowing.grids, windowing.rings)
    if windowing.envelope and hasattr(model, "envelope"):
        settings["envelope"] = True
    return settings


def group_by_subject(segments: Sequence[Segment]) -> dict[Label, list[Segment]]:
    labels = dict.fromkeys(segment.subject for segment in segments)
    return {label: [s for s in segments if s.subject == label] for label in labels}
