"""The NinaPro databases: one MAT file for each subject and exercise."""

import collections
import dataclasses
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from capsjax.data.datasets.file_dataset import FileDataset, FileIndex
from capsjax.data.datasets.movements import (
    REST,
    Continuous,
    find_movements,
    with_half_rests,
    with_rest_capped,
)
from capsjax.data.selection import Recordings, Selection, choose_subjects
from capsjax.data.splits import Split
from capsjax.errors import InputError, listing
from capsjax.readers.files import SourceFile, only_copy
from capsjax.readers.variables import read_mat
from capsjax.segment import SIMULATED, Label, Layout, Segment

_SITE = "https://ninapro.hevs.ch/files"
_LABELS = ("restimulus", "rerepetition", "stimulus", "repetition", SIMULATED)
_MOVEMENTS = {"A": 12, "B": 17, "C": 23, "D": 9}
_OLD_FORCE_LABELS = {1, 2, 4, 6, 8, 9, 16, 32, 40}  # of exercise D, in an old release of DB2
_RING_AND_FOUR = Layout(12, (tuple(range(8)),))
_TWO_OF_SIX = Split(train_repetitions=(1, 3, 4, 6), test_repetitions=(2, 5))
_TWO_RINGS = Layout(16, (tuple(range(8)), tuple(range(8, 16))))

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class NinaPro(FileDataset):
    """The reader of one NinaPro database.

    Gestures count from 1 and go on counting across the exercises. Rest, where asked for, is 0.
    With `targets`, which name variables such as "glove", a segment runs from the middle of the rest
    before its movement to the middle of the rest after.
    """

    title: str
    archive: str
    subjects: int
    exercises: str  # the letters of E1, E2, ...
    labels_restart: bool | None  # in each exercise's file; None where the file must tell
    rate: float = 2000.0
    layout: Layout = _RING_AND_FOUR
    rest: bool = False
    file_name: str = "S{}_E{}_A1.mat"  # of the subject and the exercise
    split: Split = _TWO_OF_SIX
    targets: tuple[str, ...] = ()

    def open(self, selection: Selection) -> Recordings:
        selection.refuse("pattern", "rate")
        if targets := tuple(map(str, selection.targets)):
            selection.refuse("rest")
            return FileDataset.open(dataclasses.replace(self, targets=targets), selection)
        if not selection.rest:
            return super().open(selection)
        found = FileDataset.open(dataclasses.replace(self, rest=True), selection)
        return dataclasses.replace(
            found,
            gestures={REST: "rest", **found.gestures},
            read=lambda subject: with_rest_capped(found.read(subject)),
        )

    def archives(self, selection: Selection) -> dict[str, str]:
        subjects = choose_subjects(selection.subjects, range(1, self.subjects + 1), self.title)
        paths = [self.archive.format(subject) for subject in subjects]
        site = (selection.url or _SITE).rstrip("/")
        return {Path(path).name: f"{site}/{path}" for path in paths}

    def index(self, files: Sequence[SourceFile], root: Path, selection: Selection) -> FileIndex:
        copies, named = collections.defaultdict(list), self.file_name.format(r"\d+", r"\d+")
        for file in files:
            if re.fullmatch(named, file.name, re.IGNORECASE):
                copies[_subject_and_exercise(file)].append(file)
        if not copies:
            raise InputError(
                f"{root} holds no NinaPro files, which are named like"
                f" {self.file_name.format(1, 1)}; point --config.data.path at the {self.title}"
                " files or their zip archives."
            )
        present = {subject for subject, _ in copies}
        subjects = choose_subjects(selection.subjects, present, str(root))
        held = {exercise for subject, exercise in copies if subject in subjects}
        exercises = self._choose_exercises(held, root, selection)

        complete: dict[Label, list[SourceFile]] = {}
        for subject in sorted(present.intersection(subjects)):
            if lacking := [e for e in exercises if (subject, e) not in copies]:
                lack = f"{self.file_name.format(subject, lacking[0])} is missing from {root}"
                if selection.subjects:
                    raise InputError(f"{lack}; add it, or leave subject {subject} out.")
                log.warning("%s, so subject %d is left out.", lack, subject)
            else:
                complete[subject] = [only_copy(copies[subject, e]) for e in exercises]
        if not complete:
            raise InputError(f"No subject in {root} has all of exercises {listing(exercises)}.")
        gestures: dict[Label, str] = {
            gesture: f"{self.exercises[exercise - 1]}{position}"
            for exercise in exercises
            for position, gesture in enumerate(self._gestures(exercise), start=1)
        }
        return FileIndex(complete, gestures)

    def cache_key(self, file: SourceFile) -> str:
        extras = ("rest",) if self.rest else self.targets
        return " with ".join([f"{self.title} {_subject_and_exercise(file)}", *extras])

    def parse(self, file: SourceFile) -> Iterator[Segment]:
        found = self._emg_and_labels(file)
        if not self.targets:
            return self._cut(file, found, found["emg"], self.layout)
        for name in self.targets:
            if not (_is_table(found.get(name)) and len(found[name]) >= len(found["emg"]) - 1):
                raise InputError(f"{file} has no '{name}' beside its EMG to take as targets.")
        tables = [found[name] for name in ("emg", *self.targets)]
        table = np.hstack([each[: min(map(len, tables))] for each in tables])
        names = tuple(f"{v} {n + 1}" for v in self.targets for n in range(found[v].shape[1]))
        return (
            dataclasses.replace(s, signal=signal, targets=targets, target_names=names)
            for s in self._cut(file, found, table, self.layout)
            for signal, targets in [np.hsplit(s.signal, [self.layout.channels])]
        )

    def parse_motion(self, file: SourceFile) -> Iterator[Segment]:
        found = read_mat(file, ("acc", *_LABELS))
        if _is_table(motion := found.get("acc", np.empty(0))) and motion.size:
            yield from self._cut(file, found, motion, Layout(motion.shape[1]))

    def continuous(self, file: SourceFile) -> Continuous:
        """A whole file, with its own labels of the movements."""
        found = self._emg_and_labels(file)
        labels, _ = self._labels(file, found, len(found["emg"]))
        return Continuous(np.ascontiguousarray(found["emg"][: len(labels)], np.float32), labels)

    def _cut(
        self, file: SourceFile, found: Mapping[str, np.ndarray], table: np.ndarray, layout: Layout
    ) -> Iterator[Segment]:
        subject, exercise = _subject_and_exercise(file)
        session = SIMULATED if SIMULATED in found else ""
        labels, repetitions = self._labels(file, found, len(table))
        shift = self._label_shift(file, labels, exercise)
        spans = list(find_movements(labels, repetitions, rests=self.rest))
        if self.targets:
            spans = with_half_rests(spans, len(labels))
        for start, stop, label, repetition in sorted(spans, key=lambda span: span.label == REST):
            signal = np.ascontiguousarray(table[start:stop], np.float32)
            gesture = REST if label == REST else label + shift
            yield Segment(signal, self.rate, subject, session, gesture, repetition, layout)

    def _choose_exercises(
        self, held: Collection[int], root: Path, selection: Selection
    ) -> list[int]:
        wanted = sorted(set(selection.exercises), key=str)
        known = range(1, len(self.exercises) + 1)
        usable = [exercise for exercise in known if exercise in held]
        if not usable or any(exercise not in usable for exercise in wanted):
            raise InputError(
                f"Of {self.title}'s exercises {listing(known)}, {root} holds"
                f" {listing(usable) or 'none'}; add the files or change --config.data.exercises."
            )
        if wanted:
            return wanted
        papers = [e for e in known if self.exercises[e - 1] in selection.paper_exercises]
        chosen = [exercise for exercise in papers if exercise in held] or usable[:1]
        if chosen != papers:
            log.warning(
                "The paper used exercise %s, which %s lacks; using %s instead.",
                listing(self._describe(e) for e in papers if e not in held)
                or selection.paper_exercises,
                root,
                listing(map(self._describe, chosen)),
            )
        return chosen

    def _describe(self, exercise: int) -> str:
        return f"E{exercise} ({self.exercises[exercise - 1]})"

    def _gestures(self, exercise: int) -> range:
        *earlier, count = (_MOVEMENTS[letter] for letter in self.exercises[:exercise])
        return range(sum(earlier) + 1, sum(earlier) + count + 1)

    def _label_shift(self, file: SourceFile, labels: Int[np.ndarray, "time"], exercise: int) -> int:
        """Returns the number to add to this file's labels to get gesture numbers."""
        gestures, found = self._gestures(exercise), np.unique(labels[labels != 0])
        if not len(found):
            raise InputError(f"{file} is labelled as rest throughout; fetch it again.")
        if self.exercises[exercise - 1] == "D" and set(found.tolist()) <= _OLD_FORCE_LABELS:
            raise InputError(
                f"{file} has the labels {listing(found)} of an old release of {self.title}, where"
                f" today's has {gestures[0]} to {gestures[-1]}; download it again, or leave"
                f" exercise {exercise} out of --config.data.exercises."
            )
        restarts = found[0] < gestures[0] if self.labels_restart is None else self.labels_restart
        shift = gestures[0] - 1 if restarts else 0
        if found[0] + shift < gestures[0] or found[-1] + shift > gestures[-1]:
            raise InputError(
                f"{file} has labels {found[0]} to {found[-1]}, but {self.title}'s E{exercise} has"
                f" {gestures[0] - shift} to {gestures[-1] - shift}; name its database with data=."
            )
        return shift

    def _emg_and_labels(self, file: SourceFile) -> dict[str, np.ndarray]:
        found = read_mat(file, ("emg", *self.targets, *_LABELS))
        if (channels := _required(file, found, "emg").shape[1]) != self.layout.channels:
            raise InputError(
                f"{file} has {channels} channels, but {self.title} has {self.layout.channels}; name"
                " its database with data=."
            )
        return found

    def _labels(
        self, file: SourceFile, found: Mapping[str, np.ndarray], samples: int
    ) -> tuple[Int[np.ndarray, "time"], Int[np.ndarray, "time"]]:
        relabelled = "restimulus" in found
        label_name = "restimulus" if relabelled else "stimulus"
        repetition_name = "rerepetition" if relabelled and "rerepetition" in found else "repetition"
        # The labels may be int8, and may end a row before the signal.
        labels, repetitions = (
            np.nan_to_num(_required(file, found, name)).ravel().astype(np.int32)
            for name in (label_name, repetition_name)
        )
        if not relabelled:
            log.warning("%s has no 'restimulus'; its segments start at the cue.", file)
        rows = min(samples, len(labels), len(repetitions))
        if max(samples, len(labels), len(repetitions)) - rows > self.rate:
            raise InputError(
                f"{file} has {samples} rows of signal, {len(labels)} of labels and"
                f" {len(repetitions)} of repetitions; fetch it again."
            )
        return labels[:rows], repetitions[:rows]


