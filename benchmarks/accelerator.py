"""Checks and times each paper's training step on this machine's accelerator. It needs no data.

    python -m benchmarks.accelerator [--models NAME ...] [--minutes 6.5]

It prints a row as each is measured, and ends with the hours that the headline study would take.
Without an accelerator it runs the same operations on the CPU, at `size=cpu`.
"""

import argparse
import functools
import importlib.util
import itertools
import math
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from benchmarks import agreement, cases
from benchmarks.timing import print_row
from capsjax import ops
from capsjax.config import load_config
from capsjax.studies import STUDIES
from capsjax.studies.core import dry_run
from capsjax.training import Member, Recipe, Resources, cost, step
from capsjax.training.hardware.devices import free_bytes, is_accelerator, is_out_of_memory
from capsjax.training.precision import PRECISIONS

Steps = Callable[[int], None]  # takes so many training steps, and waits for them

_FLAGSHIP = "dilated_eff_caps"
_TOLERANCE = 1e-2  # rounding tips a few ReLUs the other way, which moves a gradient by about 3e-3
_TURN_SECONDS = 0.2


def gradient_gap(name: str, size: str) -> float:
    """The relative distance from the CPU's gradient, in the worse of the two convolutions."""

    def gradient(device: Any, way: str) -> np.ndarray:
        with (
            jax.default_device(device),
            jax.default_matmul_precision("highest"),
            ops.implementation(way),
        ):
            _, gradients = agreement.loss_and_gradients(inputs)
        return np.concatenate([leaf.ravel() for leaf in gradients.values()])

    inputs, devices = agreement.benchmark_inputs(name, size, 4), jax.devices()[:1] * 2
    with ThreadPoolExecutor() as pool:
        ways = ("fast", "plain", "native")
        expected, *found = pool.map(gradient, [jax.devices("cpu")[0], *devices], ways)
    return np.max([np.linalg.norm(g - expected) / np.linalg.norm(expected) for g in found])


def compiled(recipe: Recipe, state: step.State, member: Member, width: int) -> Callable[[], Steps]:
    """Compiles `width` members' steps as the trainer would. The result puts them on the device."""

    def copies(state: step.State, train: Any) -> Any:
        members = (width,) if width > 1 else ()
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*members, *x.shape)), (state, train))

    until = functools.partial(step.train_until, recipe)
    until = jax.vmap(until, (0, 0, None)) if width > 1 else until
    with ops.implementation("plain" if width > 1 else "native"):
        shapes = jax.eval_shape(copies, state, member.train)
        program = jax.jit(until, donate_argnums=0).lower(*shapes, np.int32(0)).compile()

    def placed() -> Steps:
        (now, train), taken = jax.jit(copies)(state, member.train), 0

        def take(count: int) -> None:
            nonlocal now, taken
            taken += count
            now = program(now, train, np.int32(taken))
            if (np.asarray(now.step) != taken).any():
                sys.exit("Training diverged, and so took fewer steps than were timed.")

        return take

    return placed


def step_seconds(start: Callable[[], Steps]) -> float:
    """The median of three turns, after a step that warms up. It is NaN if memory runs out."""

    def timed(count: int) -> float:
        began = time.perf_counter()
        take(count)
        return (time.perf_counter() - began) / count

    try:
        (take := start())(1)
        count = math.ceil(_TURN_SECONDS / timed(1))
        return statistics.median(timed(count) for _ in range(3))
    except (RuntimeError, ValueError) as error:
        if not (is_out_of_memory(error) or "out of memory" in str(error)):  # as PyTorch says it
            raise
        return math.nan


def pytorch_seconds(name: str, recipe: Recipe, state: step.State, member: Member) -> float:
    """Eager PyTorch's step, in its fastest style. It is NaN without PyTorch for this device."""
    if not importlib.util.find_spec("torch"):
        return math.nan
    import torch

    from benchmarks.torch_models import Style, Twin, trainer

    if is_accelerator() and not torch.cuda.is_available():
        return math.nan
    torch.set_float32_matmul_precision("high")  # TensorFloat-32, as JAX has by default
    torch.backends.cudnn.benchmark = True
    variables = traverse_util.flatten_dict(jax.device_get(state.variables), sep="/")

    def start(style: Style) -> Steps:
        with torch.device("cuda" if is_accelerator() else "cpu"):
            twin = Twin(name, recipe.model, variables, style)
            return trainer(twin, member.train, recipe.window, recipe.batch_size, recipe.precision)

    styles = itertools.product((True, False), (True, False) if "caps" in name else (True,))
    seconds = [step_seconds(functools.partial(start, Style(*style))) for style in styles]
    torch.cuda.empty_cache()
    return float(np.fmin.reduce(seconds))


