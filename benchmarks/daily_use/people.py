"""Each dataset's subjects, whose models are fitted once for all the cases that use them."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from pathlib import Path

from benchmarks.daily_use import contenders
from benchmarks.daily_use.contenders import HOP_MS, Decide, Decisions, LibEMG
from capsjax import decoder as api
from capsjax.data import (
    DATASETS,
    Reading,
    Segment,
    Selection,
    Split,
    open_recordings,
    read_segments,
)

_INTENSITY = Reading(
    rate=1000, pattern="S{subject}/S{subject}_{session}_C{gesture}_R{repetition}.csv"
)

Pair = tuple[Decisions, Decisions | None]  # capsjax's, and LibEMG's if it takes part


@dataclasses.dataclass(frozen=True, eq=False)
class Person:
    train: Sequence[Segment]
    test: Sequence[Segment]
    libemg: LibEMG | None
    window_ms: float = 200.0

    def taught(self, gestures: Collection[int]) -> "Person":
        """The same person, trained on only these gestures."""
        return dataclasses.replace(self, train=[s for s in self.train if s.gesture in gestures])

    def fit(self, any_effort: bool = False) -> api.Decoder:
        return api.fit(
            [segment.signal for segment in self.train],
            [segment.gesture for segment in self.train],
            self.train[0].rate,
            layout=self.train[0].layout,
            window_ms=self.window_ms,
            hop_ms=HOP_MS,
            any_effort=any_effort,
        )

    @functools.cached_property
    def decoder(self) -> api.Decoder:
        return self.fit()

    def decide(self, segments: Sequence[Segment]) -> Pair:
        return contenders.decide(self.decoder, segments), self.peer and self.peer(segments)

    @functools.cached_property
    def clean(self) -> Pair:
        return self.decide(self.test)

    @functools.cached_property
    def peer(self) -> Decide | None:
        return self.libemg.fit(self.train, self.window_ms) if self.libemg else None


class People:
    """The first `most` subjects of each dataset in `folder`, or all with None."""

    def __init__(self, folder: Path, most: int | None, libemg: LibEMG | None) -> None:
        self.folder, self.most, self.libemg = folder, most, libemg
        self._read: dict[str, list[Person]] = {}

    def of(self, dataset: str) -> list[Person]:
        if dataset not in self._read:
            self._read[dataset] = [Person(*sets, self.libemg) for sets in self._sets(dataset)]
        return self._read[dataset]

    def _sets(self, dataset: str) -> list[tuple[list[Segment], list[Segment]]]:
        if dataset == "intensity":
            segments = read_segments(self.folder / "intensity.zip", _INTENSITY)
            split = Split(train_sessions=("40P",), test_sessions=("20P", "80P"))
            subjects = sorted({segment.subject for segment in segments})[: self.most]
            return [split([s for s in segments if s.subject == subject]) for subject in subjects]
        recordings = open_recordings(Selection(dataset, str(self.folder)))
        split = DATASETS[dataset].split
        return [split(recordings.read(subject)) for subject in recordings.subjects[: self.most]]
