"""The one exception that stands for a user's mistake, and the one for SIGTERM."""

import difflib
import importlib
import os
import re
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")

_LONGEST_LIST = 300  # characters; past that, a message gives only the nearest names
_NEAREST = 4


class InputError(ValueError):
    """Raised for a user's mistake: bad files or settings.

    The message is one sentence with the cause and the remedy. The command line prints it without a
    traceback, and exits with status 2.
    """


class Terminated(KeyboardInterrupt):
    """Raised in a command for SIGTERM, so that it unwinds as it does for Ctrl-C."""


def listing(items: Iterable[object]) -> str:
    """Joins the items with commas, for a message."""
    return ", ".join(map(str, items))


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Returns the error for a name that is not among `known`, which suggests the closest."""
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    if not close and len(listing(known)) > _LONGEST_LIST:
        nearest = sorted(known, key=lambda other: -_likeness(name, other))[:_NEAREST]
        return InputError(f"There is no {kind} '{name}'; the nearest are {listing(nearest)}.")
    remedy = f"did you mean '{close[0]}'?" if close else f"choose from {listing(known)}."
    return InputError(f"There is no {kind} '{name}'; {remedy}")


def _likeness(name: str, other: str) -> float:
    """How alike two dotted names are in their sections, and above all in their last words."""
    sections, _, words = zip(name.rpartition("."), other.rpartition("."), strict=True)
    section, word = (difflib.SequenceMatcher(None, a, b).ratio() for a, b in (sections, words))
    return section + 2 * word


def damaged(file: object, cause: object) -> InputError:
    """Returns the error for a file that a library cannot parse, with its `cause` on one line."""
    words = "".join(c if c.isprintable() else " " for c in str(cause)[:160]).split()
    detail = f" ({' '.join(words).rstrip('.')})" if words else ""
    return InputError(f"{file} is truncated or damaged{detail}; fetch or save it again.")


def refuse_url(path: os.PathLike[str] | str) -> None:
    """Refuses an address such as gs://bucket, which would become a local folder named "gs:"."""
    if found := re.match(r"([a-z][a-z\d+]+):/+(.*)", os.fspath(path)):
        raise InputError(
            f"{found[1]}://{found[2]} is not on a file system; mount it (gcsfuse does so for"
            " gs://), and name the mounted folder."
        )


def look_up(kind: str, name: str, registry: Mapping[str, T]) -> T:
    """Returns `registry[name]`, or raises an `InputError` about an unknown `kind` of thing."""
    if name not in registry:
        raise unknown(kind, name, registry)
    return registry[name]


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Imports a module of an optional `extra`, or raises an `InputError` that says what to install.

    `purpose` starts the message, as in "Reading a.edf".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {error.name or module}; run"
            f" pip install 'capsjax[{extra}]'."
        ) from error