def cohort_width(recipe: Recipe, state: step.State, member: Member) -> int:
    """Up to forty members, by the quick estimate of memory, which errs high."""
    needed = cost.held_bytes(state, member.train)
    needed += cost.activation_bytes(recipe, member.train, member.variables)
    return int(np.clip(free_bytes(Resources()) // needed, 2, 40 if is_accelerator() else 2))


def timed_row(name: str, size: str, precision: str, tuned: tuple[str, ...]) -> float:
    """Prints a step's times, and returns a model's seconds in the faster layout."""
    recipe, member = cases.case_of(name, size, precision=precision, tuned_layers=tuned or None)
    state = cases.first_state(recipe, member)
    widths = (1, cohort_width(recipe, state, member))
    with ThreadPoolExecutor() as pool:  # compiling uses the device, so it ends before any timing
        starts = list(pool.map(functools.partial(compiled, recipe, state, member), widths))
    alone, together = (step_seconds(start) / w for start, w in zip(starts, widths, strict=True))
    ours = float(np.fmin(alone, together))
    theirs = math.nan if tuned else pytorch_seconds(name, recipe, state, member)
    print_row(
        *(f"{name}, tuning" if tuned else name, precision, _shown(1e3 * alone), widths[1]),
        *map(_shown, (1e3 * together, 1e3 * theirs, theirs / ours)),
    )
    return ours


def headline_steps(size: str) -> dict[tuple[str, ...], float]:
    """The top-5 study's steps, by the layers that they tune. Brief simulated people stand in."""
    brief = {"gestures": "2", "rate": "200", "hold_ms": "1100"}
    fields = {f"data.simulation.{field}": value for field, value in brief.items()}
    config = load_config(f"db2_top5:data=simulated,size={size}", fields)
    network, *_ = dry_run.workloads(STUDIES[config.study](config), trials=1)
    return {recipe.tuned_layers or (): steps for _, recipe, steps in network.kinds_of_step()}


def _shown(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=cases.CASES, default=list(cases.CASES))
    parser.add_argument("--minutes", type=float, default=6.5, help="after which no row is begun")
    flags, began = parser.parse_args(), time.monotonic()
    size = "paper" if is_accelerator() else "cpu"
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, size={size}, on noise.")
    if not is_accelerator():
        print("These are an accelerator's operations. A CPU's own are several times as fast.")

    print_row("Model", "Gradients differ from the CPU's by", heading=True)
    for name in flags.models:
        print_row(name, f"{(gap := gradient_gap(name, size)):.0e}")
        if not gap < _TOLERANCE:
            sys.exit(f"The gradients of {name} are wrong on this device.")

    heading = ("Model", "Precision", "Alone, ms", "Cohort", "A model's ms in it", "PyTorch, ms")
    print_row(*heading, "Ratio", heading=True)
    steps, seconds = headline_steps(size), {}
    for precision, name in itertools.product(PRECISIONS, flags.models):
        for tuned in steps if name == _FLAGSHIP else [()]:
            if time.monotonic() - began < 60 * flags.minutes:
                seconds[name, precision, tuned] = timed_row(name, size, precision, tuned)
            else:
                print_row(name, precision, "left out; raise --minutes", *[""] * 4)

    print(f"\nThat took {time.monotonic() - began:.0f} s.")
    for precision in PRECISIONS:
        total = sum(n * seconds.get((_FLAGSHIP, precision, t), math.nan) for t, n in steps.items())
        if not math.isnan(total):
            print(
                f"In {precision}, the {sum(steps.values()):,.0f} steps of db2_top5:size={size}"
                f" would take {total / 3600:.2f} hours here, without compiling and testing."
            )


if __name__ == "__main__":
    main()
