"""capsjax against PyTorch and LibEMG, and against ten times the data. It prints Markdown tables.

    python -m benchmarks.speed [PART ...] [--libemg PYTHON] [--3dc DIR] [--release DIR]

docs/results/speed.md has the method and the results. Run it on an otherwise idle Linux machine.
"""

import argparse
import contextlib
import importlib.util
import itertools
import json
import os
import statistics
import sys
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import CASES
from benchmarks.timing import (
    ROOT,
    TRAIN,
    Contender,
    contender,
    measured,
    print_row,
    ratios,
    spread,
    turn,
)

_CORES = len(os.sched_getaffinity(0))
_TURN_SECONDS = 1.0
_LARGE = ("dilated_eff_caps", "capsnet_3d")  # at paper size
_COHORT_STEPS = 100


def steps(flags: argparse.Namespace, folder: Path) -> None:
    for size in flags.sizes:
        print_row(
            *(f"size={size}", "Batch", "capsjax, ms", "PyTorch, eager", "Compiled", "Ratio"),
            *("A subject per core: capsjax, ms", "The faster PyTorch", "Ratio"),
            *("Compiling, s", "Peak GB, capsjax", "PyTorch", "GFLOP/s of peak", "Gradients differ"),
            heading=True,
        )
        medians = []
        for name in flags.models:
            in_loss, in_gradient = json.loads(_python("agreement", name, size)[2])
            if max(in_loss, in_gradient) > 1e-2:
                raise SystemExit(f"The two {name} models differ by {max(in_loss, in_gradient)}.")
            medians.append(_time_steps(name, size, flags, folder, f"{in_gradient:.0e}"))
        alone, each = (f"{statistics.geometric_mean(c):.2f}" for c in zip(*medians, strict=True))
        print_row("Geometric mean", *[""] * 4, alone, "", "", each, *[""] * 5)


def _time_steps(
    name: str, size: str, flags: argparse.Namespace, folder: Path, gap: str
) -> list[float]:
    batch = _batch(name, size, flags)
    with contextlib.ExitStack() as stack:
        alone = stack.enter_context(contender("jax_side", "steps", name, size, batch, 1, folder))
        peers = _pytorch_peers(stack, name, folder)
        ours, *theirs = _rounds([[alone], *([peer] for peer in peers)], flags.rounds)
    faster = int(np.median(theirs, axis=1).argmin())
    with contextlib.ExitStack() as stack:
        start, style = stack.enter_context, json.dumps([peers[faster].facts["style"]])
        together = start(contender("jax_side", "steps", name, size, batch, _CORES, folder))
        apart = [start(contender("torch_side", name, folder, 1, style)) for _ in range(_CORES)]
        ours_all, theirs_each = _rounds([[together], apart], flags.rounds)
    ours_each = [seconds / _CORES for seconds in ours_all]
    gains = ratios(theirs[faster], ours), ratios(theirs_each, ours_each)
    achieved = alone.facts["flops"] / statistics.median(ours_each)
    print_row(
        *(name, alone.facts["batch"], *(spread(s, 1e3) for s in (ours, *theirs)), spread(gains[0])),
        *(spread(ours_each, 1e3), spread(theirs_each, 1e3), spread(gains[1])),
        f"{alone.facts['compiling']:.0f}",
        *(f"{process.facts['peak_gb']:.1f}" for process in (alone, peers[0])),
        f"{achieved / 1e9:.0f} of {max(s.facts['peak'] for s in (alone, together)) / 1e9:.0f}",
        gap,
    )
    return [statistics.median(gain) for gain in gains]


def _batch(name: str, size: str, flags: argparse.Namespace) -> int:
    """The windows in a step, or 0 for the config's number."""
    return flags.large_batch if size == "paper" and name in _LARGE else 0


