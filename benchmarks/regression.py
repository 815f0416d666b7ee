"""LibEMG's regressors on the windows of a finished regression run, and a decoder's speed.

    python -m benchmarks.regression RUN [PYTHON]

PYTHON has LibEMG, whose scores are kept in RUN/libemg.csv. Without it, the run's first exported
decoder is timed instead. Both print Markdown.
"""

import argparse
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.timing import ROOT, print_row
from capsjax import decoder
from capsjax.studies import STUDIES, Job, load_run


def libemg_rows(jobs: list[Job], python: str) -> Iterator[dict]:
    for job in jobs:
        windowing, arrays = job.model.windowing, {}
        for name, segments in (("train", job.train), ("test", job.test)):
            arrays[name] = np.concatenate([s.signal for s in segments])
            arrays[f"{name}_targets"] = np.concatenate([np.asarray(s.targets) for s in segments])
        with tempfile.TemporaryDirectory() as folder:
            np.savez(file := Path(folder, "streams.npz"), **arrays)  # type: ignore[arg-type]
            words = ["benchmarks.libemg_side", "regress", file, windowing.window, windowing.hop]
            printed = subprocess.check_output([python, "-m", *map(str, words)], cwd=ROOT, text=True)
        for model, r2 in json.loads(printed.splitlines()[-1]).items():
            yield {"model": model, "subject": job.train[0].subject, "r2": r2}


def print_comparison(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """LibEMG's best is picked by the test scores, for each subject too, which favours it."""
    table, peer = (rows.pivot_table("r2", "model", "subject") for rows in (ours, theirs))
    table = pd.concat([table, peer, peer.max().to_frame("LibEMG's best for each").T])
    print_row("R2", *table.columns, "Mean", heading=True)
    for model, row in table.iterrows():
        print_row(model, *(f"{value:.3f}" for value in (*row, row.mean())))


def print_speed(hand: decoder.TargetDecoder, signal: np.ndarray) -> None:
    """Repeats `signal` for an hour, through `predict` and hop by hop through a stream."""
    hop, process = round(hand.rate / hand.hop_rate), psutil.Process()
    hour = np.resize(signal, (round(3600 * hand.rate), hand.channels))
    stream, seconds = hand.stream(), np.zeros(len(hour) // hop)
    print_row("Minutes", "`predict`, s", "A hop, ms", "99th percentile", "Memory, MB", heading=True)
    held = {}
    for number, chunk in enumerate(hour.reshape(-1, hop, hand.channels)):
        began = time.perf_counter()
        stream.push(chunk)
        seconds[number] = time.perf_counter() - began
        if (minutes := (number + 1) / hand.hop_rate / 60) in (5, 15, 60):
            held[minutes] = number + 1, process.memory_info().rss / 1e6
    for minutes, (hops, megabytes) in held.items():
        began = time.perf_counter()
        hand.predict(hour[: hops * hop])
        whole, each = time.perf_counter() - began, 1e3 * np.percentile(seconds[:hops], [50, 99])
        print_row(f"{minutes:g}", f"{whole:.1f}", *(f"{x:.2f}" for x in each), f"{megabytes:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("python", metavar="PYTHON", nargs="?")
    flags = parser.parse_args()
    run, kept = load_run(flags.run), flags.run / "libemg.csv"
    jobs = list(STUDIES["regression"](run.config).stages[0].jobs)  # type: ignore[arg-type]
    if not flags.python:
        hand = decoder.load(flags.run / f"decoders/cov_lstm/subject_{jobs[0].train[0].subject}")
        return print_speed(hand, np.concatenate([segment.signal for segment in jobs[0].test]))
    if not kept.exists():
        pd.DataFrame(libemg_rows(jobs, flags.python)).to_csv(kept, index=False)
    print_comparison(run.results, pd.read_csv(kept))


if __name__ == "__main__":
    main()
