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

_IMPLEMENTATIONS = ("fast", "plain", "native")

# JAX keys its caches on this, so a function that was compiled under one choice is traced again.
_choice = jax.make_user_context(os.environ.get("CAPSJAX_OPS") or "fast")


@contextlib.contextmanager
def implementation(name: str) -> Iterator[None]:
    """Chooses how the operations run, within a `with` block and in this thread.

    Elsewhere the environment variable `CAPSJAX_OPS` chooses, as it stood when capsjax was imported.
    The choices have the same variables and random numbers, and differ only by rounding.

    Args:
        name: "plain" for the operations as their papers write them, on any device. "fast", the
            default, has fast paths on a CPU, and is plain elsewhere. "native" is plain, but
            convolves with the device's own kernels, which suit one model and not a `vmap` of many.

    Raises:
        InputError: If `name` is none of these.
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
    """Calls `fast` on a CPU, if the switch is at "fast", and otherwise calls `plain`."""
    if chosen_implementation() != "fast":
        return plain(*arrays, **settings)
    return lax.platform_dependent(
        *arrays, cpu=partial(fast, **settings), default=partial(plain, **settings)
    )
