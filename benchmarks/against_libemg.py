"""LibEMG on the windows of a finished benchmark, beside that run's models. It prints Markdown.

    python -m benchmarks.against_libemg RUN PYTHON [--plot FILE]

PYTHON has LibEMG, which fits an LDA to each of three feature sets. Its best set on each dataset is
chosen by the test scores, which favours it. Its scores are kept in RUN/libemg.csv.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from benchmarks.daily_use.contenders import LibEMG
from benchmarks.timing import print_row
from capsjax.analysis.figures import COLOURS
from capsjax.studies import load_run
from capsjax.studies.benchmark.protocol import load_dataset, open_dataset
from capsjax.studies.benchmark.report import by_dataset

_GROUPS = ("LS4", "HTD", "TDPSD")
_SOLVED = 99  # percent, above which a ratio of errors is noise


def libemg_rows(config: ConfigDict, datasets: list[str], python: str) -> Iterator[dict]:
    for dataset in datasets:
        subjects, _ = load_dataset(config, dataset, open_dataset(config, dataset))
        with LibEMG.started(python) as libemg:
            for subject, group in ((subject, group) for subject in subjects for group in _GROUPS):
                decide = libemg.fit(subject.train, config.preprocess.window_ms, group)
                truth, decided, *_ = decide(subject.test)
                recalls = pd.Series(truth == decided).groupby(truth).mean()
                keys = {"dataset": dataset, "model": group, "subject": subject.label}
                yield keys | {"balanced_accuracy": recalls.mean()}


def draw(ours: pd.DataFrame, best: pd.Series, path: Path) -> None:
    figure = Figure((7, 3.6), layout="constrained")
    axes, places, first = figure.subplots(), np.arange(len(ours)), ours.iloc[:, 0]
    axes.hlines(places, best, first, "0.7")
    axes.plot(best, places, "s", color=COLOURS[1], label="LibEMG's best feature set")
    axes.plot(first, places, "o", color=COLOURS[0], label=f"capsjax ({first.name})")
    axes.set_yticks(places, ours.index)
    axes.set(xlabel="Balanced test accuracy (%)", ylim=(len(ours) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("python", metavar="PYTHON")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draws the first model and LibEMG"
    )
    flags = parser.parse_args()
    run, kept = load_run(flags.run), flags.run / "libemg.csv"
    ours = by_dataset(run.results)
    if not kept.exists():
        rows = libemg_rows(run.config, list(ours.index), flags.python)
        pd.DataFrame(rows).to_csv(kept, index=False)
    theirs = by_dataset(pd.read_csv(kept)).loc[ours.index]
    best, table = theirs.max(axis=1), ours.join(theirs)
    print_row("Dataset", *table, heading=True)
    for name, row in (*table.iterrows(), ("Mean", table.mean())):
        print_row(name, *(f"{value:.1f}" for value in row))
    print_row("Model", "Errors over LibEMG's, geometric mean", "Over a point behind", heading=True)
    for model, scores in ours.items():
        shares = ((100 - scores) / (100 - best))[np.minimum(scores, best) <= _SOLVED]
        behind = ", ".join(scores.index[scores < best - 1]) or "none"
        print_row(model, f"{np.exp(np.log(shares).mean()):.3f} on {shares.count()}", behind)
    if flags.plot:
        draw(ours, best, flags.plot)


if __name__ == "__main__":
    main()
