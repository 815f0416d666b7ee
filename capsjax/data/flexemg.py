"""Moin et al.'s recordings from a flexible 64-electrode grid: one MAT file for each trial."""

import collections
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Num

from capsjax.data.download import Archive
from capsjax.data.files import SourceFile, only_copy
from capsjax.data.matlab import read_mat
from capsjax.data.segment import Label, Layout, Segment
from capsjax.data.source import Recordings, Selection
from capsjax.data.splits import Split
from capsjax.data.stored import FileDataset, Index
from capsjax.errors import InputError

_URL = "https://github.com/a-moin/flexemg/archive/HEAD.zip"
_PATH = re.compile(r"/(\d+)-(Session\w+?)(?:\.zip)?/\d+-(\d+)\.mat$")
_GESTURES = ("rest", "fist", "raise", "lower", "open")
_RATE = 1000
_LAYOUT = Layout(64)  # a grid, which does not close round the arm
_BLOCK = 5 * _RATE
_MARGIN = _RATE  # the labels are cues, and the hand takes a while to follow


class FlexEmg(FileDataset):
    """A trial is rest and then each gesture once, so its number is the repetition."""

    split = Split(train_sessions=("Session1Train",), test_sessions=("Session1Test",))

    def open(self, selection: Selection) -> Recordings:
        selection.refuse("exercises", "pattern", "rate")
        return super().open(selection)

    def archives(self, selection: Selection) -> list[Archive]:
        return [Archive(selection.url or _URL, "flexemg.zip")]

    def index(self, files: Sequence[SourceFile], root: Path, selection: Selection) -> Index:
        copies = collections.defaultdict(list)
        for file in files:
            if _PATH.search(str(file)):
                copies[_labels(file)].append(file)
        if not copies:
            raise InputError(
                f"{root} holds no flexemg files, which are named like"
                " 001-Session1Train/001-001.mat; point --config.data.path at them."
            )
        by_subject: dict[Label, list[SourceFile]] = collections.defaultdict(list)
        for labels in sorted(copies):
            by_subject[labels[0]].append(only_copy(copies[labels]))
        return Index(dict(by_subject), dict(enumerate(_GESTURES)), str(root))

    def meaning(self, file: SourceFile) -> str:
        return repr(_labels(file))

    def parse(self, file: SourceFile) -> Iterator[Segment]:
        subject, session, repetition = _labels(file)
        counts, millivolts, sequence = _trial(file)
        for block, gesture in enumerate([0, *sequence]):
            held = counts[block * _BLOCK + _MARGIN : (block + 1) * _BLOCK - _MARGIN]
            signal = np.ascontiguousarray(held * millivolts, np.float32)
            yield Segment(signal, float(_RATE), subject, session, gesture, repetition, _LAYOUT)


def _labels(file: SourceFile) -> tuple[int, str, int]:
    match = _PATH.search(str(file))
    assert match is not None
    return int(match[1]), match[2], int(match[3])


def _trial(file: SourceFile) -> tuple[Num[np.ndarray, "time channels"], float, list[int]]:
    """The converter's counts, the millivolts in one count, and the order of the gestures."""
    found = read_mat(file, ("raw", "p"))
    try:
        raw, settings = found["raw"], found["p"][0, 0]
        millivolts = float(settings["lsbmV"].item())
        sequence = [int(gesture) for gesture in settings["sequence"].ravel()]
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} lacks 'raw', 'p.lsbmV' or 'p.sequence', so it is not a flexemg file."
        ) from error
    if not set(sequence) <= set(range(1, len(_GESTURES))):
        raise InputError(f"{file} has gestures other than 1 to 4, so it is not a flexemg file.")
    rows = (len(sequence) + 1) * _BLOCK - _MARGIN
    if raw.ndim != 2 or len(raw) < rows or raw.shape[1] < _LAYOUT.channels:
        raise InputError(
            f"{file} has a signal of shape {raw.shape}, where a trial needs {rows} rows of"
            f" {_LAYOUT.channels} channels; fetch it again."
        )
    return raw[:, : _LAYOUT.channels], millivolts, sequence
