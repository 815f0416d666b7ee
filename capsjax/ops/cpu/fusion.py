"""Control over which operations XLA fuses into one loop on a CPU."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from capsjax.ops.cpu.switch import plain_or_fast

P = ParamSpec("P")
T = TypeVar("T")


def unfused(function: Callable[P, T]) -> Callable[P, T]:
    """Keeps XLA from fusing `function`, or its gradient, with the operations around it.

    On a CPU, XLA computes a fused array again for each use, and does not vectorise a loop that ends
    in a reshape. Either can make it ten times slower. JAX 0.10 drops `lax.optimization_barrier`
    before fusing, but keeps a call that is marked as not to be inlined.

    Keyword-only arguments are static. Only for code that no accelerator runs; see `unfused_on_cpu`.
    """

    @functools.wraps(function)
    def body(*arrays: Any, **settings: Any) -> T:
        with set_xla_metadata(inlineable=None):  # or JAX's own functions would be kept apart too
            return function(*arrays, **settings)

    parameters = inspect.signature(function).parameters.values()
    compiled = jax.jit(
        body, static_argnames=[p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
    )

    @functools.wraps(function)
    def call(*arrays: P.args, **settings: P.kwargs) -> T:
        with set_xla_metadata(inlineable="false"):
            return compiled(*arrays, **settings)

    return call


def unfused_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Like `unfused` on a CPU's fast path. Elsewhere, `function` fuses as usual."""
    return functools.partial(plain_or_fast, function, unfused(function))