def _is_table(variable: np.ndarray | None) -> bool:
    return variable is not None and variable.dtype.kind in "fiu" and variable.ndim == 2


def _required(file: SourceFile, found: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    if not _is_table(found.get(name)):
        raise InputError(f"{file} has no numeric '{name}', so it is not a NinaPro file.")
    return found[name]


def _subject_and_exercise(file: SourceFile) -> tuple[int, int]:
    # From the name: the fields `subject` and `exercise` are wrong in some published files.
    subject, exercise = map(int, re.findall(r"[SE](\d+)", file.name.upper()))
    return subject, exercise


DB1 = NinaPro(
    "DB1",
    "DB1/Preprocessed/s{}.zip",
    27,
    "ABC",
    labels_restart=True,
    rate=100.0,
    layout=Layout(10, (tuple(range(8)),)),
    file_name="S{}_A1_E{}.mat",
    split=Split(train_repetitions=(1, 3, 4, 6, 8, 9, 10), test_repetitions=(2, 5, 7)),
)
DB2 = NinaPro("DB2", "DB2_Preproc/DB2_s{}.zip", 40, "BCD", labels_restart=False)
DB3 = NinaPro("DB3", "db3_Preproc/s{}_0.zip", 11, "BCD", labels_restart=False)
DB4 = NinaPro("DB4", "DB4_Preproc/s{}.zip", 10, "ABC", labels_restart=True)
DB5 = NinaPro("DB5", "DB5_Preproc/s{}.zip", 10, "ABC", True, rate=200.0, layout=_TWO_RINGS)
DB7 = NinaPro("DB7", "DB7_Preproc/Subject_{}.zip", 22, "BC", labels_restart=None)
