"""The interface of a dataset: it is given a `Selection`, and opens `Recordings`."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Protocol

from capsjax.data.simulation.simulator import Simulation
from capsjax.data.splits import Split
from capsjax.errors import InputError, listing
from capsjax.readers.table import Reading
from capsjax.segment import Label, Segment, sort_labels

FILE_OPTIONS = [f.name for f in dataclasses.fields(Reading) if f.name not in ("pattern", "rate")]


@dataclasses.dataclass(frozen=True)
class Selection:
    """Which recordings to open. The fields are those of a config's `data` section.

    Attributes:
        name: A key of `DATASETS`, such as "db5".
        path: A folder, a zip archive or one file. "" downloads the dataset.
        subjects: The subjects to read; empty for all that are there.
        exercises: For NinaPro, the `E` numbers to read; empty for the paper's.
        paper_exercises: For NinaPro, the letters of the exercises that the study's paper used.
        rest: For NinaPro, whether rest is a class, as gesture 0.
        pattern: For a folder, what each file's path says of it, as in
            "S{subject}/R_{repetition}_C_{gesture}.csv".
        rate: For a folder, the sampling rate in Hz; 0 for the dataset's usual rate, or the files'.
        url: A mirror to download from: for NinaPro the root of the site's files, and otherwise the
            archive itself.
        cache: The folder for downloads and prepared data. "" takes `$CAPSJAX_CACHE`, or else
            `~/.cache/capsjax`.
        simulation: The simulator's settings, for the dataset "simulated".
        columns, label_column, repetition_column, variable: For the dataset "folder", the fields of
            `Reading` with those names.
        channels_in, decimal, exclude, samples_per_row: The same.
        targets: The same. For NinaPro, they name variables, such as "glove".
    """

    name: str
    path: str = ""
    subjects: tuple[Label, ...] = ()
    exercises: tuple[int, ...] = ()
    paper_exercises: str = "B"
    rest: bool = False
    pattern: str = ""
    rate: float = 0.0
    url: str = ""
    cache: str = ""
    simulation: Simulation = dataclasses.field(default_factory=Simulation)
    columns: tuple[Label, ...] = ()
    label_column: str = ""
    repetition_column: str = ""
    variable: str = ""
    channels_in: str = ""
    decimal: str = ""
    exclude: tuple[Label, ...] = ()
    samples_per_row: int = 0
    targets: tuple[Label, ...] = ()

    def refuse(self, *fields: str) -> None:
        """Raises an `InputError` if any of the fields is set.

        Args:
            *fields: The names of fields that a dataset has no use for, but must not just ignore.
        """
        for field in fields:
            if getattr(self, field):
                raise InputError(
                    f"--config.data.{field} does not apply to data={self.name}; remove it, or name"
                    " another dataset, as in --config=FILE:data=folder."
                )


@dataclasses.dataclass(frozen=True)
class Recordings:
    """An opened dataset, which is read a subject at a time since all may not fit in memory.

    Attributes:
        subjects: The selected subjects' labels, in order.
        gestures: The gestures' names by label. It is empty if the dataset declares none.
        read: `read(subject)` returns that subject's segments of EMG.
        read_motion: `read_motion(subject)` returns the same segments from the accelerometers, or
            an empty list if the dataset has none.
        read_starts: `read_starts(subject, ms)` returns only the first `ms` milliseconds of each
            segment, to save memory. It is None if the dataset cannot be read in slices.
    """

    subjects: tuple[Label, ...]
    gestures: Mapping[Label, str]
    read: Callable[[Label], list[Segment]]
    read_motion: Callable[[Label], list[Segment]] = lambda subject: []
    read_starts: Callable[[Label, float], list[Segment]] | None = None


class Dataset(Protocol):
    """What an entry of `DATASETS` offers."""

    @property
    def split(self) -> Split:
        """The dataset's usual split into a training set and a test set."""

    def open(self, selection: Selection) -> Recordings:
        """Finds the selected recordings, and returns them ready to be read."""


def choose_subjects(
    wanted: Collection[Label], present: Collection[Label], where: str
) -> tuple[Label, ...]:
    """The subjects asked for, or all that are present."""
    if absent := [subject for subject in wanted if subject not in present]:
        raise InputError(
            f"Subject {listing(absent)} is not in {where}, which holds subjects"
            f" {listing(sort_labels(present))}; choose among those with --config.data.subjects."
        )
    return tuple(sort_labels(wanted or present))
