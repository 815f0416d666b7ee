"""Contenders in processes of their own, which take turns, so that a busy machine slows all alike.

A contender prints a line of JSON when it is ready. It then reads amounts of work, one a line, and
answers each with the seconds that it took and its peak memory. LibEMG's Python imports this too.
"""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
TRAIN = (sys.executable, str(ROOT / "launch" / "train.py"))


def serve(work: Callable[[int], Any], **facts: Any) -> None:
    print(json.dumps(facts), flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        work(int(line))
        seconds = time.perf_counter() - start
        # `getrusage` would count the parent's memory too.
        status = Path("/proc/self/status").read_text()
        peak = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
        print(json.dumps({"seconds": seconds, "peak_gb": peak}), flush=True)


class Contender:
    """A process that is being timed. `facts` holds the latest values that it has printed."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process
        self.facts: dict[str, Any] = {}
        self.finish()

    def begin(self, amount: int) -> None:
        print(amount, file=self._process.stdin, flush=True)

    def finish(self) -> float:
        assert self._process.stdout is not None
        for line in self._process.stdout:
            if line.startswith("{"):
                self.facts |= json.loads(line)
                return self.facts.get("seconds", 0.0)
        raise SystemExit(f"A contender failed: {self._process.args!r}")


@contextlib.contextmanager
def contender(
    module: str, *arguments: Any, python: str = sys.executable, root: Path = ROOT
) -> Iterator[Contender]:
    command = [python, "-m", f"benchmarks.{module}", *map(str, arguments)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=root) as process:
        yield Contender(process)


def turn(team: Sequence[Contender], amount: int) -> float:
    """Seconds for each unit of work, when all of a team do so much at once."""
    for member in team:
        member.begin(amount)
    return max(member.finish() for member in team) / amount / len(team)


def measured(*words: str, environment: Mapping[str, str] | None = None) -> tuple[float, float, str]:
    """A command's seconds, its peak memory in GB, and what it printed."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(words, stdout=out, stderr=errors, cwd=ROOT, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = status, time.perf_counter() - start
        out.seek(0), errors.seek(0)
        if status:
            raise SystemExit(errors.read())
        return seconds, usage.ru_maxrss * 1024 / 1e9, out.read()


def spread(values: Sequence[float], scale: float = 1) -> str:
    """Formats the median, with the lowest and the highest in brackets."""
    middle, low, high = (scale * of(values) for of in (statistics.median, min, max))
    digits = 0 if middle >= 100 else 1 if middle >= 10 else 2
    return f"{middle:,.{digits}f} ({low:,.{digits}f}-{high:,.{digits}f})"


def ratios(theirs: Sequence[float], ours: Sequence[float]) -> list[float]:
    """Divides their time by ours, round by round."""
    return [first / second for first, second in zip(theirs, ours, strict=True)]


def print_row(*cells: Any, heading: bool = False) -> None:
    print("\n" * heading + "| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("|---" * len(cells) + "|")
