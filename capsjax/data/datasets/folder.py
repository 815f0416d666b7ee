"""Folders of files that `fit` could read, whose paths say whose and what each is."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from capsjax.data.datasets.file_dataset import FileDataset, FileIndex, by_subject
from capsjax.data.selection import FILE_OPTIONS, Recordings, Selection
from capsjax.data.splits import Split
from capsjax.errors import InputError
from capsjax.readers.electrode_names import Expected
from capsjax.readers.files import SourceFile
from capsjax.readers.formats import companions
from capsjax.readers.patterns import conditions_in, path_labels
from capsjax.readers.table import Reading
from capsjax.readers.user_files import labelled_files, matching, segments_of
from capsjax.segment import Label, Segment

# Part of the prepared store's key for users' own folders. Raise it whenever a file that was read
# before is read differently. The public datasets' plain tables need no judgement, so they omit it.
READING_VERSION = 4


@dataclasses.dataclass(frozen=True)
class Folder(FileDataset):
    """The reader of a folder of files, labelled by a pattern for their paths or by their content.

    The channels are taken to be one ring. A selection may override `pattern` and `rate`.
    """

    pattern: str = ""
    rate: float = 0.0
    channels: int | None = None
    gestures: tuple[tuple[Label, str], ...] = ()  # each one's label and name
    split: Split = dataclasses.field(default_factory=Split)
    url: str = ""
    part: str = ""  # the dataset's folder, in a download that holds other datasets too
    options: Reading = dataclasses.field(default_factory=Reading)  # other than pattern and rate

    def open(self, selection: Selection) -> Recordings:
        selection.refuse("exercises", "rest")
        pattern, rate = selection.pattern or self.pattern, selection.rate or self.rate
        with _options_as_config_fields():
            options = Reading(**{name: getattr(selection, name) for name in FILE_OPTIONS})
            chosen = dataclasses.replace(self, pattern=pattern, rate=rate, options=options)
            return FileDataset.open(chosen, selection)

    def index(self, files: Sequence[SourceFile], root: Path, selection: Selection) -> FileIndex:
        if "{gesture}" not in self.pattern or "{repetition}" not in self.pattern:
            own: dict[Label, list[SourceFile]] = {}  # in the order of `fit`, to count alike
            for file, path_fields in labelled_files(root, self.pattern):
                own.setdefault(path_fields.get("subject", 1), []).append(file)
            return FileIndex(own, {})
        # A public dataset's own pattern leaves out its other sensors' files on purpose.
        found = matching(root, files, self.pattern, warn=not self.url)
        found = [f for f in found if self.part and f"/{self.part}/" in str(f)] or found
        # In the order of the labels, so that zipped and loose files train alike.
        return FileIndex(by_subject(found, self._labels, order=repr), dict(self.gestures))

    def cache_key(self, file: SourceFile) -> str:
        key = repr((self._labels(file), float(self.rate), self.channels))
        if None in self._labels(file):
            key += file.name  # which decides the order in which repetitions are counted
        # Nothing is added for the defaults, so that what earlier versions prepared is still found.
        key += "" if self.options == Reading() else repr(self.options)
        key += "" if self.url else f" reading {READING_VERSION}"
        return key + "".join(f" {part.checksum()}" for part in companions(file))

    def parse_subject(self, files: Sequence[SourceFile]) -> Iterator[Segment]:
        reading = dataclasses.replace(self.options, rate=float(self.rate))
        whose = f"subject {self._labels(files[0])[0]}'s data"
        fields = {f: path_labels(self.pattern, f) | {"session": self._labels(f)[1]} for f in files}
        with _options_as_config_fields():
            segments, _ = segments_of(whose, reading, Expected(), files=fields.items())
        if self.channels not in (None, count := segments[0].layout.channels):
            raise InputError(
                f"{files[0]} has {count} columns, but this dataset has {self.channels} channels;"
                " fetch it again, or use data=folder for other recordings."
            )
        yield from segments

    def _labels(self, file: SourceFile) -> tuple[Any, ...]:
        """The subject, session, gesture and repetition, then each condition's name and label."""
        fields = path_labels(self.pattern, file)
        subject, session = fields.get("subject", 1), str(fields.get("session", ""))
        conditions = conditions_in(fields).items()
        return subject, session, fields.get("gesture"), fields.get("repetition"), *conditions


@contextlib.contextmanager
def _options_as_config_fields() -> Iterator[None]:
    """Rewords an error that names an option of `fit`, such as --columns, for a study."""
    flags = "|".join(field.name.replace("_", "-") for field in dataclasses.fields(Reading))
    try:
        yield
    except InputError as error:
        message = re.sub(
            rf"(?<!\S)--({flags})\b",
            lambda m: f"--config.data.{m[1].replace('-', '_')}",
            str(error),
        )
        raise InputError(message) from error