def _pytorch_peers(
    stack: contextlib.ExitStack, name: str, folder: Path
) -> tuple[Contender, Contender]:
    """Starts eager and compiled PyTorch, each in its fastest style.

    Compiling takes minutes, so it tries only the memory format that was faster without it.
    """

    def start(styles: Iterable[Sequence[bool]]) -> Contender:
        words = (name, folder, _CORES, json.dumps(list(styles)))
        return stack.enter_context(contender("torch_side", *words))

    routings = (True, False) if "caps" in name else (True,)
    eager = start(itertools.product((True, False), routings, [False]))
    return eager, start(itertools.product(eager.facts["style"][:1], routings, [True]))


def _rounds(teams: Sequence[Sequence[Contender]], rounds: int) -> list[tuple[float, ...]]:
    """Each team's seconds for a unit of work, round by round."""
    fastest = min(turn(team, 1) for team in teams)  # which also compiles
    count = max(round(_TURN_SECONDS / fastest / 2), 1)
    return list(zip(*([turn(team, count) for team in teams] for _ in range(rounds)), strict=True))


def cohort(flags: argparse.Namespace, folder: Path) -> None:
    """Times cohorts of one step and of many. The difference leaves out the time to set one up."""
    name, counts = flags.cohort_model, (1, 4, 40)
    with contender("jax_side", "steps", name, "cpu", 0, 1, folder):
        pass  # it has left the case for PyTorch
    with contextlib.ExitStack() as stack:
        ours = [
            stack.enter_context(contender("jax_side", "cohort", name, length, _CORES))
            for length in (1, 1 + _COHORT_STEPS)
        ]
        peers = _pytorch_peers(stack, name, folder)

        def timed(count: int) -> tuple[float, float, float]:
            short, long = (turn([process], count) for process in ours)
            peer = min(turn([process], _COHORT_STEPS) for process in peers)
            return short * count, (long - short) / _COHORT_STEPS, peer

        timed(1), timed(_CORES)  # compiles
        rounds = [[timed(count) for count in counts] for _ in range(flags.rounds)]
    heading = (f"Subjects of {name}", "Setting up, s", "A subject's step, ms", "The faster PyTorch")
    print_row(*heading, "Ratio", "Cost against one alone", heading=True)
    seconds = np.array(rounds).transpose(1, 2, 0).tolist()
    for count, (set_up, together, loop) in zip(counts, seconds, strict=True):
        gains = ratios(loop, together), ratios(together, seconds[0][1])
        print_row(
            count, spread(set_up), spread(together, 1e3), spread(loop, 1e3), *map(spread, gains)
        )


def features(flags: argparse.Namespace, folder: Path) -> None:
    path, shape = folder / "windows.npy", (4096, 200, 10)
    np.save(path, np.random.default_rng(0).normal(size=shape).astype(np.float32))
    print_row(f"Features of {shape}", "capsjax, ms", "LibEMG, ms", "Ratio", heading=True)
    for name in ("ls4", "hudgins", "tdpsd"):
        with (
            contender("jax_side", "features", name, path) as ours,
            contender("libemg_side", "features", name, path, python=flags.libemg) as theirs,
        ):
            rounds = [(turn([ours], 1), turn([theirs], 1)) for _ in range(1 + flags.rounds)]
        our_seconds, peer_seconds = zip(*rounds[1:], strict=True)
        gain = ratios(peer_seconds, our_seconds)
        print_row(name, spread(our_seconds, 1e3), spread(peer_seconds, 1e3), spread(gain))


def files(flags: argparse.Namespace, folder: Path) -> None:
    """Times whole commands, imports included. capsjax starts each round with an empty cache."""
    rounds = []
    for number in range(flags.rounds):
        run = folder / f"files_{number}"
        fields = {"models": "lda", "data.path": flags.three_dc, "data.subjects": flags.subjects}
        ours = measured(*_study("compare:data=3dc", run, fields))
        peer = _python("libemg_side", "score", flags.three_dc, flags.subjects, python=flags.libemg)
        rounds.append((ours, peer))
    accuracies = (
        pd.read_csv(run / "results.csv").accuracy.mean(),
        float(rounds[0][1][2].split()[-1]),
    )
    print_row("3DC files to a score", "Seconds", "Peak GB", "Accuracy", heading=True)
    libraries = [list(zip(*runs, strict=True)) for runs in zip(*rounds, strict=True)]
    for name, (seconds, peak, _), right in zip(
        ("capsjax", "LibEMG"), libraries, accuracies, strict=True
    ):
        print_row(name, spread(seconds), f"{max(peak):.1f}", f"{100 * right:.1f}")
    print_row("Ratio", spread(ratios(libraries[1][0], libraries[0][0])), "", "")


