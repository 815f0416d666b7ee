"""A config's `sweep` section, as the cells and trials to run.

Seeds and learning rates belong to a cohort's members, so each combination of them, a trial, shares
a compiled program with the others. Any other field may change shapes, so each combination of those,
a cell, runs in turn.
"""

import copy
import dataclasses
import itertools
import urllib.parse
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from capsjax.config import FREE_TO_CHANGE, flat_fields
from capsjax.errors import InputError, unknown
from capsjax.studies.core.watching import only_checking

Axes = dict[str, list[Any]]  # the values of each dotted field

_FIXED = ("study", "size", "data.name", "select", "score_by")
_RESERVED = ("name", "step", "windows")  # too vague for a column, or used by other tables


@dataclasses.dataclass(frozen=True, eq=False)
class SweepPoint:
    """A config with the swept `values` set.

    Its `name` tells only where it departs from the config that was swept, so a point keeps its
    name, and its checkpoints, when the sweep grows.
    """

    config: ConfigDict
    values: dict[str, Any]
    name: str

    def within(self, path: str) -> str:
        return f"{self.name}/{path}" if self.name else path


Trial = SweepPoint  # one that sets only the seed and the learning rates


def cells(config: ConfigDict) -> list[SweepPoint]:
    """One for each combination of the fields that run in turn. Each still sweeps the others."""
    axes = sweep_axes(config.to_dict())
    by_member = {f: tuple(axes[f]) for f in axes if not runs_in_turn(f)}
    base = copy.deepcopy(config)
    with base.unlocked():
        base.sweep = traverse_util.unflatten_dict(by_member, sep=".")
    return _points(base, {field: axes[field] for field in axes if field not in by_member})


def runs_in_turn(field: str) -> bool:
    return field != "seed" and not field.endswith(".learning_rate")


def trials(cell: ConfigDict) -> list[Trial]:
    """One for each of a cell's seeds and learning rates."""
    return _points(cell, sweep_axes(cell.to_dict()))


@only_checking()
def require_positive(cell: ConfigDict, *fields: str) -> None:
    axes = sweep_axes(cell.to_dict())
    for field in fields:
        if not (least := min(axes.get(field, [cell[field]]))) > 0:
            raise InputError(f"--config.{field} must be above 0, not {least}.")


def sweep_axes(config: Mapping[str, Any]) -> Axes:
    fields = flat_fields(config)
    axes = {}
    for field, values in traverse_util.flatten_dict(config.get("sweep", {}), sep=".").items():
        if field not in fields:
            raise unknown("config field to sweep named", field, fields)
        if field in _FIXED or field.startswith(FREE_TO_CHANGE):
            raise InputError(f"{field} cannot be swept; start a run for each of its values.")
        if isinstance(values, str) or not isinstance(values, Sequence) or not values:
            raise InputError(f"sweep.{field} needs a list of one or more values, not {values!r}.")
        axes[field] = list(dict.fromkeys(_normalised(fields[field], value) for value in values))
    return axes


def column_names(axes: Axes, taken: Sequence[str]) -> dict[str, str]:
    """A swept field's column in `results.csv`: its last word, unless that would be ambiguous."""
    words = {field: field.rpartition(".")[2] for field in axes}
    others = [*taken, *words.values(), *_RESERVED]
    return {
        field: word if others.count(word) == 1 else f"sweep.{field}"
        for field, word in words.items()
    }


def columns_in(config: Mapping[str, Any], columns: Collection[str]) -> dict[str, str]:
    """Each swept field's column, in a table whose `columns` were named by `column_names`."""
    axes = sweep_axes(config)
    return {f: f"sweep.{f}" if f"sweep.{f}" in columns else f.rpartition(".")[2] for f in axes}


def as_cell(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, tuple) else value


def _normalised(current: Any, value: Any) -> Any:
    """So that 100 and 100.0 are one point, as are a list and a tuple."""
    if isinstance(value, list):
        return tuple(value)
    return float(value) if isinstance(current, float) and isinstance(value, int) else value


def _points(config: ConfigDict, axes: Axes) -> list[SweepPoint]:
    points, fields = [], flat_fields(config.to_dict())
    for combination in itertools.product(*axes.values()):
        values, changed = dict(zip(axes, combination, strict=True)), copy.deepcopy(config)
        try:
            changed.update_from_flattened_dict(values)
        except TypeError as error:
            raise InputError(f"The sweep holds a value of the wrong type: {error}") from error
        departures = (f"{f}={as_cell(v)}" for f, v in sorted(values.items()) if v != fields[f])
        name = urllib.parse.quote("+".join(departures), safe="=,+")
        points.append(SweepPoint(changed, values, name))
    return points
