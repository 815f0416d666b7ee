"""The one exception that stands for a user's mistake."""

import difflib
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """Bad files or settings. The message is one sentence with the cause and the remedy."""


def listing(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likeliest meaning."""
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    remedy = f"did you mean '{close[0]}'?" if close else f"choose from {listing(known)}."
    return InputError(f"There is no {kind} '{name}'; {remedy}")


def look_up(kind: str, name: str, registry: Mapping[str, T]) -> T:
    if name not in registry:
        raise unknown(kind, name, registry)
    return registry[name]
