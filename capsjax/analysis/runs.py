"""A finished run, as a report sees it: its config's fields and its tables."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from capsjax.analysis.blocks import Number, Section
from capsjax.analysis.csv_text import from_text
from capsjax.analysis.metrics import OTHER_SCORES, SCORES
from capsjax.errors import InputError, listing

Schema = Mapping[str, type]  # the columns that a table must have: str for text, float for numbers

_KEYS = {"model": str, "subject": str}
_SCORES = _KEYS | dict.fromkeys(("accuracy", "balanced_accuracy", "windows"), float)
_CURVE = ("step", "train_loss", "train_accuracy", "validation_loss", "validation_accuracy")
TABLES: dict[str, Schema] = {
    "results": _SCORES,
    "reference": _SCORES,
    "validation": _SCORES,
    "validation_curves": _KEYS | dict.fromkeys(_CURVE, float),
    "confusions": _KEYS | {"gesture": str, "decision": str, "windows": float},
    "curves": _KEYS | dict.fromkeys(("step", "train_accuracy", "validation_accuracy"), float),
    "onset": _KEYS | dict.fromkeys(("time_ms", "accuracy", "windows"), float),
}
COMMON_COLUMNS = {*_SCORES, *SCORES, "simulated"}  # of any study's results
DIVIDED_TABLES = ("results", "reference")  # whose rows `score_by` divides

Samples = dict[str, pd.Series]  # for each label, one value per subject

_UNEQUAL = 2  # the commonest gesture's test windows over the rarest's, above which they are unequal


@dataclasses.dataclass(frozen=True)
class Metric:
    """The score that a report's tables, plots and tests use, in percent.

    `classes` is 0 if not known. `other` is the column and title of a score that is no accuracy.
    """

    balanced: bool = False
    classes: int = 0
    other: tuple[str, str] = ("", "")

    @classmethod
    def of(cls, confusions: pd.DataFrame) -> "Metric":
        """Balanced where the gestures are unequal, since plain accuracy then favours one."""
        windows = confusions.groupby("gesture").windows.sum()
        return cls(bool(windows.max() > _UNEQUAL * windows.min()), len(windows))

    @property
    def column(self) -> str:
        return self.other[0] or ("balanced_accuracy" if self.balanced else "accuracy")

    @property
    def title(self) -> str:
        return self.other[1] or ("Balanced accuracy" if self.balanced else "Accuracy")

    @property
    def tested(self) -> str:
        return self.other[1] or ("Balanced test accuracy" if self.balanced else "Test accuracy")

    @property
    def axis(self) -> str:
        return f"{self.tested} (%)"

    @property
    def chance(self) -> float:
        """In percent. Plain accuracy has no one such level, since a guess may favour a gesture."""
        return 100 / self.classes if self.balanced and self.classes else math.nan

    @property
    def notes(self) -> list[str]:
        return [] if math.isnan(self.chance) else [f"Chance is {self.chance:.1f}."]

    def samples(self, rows: pd.DataFrame, by: str = "model") -> Samples:
        return samples(rows, self.column, by=by)


@dataclasses.dataclass(frozen=True)
class PaperExperiment:
    """What makes a run comparable with a paper: these counts, and the defaults of `config`."""

    config: str
    subjects: int
    classes: int
    exercises: tuple[int, ...] = ()  # NinaPro's files that hold those classes
    protocol_fields: tuple[str, ...] = ()  # prefixes of the study's fields that must match too
    length_fields: tuple[str, ...] = ()  # those that decide the training length, beside the steps
    private_data: str = ""  # what the paper used, if not the config's dataset


@dataclasses.dataclass(frozen=True)
class ReportSpec:
    """How a study is reported.

    Attributes:
        columns: The study's columns of the results that its sections read.
        summary: Formats the results for a terminal.
        main: Picks, from any of the run's tables, each model's one main condition.
        main_is: That condition, in words that can follow "each model".
        paper: The experiment whose published figures the report may show.
        tables: The study's CSV files, beside those that every study has.
        across_datasets: Gives the facts of a run over several datasets, where the config's `data`
            does not. Its page has no sections on gestures or subjects, which they do not share.
        metric: The study's main score, if that is not an accuracy over windows.
    """

    title: str
    columns: tuple[str, ...]
    summary: Callable[[pd.DataFrame], str]
    sections: Callable[["Run"], list[Section]]
    main: Callable[[pd.DataFrame], pd.DataFrame]
    main_is: str
    paper: PaperExperiment | None = None
    tables: Mapping[str, Schema] = dataclasses.field(default_factory=dict)
    across_datasets: Callable[["Run"], Mapping[str, str]] | None = None
    metric: Metric | None = None

    def people(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Names apart the subjects of different datasets, who may share a number."""
        return self.main(rows) if self.across_datasets else rows


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A finished run.

    Attributes:
        tables: By name. With `score_by`, the results have a subject's rows averaged, so that the
            subject stays the unit, and "parts" has the rows as they were written.
        swept: The dotted field behind each swept column.
        departures: How it differs from its paper's experiment.
    """

    name: str
    fields: Mapping[str, Any]
    versions: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    spec: ReportSpec
    swept: Mapping[str, str] = dataclasses.field(default_factory=dict)
    departures: Sequence[str] = ()
    metric: Metric = Metric()

    def __post_init__(self) -> None:
        if lacking := [name for name in self.spec.columns if name not in self.results]:
            raise InputError(f"The results of {self.name} lack {listing(lacking)}; run it again.")

    @property
    def results(self) -> pd.DataFrame:
        return self.tables["results"]

    @property
    def with_references(self) -> pd.DataFrame:
        return with_references(self.tables)

    @property
    def models(self) -> list[str]:
        """In the order that gives each its colour."""
        return list(self.with_references.model.unique())

    @property
    def axes(self) -> list[str]:
        """The swept columns that make a setting. Seeds are averaged instead."""
        return [name for name in self.swept if name != "seed"]

    @property
    def simulated(self) -> bool:
        return "simulated" in self.results

    @property
    def as_published(self) -> bool:
        """Whether the paper's figures may stand beside this run's."""
        return self.spec.paper is not None and not self.departures

    def published(self, figures: Mapping[Any, float], key: Any, spec: str = ".1f") -> Number:
        """One of the paper's figures, or an empty cell if this run is not its experiment."""
        return Number(figures.get(key, math.nan) if self.as_published else math.nan, spec)

    def values(self, field: str) -> list[Any]:
        """A field's value, or each that the results hold if it was swept."""
        columns = [column for column, swept in self.swept.items() if swept == field]
        return list(self.results[columns[0]].unique()) if columns else [self.fields.get(field)]

    def main(self, table: str = "results") -> pd.DataFrame:
        """A table's rows under each model's main condition."""
        return self.spec.main(self.tables[table]) if table in self.tables else pd.DataFrame()

    def settings(self) -> dict[str, "Run"]:
        """The run at each setting of its sweep. What `select` chose counts as one setting."""
        if not self.axes or self.fields.get("select"):
            return {"": self}
        settings = self.results[self.axes].drop_duplicates().to_dict("records")
        return {shown_settings(setting): self._at(setting) for setting in settings}

    def _at(self, setting: Mapping[str, Any]) -> "Run":
        def rows(table: pd.DataFrame) -> pd.DataFrame:
            for name in setting.keys() & set(table):
                table = table[table[name].astype(str) == str(setting[name])]
            return table

        return dataclasses.replace(self, tables={n: rows(t) for n, t in self.tables.items()})


