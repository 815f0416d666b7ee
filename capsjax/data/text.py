"""Reading a table of numbers from text: one row per sample, one column per channel."""

import codecs

import numpy as np
from jaxtyping import Float32

from capsjax.data.files import SourceFile
from capsjax.errors import InputError

_ROWS_TO_TELL_A_CLOCK = 20


def read_table(file: SourceFile) -> Float32[np.ndarray, "time channels"]:
    """Columns may be parted by commas, semicolons, tabs or spaces. Empty rows are skipped."""
    numbered = enumerate(_decode(file).splitlines(), start=1)
    lines = {number: row for number, line in numbered if (row := line.rstrip(" \t,;").strip())}
    if not lines:
        raise InputError(f"{file} is empty; fetch it again or remove it.")
    first = next(iter(lines.values()))
    delimiter = next((mark for mark in ";\t," if mark in first), None)
    try:
        table = np.loadtxt(
            list(lines.values()), np.float64, None, delimiter, ndmin=2, quotechar='"'
        )
    except ValueError as error:
        raise InputError(f"{file} {_first_fault(lines, delimiter)}") from error
    clocks = np.flatnonzero((table[1:] >= table[:-1]).all(axis=0) & (table[-1] > table[0]))
    if len(clocks) and len(table) >= _ROWS_TO_TELL_A_CLOCK:
        raise InputError(
            f"Column {clocks[0] + 1} of {file} only ever rises, like a time or a counter; remove"
            " it, since every column is read as an electrode."
        )
    return table.astype(np.float32)


def _decode(file: SourceFile) -> str:
    content = file.read()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{file} is not a text file; save it as UTF-8 text, a row per sample.")
    return text


def _first_fault(lines: dict[int, str], delimiter: str | None) -> str:
    columns = len(next(iter(lines.values())).split(delimiter))
    for number, line in lines.items():
        cells = line.split(delimiter)
        if len(cells) != columns:
            return (
                f"has {len(cells)} values on line {number} but {columns} on its first, so it is"
                " truncated or damaged; fetch it again."
            )
        for cell in cells:
            try:
                float(cell.strip('"'))
            except ValueError:
                return (
                    f"has {cell[:30]!r} on line {number}, where a number belongs; it should hold"
                    " only samples, with decimal points and no header."
                )
    return "is not a table of numbers; it should hold a row per sample, a column per channel."
