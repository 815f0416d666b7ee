"""PyTorch as a contender, on a case that capsjax left in a folder. It never imports JAX."""

import json
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from benchmarks.timing import serve
from benchmarks.torch_models import Style, Twin, trainer


def main(name: str, folder: str, threads: str, styles: str) -> None:
    """Serves timed training steps of a twin, in the fastest of `styles`, a JSON list."""
    torch.set_num_threads(int(threads))
    torch.set_flush_denormal(True)  # as XLA does
    model = types.SimpleNamespace(**json.loads(Path(folder, "model.json").read_text()))
    arrays = dict(np.load(Path(folder, "case.npz")))

    def fresh(style: Style) -> Callable[[int], None]:
        twin, train = Twin(name, model, arrays, style), types.SimpleNamespace(**arrays)
        return trainer(twin, train, model.window, model.batch)

    def pace(style: Style) -> float:
        run = fresh(style)
        seconds: list[float] = []
        while len(seconds) < 2 or sum(seconds[1:]) < 0.5:
            start = time.perf_counter()
            run(1)
            seconds.append(time.perf_counter() - start)
        return min(seconds)

    best, *others = (Style(*flags) for flags in json.loads(styles))
    best = min(best, *others, key=pace) if others else best
    serve(fresh(best), style=best)


if __name__ == "__main__":
    main(*sys.argv[1:])
