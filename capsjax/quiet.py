"""Keeping another part's messages out of a user's log."""

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def only_errors_from(name: str) -> Iterator[None]:
    """Drops the notes and warnings of the logger of this name, and of those below it."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
