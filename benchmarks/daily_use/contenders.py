"""capsjax and LibEMG behind one interface: a function from recordings to their decisions."""

import contextlib
import itertools
import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Shaped

from benchmarks.timing import ROOT
from capsjax.data import Segment
from capsjax.decoder import Decoder

HOP_MS = 50


class Decisions(NamedTuple):
    """For each window, the true gesture, the decided one, the confidence and the effort."""

    truth: Shaped[np.ndarray, "windows"]
    decided: Shaped[np.ndarray, "windows"]
    confidence: Float[np.ndarray, "windows"]
    effort: Float[np.ndarray, "windows"]

    @classmethod
    def of(cls, rows: Sequence[tuple[Any, Any, float, float]]) -> "Decisions":
        truth, decided, *numbers = np.array(rows, object).T
        return cls(truth, decided, *(column.astype(float) for column in numbers))

    @property
    def accuracy(self) -> float:
        return 100 * float(np.mean(self.truth == self.decided))

    def moves(self, rest: object) -> Bool[np.ndarray, "windows"]:
        return np.array([gesture not in (rest, None) for gesture in self.decided])


Decide = Callable[..., Decisions]  # of segments, and any options of `Decoder.predict`


def decide(decoder: Decoder, segments: Sequence[Segment], **options: Any) -> Decisions:
    return Decisions.of(
        [
            (s.gesture, d.gesture, d.confidence, d.effort)
            for s in segments
            for d in decoder.predict(s.signal, **options)
        ]
    )


class LibEMG:
    """Features and an LDA, with voting, rejection and velocity, in `libemg_side.decode`."""

    def __init__(self, process: subprocess.Popen[str], folder: Path) -> None:
        self._process, self._signals = process, folder / "signals.npz"
        self._models = itertools.count()

    @classmethod
    @contextlib.contextmanager
    def started(cls, python: str) -> Iterator[Self]:
        command, pipe = [python, "-m", "benchmarks.libemg_side", "decode"], subprocess.PIPE
        with (
            tempfile.TemporaryDirectory() as folder,
            subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=ROOT) as process,
        ):
            yield cls(process, Path(folder))

    def fit(self, train: Sequence[Segment], window_ms: float, group: str = "LS4") -> Decide:
        window, hop = (round(ms * train[0].rate / 1000) for ms in (window_ms, HOP_MS))
        model = {"model": next(self._models), "window": window, "hop": hop, "group": group}
        gestures = list(dict.fromkeys(segment.gesture for segment in train))
        self._ask(train, **model, labels=[gestures.index(s.gesture) for s in train])

        def decide(segments: Sequence[Segment], **options: Any) -> Decisions:
            answers, named = self._ask(segments, **model, **options)["decisions"], [*gestures, None]
            return Decisions.of([(segments[n].gesture, named[k], *more) for n, k, *more in answers])

        return decide

    def _ask(self, segments: Sequence[Segment], **request: Any) -> dict[str, Any]:
        np.savez(self._signals, *(segment.signal for segment in segments))
        request["signals"] = str(self._signals)
        print(json.dumps(request), file=self._process.stdin, flush=True)
        for line in self._process.stdout or ():
            if line.startswith("{"):
                return json.loads(line)
        raise SystemExit("LibEMG failed.")
