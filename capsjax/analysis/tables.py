"""Users' text in CSV."""

from typing import Any


def as_text(cell: Any) -> Any:
    """A spreadsheet would run a subject named `=...` as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
