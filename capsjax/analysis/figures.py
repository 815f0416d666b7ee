"""The report's plots. Each is drawn only when the page is written."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from capsjax.analysis.blocks import Number, Plot
from capsjax.analysis.runs import Run, Samples
from capsjax.analysis.statistics import mean_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# Then black and some of Tol's, for reports of many models.
_MORE_COLOURS = (*COLOURS, "#000000", "#882255", "#999933", "#332288", "#44AA99", "#AA4499")
_DASHES, _MARKERS = ("-", "--", ":", "-."), ("", "s", "^", "x")
_GREY = "#555555"
_GUIDE: dict[str, Any] = {"color": _GREY, "linestyle": "--", "linewidth": 1}  # chance, or zero

WIDTH = 9.0
MOST_LABELLED = 20
_MOST_LETTERS_ACROSS = 60


def model_colour(label: str, models: Sequence[str]) -> str:
    """The colour of the model that a label names, as "cnn, pretrained" does; or else nothing."""
    named = [m for m in models if label == m or label.startswith((f"{m}, ", f"{m} ("))]
    return _MORE_COLOURS[models.index(max(named, key=len)) % len(_MORE_COLOURS)] if named else ""


def boxes(
    name: str,
    caption: str,
    panels: Mapping[str, Samples],
    axis: str,
    models: Sequence[str],
    chance: float = math.nan,
) -> Plot:
    """Side by side, a panel of boxes for each title, on one scale. `models` gives the colours."""
    labels = list(dict.fromkeys(label for panel in panels.values() for label in panel))

    def draw(figure: "Figure") -> None:
        grid = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
        for axes, (title, panel) in zip(grid, panels.items(), strict=True):
            for label, sample in panel.items():
                colour = model_colour(label, models) or _GREY
                _box(axes, labels.index(label), sample.to_numpy(), colour)
            if not math.isnan(chance):
                axes.axvline(chance, **_GUIDE)
            axes.set(title=title, xlabel=axis, ylim=(len(labels) - 0.4, -0.6))
            axes.set_yticks(range(len(labels)), labels)
            axes.grid(False, axis="y")

    caption += " Each point is a subject; a box spans the quartiles, and its line is the median."
    caption += "" if math.isnan(chance) else " The dashed line is chance."
    return Plot(name, caption, (WIDTH, 1.1 + 0.34 * len(labels)), draw)


def _box(axes: "Axes", place: int, values: np.ndarray, colour: str) -> None:
    axes.boxplot(
        values,
        positions=[place],
        orientation="horizontal",
        widths=0.66,
        showfliers=False,
        manage_ticks=False,
        patch_artist=True,
        boxprops={"facecolor": (colour, 0.15)},
        medianprops={"color": "black", "linewidth": 1.5},
    )
    spread = _spread(len(values), 0.5)
    axes.plot(values, place + spread, "o", color=colour, markersize=3, alpha=0.8, zorder=3)


def by_condition(
    run: Run, name: str, caption: str, conditions: Mapping[str, Samples], axis: str, joined: bool
) -> Plot:
    """Each model's subjects and mean under each condition. Lines join the means if `joined`."""
    styles = _styles([label for scores in conditions.values() for label in scores], run.models)
    lane = 0.7 / max(len(styles), 1)  # the width that a model has under a condition

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        for number, (label, style) in enumerate(styles.items()):
            shift, means = lane * (number - (len(styles) - 1) / 2), {}
            for place, scores in enumerate(conditions.values()):
                if len(sample := scores.get(label, ())):
                    x, spread = place + shift, _spread(len(sample), lane)
                    axes.scatter(x + spread, sample, 9, style["color"], alpha=0.4, linewidths=0)
                    means[x] = mean_percent(sample)
                    low, high = means[x].interval or (math.nan, math.nan)
                    axes.vlines(x, low, high, colors=style["color"])
            dashes = style["linestyle"] if joined else ""
            style.update(marker=style["marker"] or "o", linestyle=dashes)
            axes.plot(list(means), [m.value for m in means.values()], label=label, **style)
        if not math.isnan(run.metric.chance):
            axes.axhline(run.metric.chance, label="Chance", **_GUIDE)
        is_crowded = sum(map(len, conditions)) > _MOST_LETTERS_ACROSS
        axes.set_xticks(range(len(conditions)), list(conditions), rotation=90 if is_crowded else 0)
        axes.set(xlabel=axis, ylabel=run.metric.axis, xlim=(-0.5, len(conditions) - 0.5))
        axes.grid(False, axis="x")
        figure.legend(loc="outside right center")

    caption += " Each small point is a subject, and a bar is their mean's 95% confidence interval."
    return Plot(name, caption, (WIDTH, 3.4), draw)


def _spread(count: int, width: float) -> np.ndarray:
    """Offsets that keep subjects' points from hiding each other."""
    return np.linspace(-width / 2, width / 2, count + 2)[1:-1]