def grouped(rows: pd.DataFrame, column: str = "model") -> dict[Any, pd.DataFrame]:
    """The rows for each value of a column, in the order in which those first appear."""
    return dict(list(rows.groupby(column, sort=False))) if len(rows) else {}


def samples(rows: pd.DataFrame, value: str, scale: float = 100, by: str = "model") -> Samples:
    """Each model's value per subject. Seeds are averaged, since subjects are what is sampled."""
    return {
        label: scale * group.groupby("subject", sort=False)[value].mean().dropna()
        for label, group in grouped(rows, by).items()
    }


def qualified(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Names each model with its value of a column, as in "cnn, pretrained"."""
    return rows.assign(model=rows.model + ", " + rows[column])


def with_references(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The results, then any rows of the reference models, which are marked as ours."""
    if (rows := tables.get("reference")) is None:
        return tables["results"]
    marked = rows.assign(model=rows.model + " (our reference)")
    return pd.concat([tables["results"], marked], ignore_index=True)


def averaged_over(part: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Makes one row of those that `score_by` made for each value of the column `part`."""
    merged = {name: "mean" for name in (*SCORES, *OTHER_SCORES) if name in rows}
    merged["windows"] = "sum"
    keys = [name for name in rows if name not in (*merged, part)]
    means = rows.groupby(keys, sort=False, dropna=False).agg(merged).reset_index()
    return means[[name for name in rows if name != part]]


def in_order(labels: Iterable[str]) -> list[str]:
    """The distinct labels, with any numbers in them going by value: day2 comes before day10."""

    def key(label: str) -> list[Any]:
        return [int(s) if n % 2 else s for n, s in enumerate(re.split("([0-9]+)", label))]

    return sorted(dict.fromkeys(labels), key=key)


def shown(value: Any) -> str:
    """A whole number prints whole, even from a float's field or a column with gaps."""
    if isinstance(value, tuple):
        return listing(map(shown, value)) or "(none)"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def shown_settings(values: Mapping[str, Any]) -> str:
    return format_settings({name: shown(value) for name, value in values.items()})


def format_settings(values: Mapping[str, Any]) -> str:
    """Jobs' names hold this text, so it must never change."""
    return listing(f"{name}={value}" for name, value in values.items())


def read_tables(folder: Path, schemas: Mapping[str, Schema]) -> dict[str, pd.DataFrame]:
    paths = {name: folder / f"{name}.csv" for name in schemas}
    return {name: _read(path, schemas[name]) for name, path in paths.items() if path.exists()}


def _read(path: Path, schema: Schema) -> pd.DataFrame:
    text = {name: str for name, kind in schema.items() if kind is str}
    try:
        table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])
        for name in schema:
            column = table[name]
            if name in text and column.isna().any():
                raise ValueError(f"row {column.isna().argmax() + 2} has no {name}")
            table[name] = column.map(from_text) if name in text else pd.to_numeric(column)
        for name in set(SCORES).intersection(table):
            table[name] = pd.to_numeric(table[name])
        if table.empty:
            raise ValueError("it has no rows")
    except (KeyError, ValueError) as error:
        cause = f"it has no column {error}" if isinstance(error, KeyError) else str(error).strip()
        raise InputError(
            f"{path} is not as it was written ({cause}); delete it, and repeat the run's command."
        ) from error
    return table
