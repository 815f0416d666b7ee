"""Samples from a pipe, one a line. Nothing can be inferred from lines that have not come yet."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from capsjax.data.segment import Label
from capsjax.errors import InputError, listing

_LONGEST_LINE = 2**16
_MOST_HEADER_LINES = 100


def read_samples(pipe: BinaryIO, channels: int, columns: Sequence[Label]) -> Iterator[list[float]]:
    """Lines of text before the first sample are a header. An empty cell is NaN."""
    header: list[str] = []
    chosen: list[int] | None = None
    for number in itertools.count(1):
        if not (raw := pipe.readline(_LONGEST_LINE)):
            return
        if len(raw) == _LONGEST_LINE or b"\0" in raw:
            raise InputError(f"Line {number} of the input is not a line of UTF-8 text.")
        cells = _cells(raw.decode("utf-8-sig", "replace"))
        if not any(cells):
            continue
        if chosen is None:
            if not any(map(_is_number, cells)) or (
                len(cells) < channels and not all(map(_is_number, cells))
            ):
                if number > _MOST_HEADER_LINES:
                    raise InputError("The input has no numbers; send one sample a line.")
                header = cells
                continue
            chosen = [_position(column, header) for column in columns]
        if chosen:
            cells = [cells[position] for position in chosen if position < len(cells)]
        elif len(cells) == channels + 1 and not cells[-1]:
            cells.pop()  # a trailing delimiter
        if len(cells) != channels:
            raise InputError(
                f"Line {number} of the input has {len(cells)} values, but the decoder has"
                f" {channels} channels; send only the electrodes, or name them with --columns."
            )
        try:
            yield [float(cell) if cell else math.nan for cell in cells]
        except ValueError as error:
            raise InputError(f"Line {number} of the input is not all numbers ({error}).") from error


def _cells(line: str) -> list[str]:
    line = line.strip("\r\n")
    mark = next((mark for mark in ";\t," if mark in line), None)
    return [cell.strip(' "').replace(",", ".") for cell in line.split(mark)]


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _position(column: Label, header: Sequence[str]) -> int:
    if isinstance(column, int) and column > 0:
        return column - 1
    if column not in header:
        known = f"one of {listing(header)} or " if header else ""
        raise InputError(f"The input has no column '{column}'; give {known}a number from 1.")
    return header.index(column)
