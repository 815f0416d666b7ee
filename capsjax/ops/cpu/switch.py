"""The one switch between the plain operations and the CPU's fast paths."""

import contextlib
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from capsjax.errors import unknown

T = TypeVar("T")

_IMPLEMENTATIONS = ("fast", "plain")

# JAX keys its caches on this, so a function that was compiled under one choice is traced again.
_choice = jax.make_user_context(os.environ.get("CAPSJAX_OPS") or "fast")


@contextlib.contextmanager
def implementation(name: str) -> Iterator[None]:
    """Chooses how the operations run on a CPU, within a `with` block and in this thread.

    Elsewhere the environment variable `CAPSJAX_OPS` chooses, as it stood when capsjax was imported.
    The two choices have the same variables and random numbers, and differ only by rounding.

    Args:
        name: "plain" for the operations as their papers write them, which is what an accelerator
            always runs, or "fast", the default, for the CPU's fast paths.

    Raises:
        InputError: If `name` is neither.
    """
    if name not in _IMPLEMENTATIONS:
        raise unknown("implementation", name, _IMPLEMENTATIONS)
    with _choice(name):
        yield


def chosen_implementation() -> str:
    if _choice.value not in _IMPLEMENTATIONS:
        raise unknown("value of CAPSJAX_OPS named", _choice.value, _IMPLEMENTATIONS)
    return _choice.value


def plain_or_fast(
    plain: Callable[..., T], fast: Callable[..., T], *arrays: Any, **settings: Any
) -> T:
    """Calls `fast` on a CPU, unless the switch is at "plain", and otherwise calls `plain`."""
    if chosen_implementation() == "plain":
        return plain(*arrays, **settings)
    return lax.platform_dependent(
        *arrays, cpu=partial(fast, **settings), default=partial(plain, **settings)
    )
