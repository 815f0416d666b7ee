"""Folders with one text file per repetition, whose paths say what each file is."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from capsjax.data.download import Archive
from capsjax.data.files import SourceFile, only_copy
from capsjax.data.segment import Label, Layout, Segment, parse_label
from capsjax.data.source import Recordings, Selection
from capsjax.data.splits import Split
from capsjax.data.stored import FileDataset, Index
from capsjax.data.text import read_table
from capsjax.errors import InputError, unknown

_FIELDS = ("subject", "session", "gesture", "repetition")


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A regular expression for the end of a path. `*` stands for any part of one name."""
    expression, seen = "", set()
    for position, piece in enumerate(re.split(r"\{([^{}]*)\}", pattern.replace("\\", "/"))):
        if position % 2 == 0:
            expression += re.escape(piece).replace(r"\*", "[^/]*")
        elif piece not in _FIELDS:
            raise unknown("pattern field", piece, _FIELDS)
        else:
            expression += f"(?P={piece})" if piece in seen else f"(?P<{piece}>[^/]+?)"
            seen.add(piece)
    if not {"gesture", "repetition"} <= seen:
        raise InputError(
            f"The pattern '{pattern}' needs both {{gesture}} and {{repetition}}, as in"
            " --config.data.pattern='S{subject}/R_{repetition}_C_{gesture}.csv'."
        )
    return re.compile(f"(?:^|/){expression}$")


@dataclasses.dataclass(frozen=True)
class Folder(FileDataset):
    """The channels are taken to be one ring. A selection may override `pattern` and `rate`."""

    pattern: str = ""
    rate: float = 0.0
    channels: int | None = None
    gestures: tuple[str, ...] = ()  # the names of gestures 0, 1, ...
    split: Split = dataclasses.field(default_factory=Split)
    url: str = ""
    part: str = ""  # the dataset's folder, in a download that holds other datasets too

    def open(self, selection: Selection) -> Recordings:
        selection.refuse("exercises")
        pattern, rate = selection.pattern or self.pattern, selection.rate or self.rate
        compile_pattern(pattern)
        if not rate > 0:
            raise InputError("Text files do not say their rate; give --config.data.rate in Hz.")
        return FileDataset.open(dataclasses.replace(self, pattern=pattern, rate=rate), selection)

    def archives(self, selection: Selection) -> list[Archive]:
        if not (url := selection.url or self.url):
            raise InputError("There is nothing to download; give the folder as --config.data.path.")
        return [Archive(url, f"{selection.name}.zip")]

    def index(self, files: Sequence[SourceFile], root: Path, selection: Selection) -> Index:
        expression = compile_pattern(self.pattern)
        matches = [file for file in files if expression.search(_unzipped(file))]
        matches = [f for f in matches if self.part and f"/{self.part}/" in str(f)] or matches
        if not matches:
            example = f" (one of its files is {files[0]})" if files else ""
            raise InputError(
                f"No file in {root} matches '{self.pattern}'{example}; check --config.data.path"
                " and --config.data.pattern."
            )
        copies = collections.defaultdict(list)
        for file in matches:
            copies[self._labels(file)].append(file)
        by_subject = collections.defaultdict(list)
        # In the order of the labels, so that zipped and loose files train alike.
        for labels in sorted(copies, key=repr):
            by_subject[labels[0]].append(only_copy(copies[labels]))
        return Index(by_subject, dict(enumerate(self.gestures)), str(root))

    def meaning(self, file: SourceFile) -> str:
        return repr((self._labels(file), float(self.rate), self.channels))

    def parse(self, file: SourceFile) -> Iterator[Segment]:
        signal = read_table(file)
        if self.channels not in (None, signal.shape[1]):
            raise InputError(
                f"{file} has {signal.shape[1]} columns, but this dataset has {self.channels}"
                " channels; fetch it again, or use data=folder for other recordings."
            )
        yield Segment(signal, self.rate, *self._labels(file), Layout.ring(signal.shape[1]))

    def _labels(self, file: SourceFile) -> tuple[Label, str, Label, Label]:
        match = compile_pattern(self.pattern).search(_unzipped(file))
        assert match is not None
        fields = {"subject": "1", "session": ""} | match.groupdict()
        subject, session, gesture, repetition = (parse_label(fields[name]) for name in _FIELDS)
        return subject, str(session), gesture, repetition


def _unzipped(file: SourceFile) -> str:
    """The path that the file would have if its archive were extracted beside itself."""
    return re.sub(r"\.zip/", "/", str(file), flags=re.IGNORECASE)
