"""MyoDisCo's brief gestures, and the everyday activity of DiscreteMCI, both from a Myo armband."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from capsjax.data.datasets.file_dataset import FileIndex, Repository
from capsjax.data.selection import Selection
from capsjax.data.splits import Split
from capsjax.readers.files import SourceFile
from capsjax.readers.signals import read_signal
from capsjax.readers.table import Reading
from capsjax.segment import Layout, Segment, parse_label

EVERYDAY = "everyday"  # the session and the gesture of activity, whose repetition names its kind

_RATE, _LAYOUT = 200.0, Layout.ring(8)
_TAKE = r"(day\d|positions/\d)/R_(\d+)_C_(\d)"
_GESTURES = (
    *("double tap", "extension", "finger gun", "flexion", "close"),
    *("open", "point", "snap", "thumbs up", "rest"),
)


class MyoDisCo(Repository):
    """The reader of both sets. People are matched by number, though they may not be the same."""

    title = "MyoDisCo"
    url = "https://github.com/LibEMG/MyoDisCo/archive/HEAD.zip"
    path = re.compile(rf"/S(\d+)/(?:{_TAKE}|ADL/(?!calibration)([a-z]+))_EMG\.csv$")
    example = "S1/day1/R_0_C_0_EMG.csv"
    gestures = tuple(enumerate(_GESTURES))
    split = Split(train_sessions=("day1",), test_sessions=("day2",))

    def archives(self, selection: Selection) -> dict[str, str]:
        activity = "https://github.com/eeddy/DiscreteMCI/archive/HEAD.zip"
        return super().archives(selection) | ({} if selection.url else {"everyday.zip": activity})

    def index(self, files: Sequence[SourceFile], root: Path, selection: Selection) -> FileIndex:
        gesturing = {
            self.labels(f)[0] for f in files if self.path.search(str(f)) and "_C_" in f.name
        }
        own = [f for f in files if self.path.search(str(f)) and self.labels(f)[0] in gesturing]
        return super().index(own, root, selection)

    def labels(self, file: SourceFile) -> tuple[Any, ...]:
        match = self.path.search(str(file))
        assert match is not None
        subject, session, repetition, gesture, activity = match.groups()
        if activity:
            return int(subject), EVERYDAY, EVERYDAY, activity
        session = session.replace("positions/", "position")
        return int(subject), session, parse_label(gesture), parse_label(repetition)

    def parse(self, file: SourceFile) -> Iterator[Segment]:
        subject, session, gesture, repetition = self.labels(file)
        first = 2 if session == EVERYDAY else 1  # after a column of times, which come in bursts
        reading = Reading(rate=_RATE, columns=tuple(range(first, first + _LAYOUT.channels)))
        signal = read_signal(file, reading, _LAYOUT.channels).samples
        yield Segment(signal, _RATE, subject, session, gesture, repetition, _LAYOUT)
