"""What a report is made of. Names are those of the files, and unique in a page."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Number:
    """Shown in the format `spec`, with its confidence interval. CSV gets the plain values."""

    value: float
    spec: str = ".1f"
    interval: tuple[float, float] | None = None

    def __str__(self) -> str:
        return "" if math.isnan(self.value) else format(self.value, self.spec)

    @property
    def bounds(self) -> str:
        if self.interval is None or math.isnan(self.interval[0]):
            return ""
        return "[{:{spec}}, {:{spec}}]".format(*self.interval, spec=self.spec)


Row = Mapping[str, str | Number]


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    caption: str
    rows: Sequence[Row]
    notes: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """Those with something to show."""
        names = dict.fromkeys(name for row in self.rows for name in row)
        return [name for name in names if any(str(row.get(name, "")) for row in self.rows)]


@dataclasses.dataclass(frozen=True)
class Plot:
    """`size` is in inches. A plot with a `fold` starts closed, under that title."""

    name: str
    caption: str
    size: tuple[float, float]
    draw: Callable[["Figure"], None]
    fold: str = ""


Block = Table | Plot | str


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclasses.dataclass(frozen=True)
class Page:
    title: str
    facts: Mapping[str, str]
    sections: Sequence[Section]
    simulated: bool
