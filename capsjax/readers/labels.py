"""Cutting a long recording where its labels change."""

import itertools
import math

import numpy as np

from capsjax.errors import InputError
from capsjax.readers.columns import only_column
from capsjax.readers.events import EventLabels
from capsjax.readers.files import SourceFile
from capsjax.readers.roles import Role, Roles
from capsjax.readers.table import Column
from capsjax.segment import Label, composed, parse_label

_SHORTEST_MEAN_SPAN = 3


class UnlabelledError(InputError):
    """An error about a file that names no gesture, which only some uses need."""


def labelled_spans(file: SourceFile, others: Roles) -> list[tuple[slice, Label, Label | None]]:
    """Returns the rows, the gesture and the repetition of each span in which no label changes.

    Each event starts a span. Rows without a label are left out. The repetition is None if the file
    has no such column. A file with targets needs no labels, and its gesture is then "unlabelled".
    """
    labels = _label_column(file, others)
    repetitions = only_column(file, others, Role.REPETITION, "--repetition-column")
    edges = {0, max(len(column.cells) for column in others)}
    edges.update(labels.starts if isinstance(labels, EventLabels) else ())
    for column, option in ((labels, "--label-column"), (repetitions, "--repetition-column")):
        edges.update(_changes(file, column, option) if column else ())
    spans = [
        (slice(start, stop), gesture, _label(repetitions, start) if repetitions else None)
        for start, stop in itertools.pairwise(sorted(edges))
        if (gesture := _label(labels, start) if labels else "unlabelled") is not None
    ]
    lasting = {gesture for rows, gesture, _ in spans if rows.stop - rows.start > 1}
    if len(lasting) <= 1 and sum(gesture not in lasting for _, gesture, _ in spans) > 1:
        raise InputError(
            f"In {file}, {labels} marks only onsets, of one sample each; repeat each label for as"
            " long as its gesture lasts."
        )
    return spans


def _label_column(file: SourceFile, others: Roles) -> Column | None:
    named = only_column(file, others, Role.LABEL, "--label-column")
    if named and named.has_fractions:
        raise InputError(
            f"In {file}, {named} holds numbers that are not whole, so they are no labels; to decode"
            " such values, name their columns with --targets."
        )
    if Role.TARGET in others.values() and not (named and named.length()):
        return None
    if named and len(named.cells):
        return named
    if named:
        raise UnlabelledError(f"{file} {named.fault}.")
    texts = [column for column, role in others.items() if role is Role.TEXT]
    steps = [column for column, role in others.items() if role is Role.STEPS]
    if len(texts) == 1 and not texts[0].name:
        return texts[0]
    if likely := texts + steps:  # but a trigger or a coarse clock looks the same
        raise UnlabelledError(
            f"No column of {file} is named as the labels; if {likely[0]} holds them, give"
            f" --label-column {(likely[0].position or 0) + 1}, or else give --pattern."
        )
    raise UnlabelledError(
        f"Nothing says which gesture {file} holds; give --label-column for a long recording, or"
        " for one file per repetition a --pattern such as 'R_{repetition}_C_{gesture}.csv'."
    )


def _changes(file: SourceFile, column: Column, option: str) -> list[int]:
    """The rows at which a column takes another value."""
    before, after = column.cells[:-1], column.cells[1:]
    changes = before != after
    if not column.is_text:
        changes &= ~(np.isnan(before) & np.isnan(after))
    if changes.sum() > max(10, len(changes) / _SHORTEST_MEAN_SPAN):
        raise InputError(
            f"In {file}, {column} changes from row to row, so it does not mark repetitions of"
            f" gestures; name another with {option}, or give it as --targets."
        )
    return (np.flatnonzero(changes) + 1).tolist()


def _label(column: Column, row: int) -> Label | None:
    cell = column.cells[row]
    if isinstance(cell, str):
        return composed(parse_label(cell)) if cell else None
    if not math.isfinite(cell):
        return None
    return int(cell) if float(cell).is_integer() else f"{cell:g}"
