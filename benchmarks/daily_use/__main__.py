"""Decoders in daily use, on real recordings, beside LibEMG's LS4 and LDA. It prints Markdown.

    python -m benchmarks.daily_use DIR [CASE ...] [--libemg PYTHON] [--subjects N]

DIR holds the benchmark's ten datasets and intensity.zip. Run `fit` and `stream`, which are timed,
on an otherwise idle Linux machine.
"""

import argparse
import collections
import contextlib
import functools
import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.daily_use import accuracy, control, misleading, speed
from benchmarks.daily_use.contenders import LibEMG
from benchmarks.daily_use.people import People
from benchmarks.timing import print_row

CASES: dict[str, Callable[[People], Iterator[accuracy.Row]]] = accuracy.CASES | {
    "slips": functools.partial(control.slips, "myo_readings"),
    "slips_db5": functools.partial(control.slips, "db5"),
    "slips_unibo": functools.partial(control.slips, "unibo"),
    "reaction": control.reaction,
    "effort_order": control.effort_order,
    "misleading": misleading.five_gestures,
    "misleading_drawn": misleading.drawn_gestures,
    "wrong_signal": control.wrong_signal,
}


def print_means(rows: Iterable[accuracy.Row]) -> None:
    """Prints a line for each name among the `rows`, which are one to a subject."""
    by_name = collections.defaultdict(list)
    for row in rows:
        by_name[row.name].append(row)
    for name, subjects in by_name.items():
        ours, theirs, confidence = np.array(
            [(row.capsjax, row.libemg, row.confidence) for row in subjects]
        ).T
        worst = ours.max() if subjects[0].lower_is_better else ours.min()
        cells = (ours.mean(), theirs.mean(), worst, confidence.mean())
        print_row(name, *("" if np.isnan(cell) else f"{cell:.1f}" for cell in cells), len(ours))


def main() -> None:
    known = [*CASES, "stream", "fit"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="DIR", type=lambda text: Path(text).absolute())
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(known)}")
    parser.add_argument("--libemg", metavar="PYTHON", help="of an environment that has LibEMG")
    parser.add_argument("--subjects", type=int, metavar="N", help="the first N of each dataset")
    parser.add_argument("--rounds", type=int, default=3, help="in which `fit` is timed")
    flags = parser.parse_intermixed_args()
    if unknown := set(flags.cases) - set(known):
        parser.error(f"there is no case {unknown.pop()}")
    cases = flags.cases or known
    logging.disable(logging.WARNING)  # every bad channel would be named

    if scored := [CASES[case] for case in cases if case in CASES]:
        columns = ("capsjax", "LibEMG", "Worst subject", "Mean confidence", "Subjects")
        print_row("Mean over subjects, in percent unless named", *columns, heading=True)
        with LibEMG.started(flags.libemg) if flags.libemg else contextlib.nullcontext() as libemg:
            people = People(flags.path, flags.subjects, libemg)
            for case in scored:
                print_means(case(people))
    if {"stream", "fit"} & set(cases):
        print_row("3DC's first participant", "capsjax", "LibEMG", "Speed ratio", heading=True)
        with tempfile.TemporaryDirectory() as folder:
            participant = speed.unzipped_participant(flags.path, Path(folder))
            if "fit" in cases:
                speed.fit(participant, Path(folder), flags.libemg, flags.rounds)
            if "stream" in cases:
                speed.stream(participant, Path(folder))


if __name__ == "__main__":
    main()