def forest(
    name: str,
    caption: str,
    panels: Mapping[str, Mapping[str, Number]],
    labels: Sequence[str],
    axis: str,
    models: Sequence[str],
) -> Plot:
    """A panel for each model, with each label's effect and interval. The last is the total."""

    def draw(figure: "Figure") -> None:
        shape = -(-len(panels) // 4), min(len(panels), 4)
        grid = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).ravel()
        for axes, (model, effects) in zip(grid, panels.items(), strict=False):
            colour = model_colour(model, models) or _GREY
            for label, effect in effects.items():
                place, is_total = labels.index(label), label == labels[-1] != labels[0]
                axes.plot(effect.interval, (place, place), color=colour, linewidth=1.5 + is_total)
                axes.plot(effect.value, place, "D" if is_total else "o", color=colour)
            axes.axvline(0, **_GUIDE)
            axes.set(title=model, xlabel=axis, ylim=(len(labels) - 0.4, -0.6))
            axes.set_yticks(range(len(labels)), labels)
        # An interval over two or three subjects can be so wide that it would hide every effect.
        reach = 2 + 1.3 * max(abs(e.value) for effects in panels.values() for e in effects.values())
        grid[0].set_xlim(np.clip(grid[0].get_xlim(), -reach, reach))
        for spare in grid[len(panels) :]:
            spare.set_visible(False)

    height = -(-len(panels) // 4) * (1.1 + 0.3 * len(labels))
    return Plot(name, f"{caption} A line that meets the edge goes on.", (WIDTH, height), draw)


def confusion(name: str, model: str, rows: pd.DataFrame, fold: str, unit: str = "windows") -> Plot:
    gestures = list(rows.gesture.unique())
    decisions = list(dict.fromkeys([*gestures, *rows.decision]))
    counts = rows.groupby(["gesture", "decision"]).windows.sum().unstack(fill_value=0)
    counts = counts.reindex(index=gestures, columns=decisions, fill_value=0).to_numpy()
    percent = 100 * counts / counts.sum(axis=1, keepdims=True)

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        image = axes.imshow(percent, cmap="Blues", vmin=0, vmax=100)
        figure.colorbar(image, label=f"Percent of the gesture's {unit}", shrink=0.8)
        axes.set(title=model, xlabel="Decision", ylabel="True gesture")
        axes.set_xticks(
            range(len(decisions)), decisions, rotation=45, ha="right", rotation_mode="anchor"
        )
        axes.set_yticks(range(len(gestures)), gestures)
        axes.grid(False)
        if len(gestures) <= MOST_LABELLED:
            for row, column in np.argwhere(percent > 0.5):
                value = percent[row, column]
                style = {"color": "white" if value > 55 else "black", "fontsize": 7}
                axes.text(column, row, f"{value:.0f}", style, ha="center", va="center")

    side = min(3 + 0.22 * len(gestures), 14)
    caption = f"What {model} decided for each gesture, over all subjects' test {unit}."
    return Plot(name, caption, (side + 1, side), draw, fold)


def lines(
    name: str,
    caption: str,
    panels: Mapping[str, Mapping[str, pd.Series]],
    axis_names: tuple[str, str],
    mark: float = 0,
    one_scale: bool = True,
    models: Sequence[str] = (),
    chance: float = math.nan,
    across: int = 5,
) -> Plot:
    """Panels, so many `across`. A series is indexed by x, and `mark` draws a line at an x."""
    styles = _styles([label for panel in panels.values() for label in panel], models)
    rows = math.ceil(len(panels) / across)
    columns = math.ceil(len(panels) / rows)

    def draw(figure: "Figure") -> None:
        grid = figure.subplots(rows, columns, sharex=True, sharey=one_scale, squeeze=False).ravel()
        handles = {}
        for axes, (title, panel) in zip(grid, panels.items(), strict=False):
            for label, series in panel.items():
                style = styles[label]
                if len(series) == 1:
                    style = style | {"marker": style["marker"] or "o"}
                (handles[label],) = axes.plot(series.index, series, **style)
            if not math.isnan(chance):
                handles["Chance"] = axes.axhline(chance, **_GUIDE)
            if mark:
                axes.axvline(mark, color="black", linestyle=":", linewidth=1)
            axes.set_title(title)
        for spare in range(len(panels), len(grid)):
            grid[spare].set_visible(False)
            grid[spare - columns].tick_params(labelbottom=True)
        figure.supxlabel(axis_names[0])
        figure.supylabel(axis_names[1])
        figure.legend(list(handles.values()), list(handles), loc="outside right center")

    return Plot(name, caption, (WIDTH, max(0.7 + 1.6 * rows, 3.4)), draw)


def _styles(labels: Sequence[str], models: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Lines that share a colour, as one model's do, differ in their dashes and then markers."""
    styles: dict[str, dict[str, Any]] = {}
    for number, label in enumerate(dict.fromkeys(labels)):
        colour = model_colour(label, models) or COLOURS[number % len(COLOURS)]
        turn, dashes = divmod(sum(s["color"] == colour for s in styles.values()), len(_DASHES))
        marker = _MARKERS[turn % len(_MARKERS)]
        styles[label] = {"color": colour, "linestyle": _DASHES[dashes], "marker": marker}
    return styles


def accuracy_and_loss(
    name: str,
    caption: str,
    curves: Mapping[str, tuple[pd.DataFrame, str]],
    models: Sequence[str] = (),
) -> Plot:
    """Each label has rows of learning curves, and draws their "train" or "validation" columns."""
    panels = {
        title: {
            label: scale * rows.groupby("step")[f"{role}_{measure}"].mean()
            for label, (rows, role) in curves.items()
        }
        for title, measure, scale in (("Accuracy (%)", "accuracy", 100), ("Loss", "loss", 1))
    }
    return lines(name, caption, panels, ("Training steps", ""), one_scale=False, models=models)


def in_colours(labelled: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Divides a mapping into groups, each few enough to have a colour apiece."""
    items = list(labelled.items())
    return [dict(items[at : at + len(COLOURS)]) for at in range(0, len(items), len(COLOURS))]
