"""Notices at once that a device has gone silent, whatever its reader is waiting for."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

SILENT_S = 0.2

T = TypeVar("T")


def watched(chunks: Iterable[T], on_silence: Callable[[], None]) -> Iterator[T]:
    """Yields the chunks. Whenever one after the first takes over `SILENT_S`, it calls `on_silence`.

    That call comes from another thread, but never while the caller is working on a chunk.
    """
    turn, awaited, ended = threading.Condition(), 0, False

    def watch() -> None:
        with turn:
            while not ended:
                number = awaited
                if not turn.wait(SILENT_S if number else None) and number == awaited:
                    with contextlib.suppress(OSError):  # the caller will meet a closed pipe too
                        on_silence()
                    turn.wait()

    threading.Thread(target=watch, daemon=True).start()
    try:
        for chunk in chunks:
            with turn:
                yield chunk
                awaited += 1
                turn.notify()
    finally:
        with turn:
            awaited, ended = 0, True
            turn.notify()