def scale(flags: argparse.Namespace, folder: Path) -> None:
    print_row("Simulated subjects", "Seconds a repetition", "Seconds", "Peak GB", heading=True)
    for subjects, hold in ((4, 5), (40, 5), (4, 50)):
        fields = {"subjects": subjects, "hold_ms": 1000 * hold, "rate": 1000, "gestures": 8}
        fields = {f"data.simulation.{field}": value for field, value in fields.items()}
        model = {"models": "lstm", "settings.lstm.pool_ms": 10, "train_on_signal.steps": 200}
        run = folder / f"scale_{subjects}_{hold}"
        seconds, peak, _ = measured(*_study("compare:data=simulated", run, fields | model))
        print_row(subjects, hold, f"{seconds:.0f}", f"{peak:.1f}")


def release(flags: argparse.Namespace, folder: Path) -> None:
    """Times each training step in this checkout and in an earlier one."""
    print_row("Model", "Size", "Now, ms", "Then, ms", "Then over now", heading=True)
    for size, name in itertools.product(flags.sizes, flags.models):
        step = ("steps", name, size, _batch(name, size, flags), 1)
        starting = [
            contender("jax_side", *step, tempfile.mkdtemp(dir=folder), root=root)
            for root in (ROOT, flags.release)
        ]
        with contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:
            teams = [[ready] for ready in threads.map(stack.enter_context, starting)]
            now, then = _rounds(teams, flags.rounds)
        print_row(name, size, spread(now, 1e3), spread(then, 1e3), spread(ratios(then, now)))


def _study(config: str, run: Path, fields: dict) -> Sequence[str]:
    fields = {**fields, "report": "false", "data.cache": f"{run}_cache"}
    overrides = [f"--config.{field}={value}" for field, value in fields.items()]
    return (*TRAIN, f"--config={config}", f"--workdir={run}", *overrides)


def _python(module: str, *words: str, python: str = sys.executable) -> tuple[float, float, str]:
    return measured(python, "-m", f"benchmarks.{module}", *words)


def main() -> None:
    parts = {part.__name__: part for part in (steps, cohort, features, files, scale, release)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--sizes", nargs="+", choices=("cpu", "paper"), default=("cpu", "paper"))
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cohort-model", choices=CASES, default="dilated_lstm")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--large-batch", type=int, default=8, help="of the two largest; 0 for 32")
    parser.add_argument("--libemg", metavar="PYTHON", help="of an environment that has LibEMG")
    parser.add_argument("--3dc", dest="three_dc", type=os.path.abspath, help="unzipped")
    parser.add_argument("--subjects", default="1,2,3,4,5", help="of 3DC")
    parser.add_argument("--release", type=lambda path: Path(path).resolve(), help="its checkout")
    flags = parser.parse_args()
    if unknown := set(flags.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    has_torch = importlib.util.find_spec("torch")
    lacking = {
        **dict.fromkeys(() if has_torch else ("steps", "cohort"), "PyTorch"),
        **({} if flags.three_dc else {"files": "--3dc"}),
        **({} if flags.release else {"release": "--release"}),
        **dict.fromkeys(() if flags.libemg else ("features", "files"), "--libemg"),
    }
    for name in flags.parts or parts:
        if name in lacking:
            print(f"\nSkipping {name}, which needs {lacking[name]}.")
            continue
        with tempfile.TemporaryDirectory() as folder:
            parts[name](flags, Path(folder))


if __name__ == "__main__":
    main()
