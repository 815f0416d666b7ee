"""Kanoga et al.'s two datasets of the same 22 gestures, recorded with a Myo armband."""

import logging
from collections.abc import Iterator, Sequence

from capsjax.data.datasets.folder import Folder
from capsjax.data.splits import Split
from capsjax.readers.files import SourceFile
from capsjax.segment import Label, Segment
from capsjax.signal import onsets
from capsjax.signal.sliding import to_samples

REST = 1
_USUAL_MS = (1500.0, 4000.0)  # a typical movement's start and end
_SHORTEST_MS = 1500.0
_WRIST = ("flexion", "extension", "radial deviation", "ulnar deviation")
_FOREARM = ("pronation", "supination")
# Numbered from 1, as in the long-term dataset's `code/labeling.m`.
GESTURES = (
    *("rest", *_WRIST, *_FOREARM, "close"),
    *(f"{wrist} + {other}" for other in (*_FOREARM, "close") for wrist in _WRIST),
    *(f"{forearm} + close" for forearm in _FOREARM),
)

log = logging.getLogger(__name__)


class OnsetFolder(Folder):
    """A `Folder` whose files hold rest, one movement and rest again, and are cut to the movement.

    A file of rest, or one in which no movement stands out, gives the usual stretch.
    """

    def cache_key(self, file: SourceFile) -> str:
        return super().cache_key(file) + repr((onsets.METHOD_VERSION, _USUAL_MS, _SHORTEST_MS))

    def parse_subject(self, files: Sequence[SourceFile]) -> Iterator[Segment]:
        missed = []
        for file in files:
            (whole,) = super().parse_subject([file])
            span = None if whole.gesture == REST else onsets.find_movement(whole.signal, whole.rate)
            if span is None and whole.gesture != REST:
                missed.append(file)
            yield _cut(whole, span)
        if missed:
            log.warning(
                "Subject %s: %d file(s) show no onset, such as %s; they are cut where a movement"
                " usually is.",
                whole.subject,
                len(missed),
                missed[0].name,
            )


def _cut(whole: Segment, span: tuple[int, int] | None) -> Segment:
    start, stop = span or (to_samples(ms, whole.rate) for ms in _USUAL_MS)
    shortest = to_samples(_SHORTEST_MS, whole.rate)
    if span is None:
        start = max(0, min(start, len(whole.signal) - shortest))
    # A late onset stays where it is, since a transient must start with the movement.
    return whole.crop(start, max(stop, start + shortest))


class DailyFolder(Folder):
    """A `Folder` whose sessions are numbered days."""

    def _labels(self, file: SourceFile) -> tuple[Label, str, Label | None, Label | None]:
        subject, day, gesture, repetition = super()._labels(file)
        return subject, _day_name(int(day)) if day.isdecimal() else day, gesture, repetition


def _day_name(day: int) -> str:
    # Padded, since sessions sort as text.
    return f"day{day:02}"


MYO25 = OnsetFolder(
    pattern="sub{subject}/M{gesture}T{repetition}.csv",
    rate=200.0,
    channels=8,
    gestures=tuple(enumerate(GESTURES, 1)),
    split=Split(train_repetitions=(1, 3, 4), test_repetitions=(2, 5)),
    url="https://github.com/Suguru55/SS-STM_for_MyoDatasets/archive/HEAD.zip",
)

LONGTERM = DailyFolder(
    pattern="sub{subject}/day{session}/D{session}M{gesture}T{repetition}.csv",
    rate=200.0,
    channels=8,
    gestures=tuple(enumerate(GESTURES, 1)),
    split=Split(train_sessions=(_day_name(1),), test_sessions=tuple(map(_day_name, range(2, 31)))),
    url="https://github.com/Suguru55/Wearable_Sensor_Long-term_sEMG_Dataset/archive/HEAD.zip",
)
