"""Moin et al.'s recordings from a flexible 64-electrode grid: one MAT file for each trial."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Num

from capsjax.data.cache.download import Archive
from capsjax.data.datasets.file_dataset import FileDataset, FileIndex, by_subject
from capsjax.data.files import SourceFile
from capsjax.data.formats.matlab import read_mat
from capsjax.data.segment import Layout, Segment
from capsjax.data.selection import Recordings, Selection
from capsjax.data.splits import Split
from capsjax.errors import InputError

_URL = "https://github.com/a-moin/flexemg/archive/HEAD.zip"
_PATH = re.compile(r"/(\d+)-(Session\w+?)(?:\.zip)?/\d+-(\d+)\.mat$")
_GESTURES = ("rest", "fist", "raise", "lower", "open")
_RATE = 1000
# As in the dataset's arraymap.mat: the wires leave the middle of the grid, and run both ways.
_HALF = np.arange(32).reshape(8, 4)
_LAYOUT = Layout.of_grids(np.concatenate([_HALF[::-1], 63 - _HALF])[None])
_BLOCK = 5 * _RATE
_MARGIN = _RATE  # the labels are cues, and the hand takes a while to follow


class FlexEmg(FileDataset):
    """The reader of the flexemg recordings.

    A trial is rest and then each gesture once, so its number is the repetition.
    """

    split = Split(train_sessions=("Session1Train",), test_sessions=("Session1Test",))

    def open(self, selection: Selection) -> Recordings:
        selection.refuse("exercises", "rest", "pattern", "rate")
        return super().open(selection)

    def archives(self, selection: Selection) -> list[Archive]:
        return [Archive(selection.url or _URL, "flexemg.zip")]

    def index(self, files: Sequence[SourceFile], root: Path, selection: Selection) -> FileIndex:
        if not (trials := [file for file in files if _PATH.search(str(file))]):
            raise InputError(
                f"{root} holds no flexemg files, which are named like"
                " 001-Session1Train/001-001.mat; point --config.data.path at them."
            )
        return FileIndex(by_subject(trials, _labels), dict(enumerate(_GESTURES)), str(root))

    def cache_key(self, file: SourceFile) -> str:
        return repr((_labels(file), _LAYOUT))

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
