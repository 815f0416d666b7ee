"""Sources that send a line of text for each sample: a pipe, and a serial port."""

import io
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from capsjax.data import Layout, Reading
from capsjax.data.formats.devices.lines import LineParser
from capsjax.data.formats.electrode_names import Expected
from capsjax.errors import InputError, import_extra
from capsjax.live.source import Chunk, Source

_MOST_BYTES = 2**16
_POLL_S = 0.2
_PAUSE_S = 0.5  # after which a port's samples may have been lost
_SILENT_S = 5.0

log = logging.getLogger(__name__)


class LineSource(Source):
    """Parses `pieces` of bytes into samples. A piece of None marks a gap."""

    def __init__(self, pieces: Iterator[bytes | None], reading: Reading, expected: Expected):
        self._pieces, self.rate = pieces, reading.rate or expected.rate
        channels = expected.channels or len(reading.columns)
        self._parser = LineParser(channels, reading.columns, expected.names, expected.units)

    def __iter__(self) -> Iterator[Chunk]:
        parser, warned, after_gap = self._parser, False, False
        try:
            for samples in self._parsed():
                if parser.skipped and parser.started and not warned:
                    log.warning("The input's %s; such lines are skipped.", parser.first_skipped)
                    warned = True
                if samples:
                    if not self.layout.channels:
                        self.layout = Layout(len(samples[0]), names=parser.names)
                    with np.errstate(over="ignore"):
                        chunk = Chunk(np.array(samples, np.float32), None, after_gap)
                    yield chunk
                after_gap = samples is None or (after_gap and not samples)
        finally:
            if parser.skipped and parser.started:
                log.warning(
                    "Skipped %d line(s) of the input that were not samples.", parser.skipped
                )

    def _parsed(self) -> Iterator[list[list[float]] | None]:
        for piece in self._pieces:
            if piece is None:
                self._parser.interrupt()
            yield None if piece is None else self._parser.feed(piece)
        yield self._parser.close()


def pipe_pieces(pipe: io.BufferedIOBase) -> Iterator[bytes]:
    """Yields a pipe's bytes as soon as they arrive, until it ends."""
    return iter(lambda: pipe.read1(_MOST_BYTES), b"")


def serial_pieces(address: str) -> Iterator[bytes | None]:
    """Yields the bytes from the serial port at `PORT@BAUD`, and None after a pause or a dropout."""
    serial = import_extra("serial", "live", "A serial port")
    name, _, baud = address.rpartition("@")
    if not (name and baud.isascii() and baud.isdigit() and 0 < int(baud) < 2**31):
        raise InputError(f"'{address}' is not PORT@BAUD, as in serial:/dev/ttyUSB0@115200.")
    try:
        port = serial.Serial(name, int(baud), timeout=_POLL_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The serial port {name} cannot be opened ({error}); check its name, and that you may"
            " use it."
        ) from error
    return _read_port(port)


def _read_port(port: Any) -> Iterator[bytes | None]:
    heard_at, started, warned = time.monotonic(), False, False
    with port:
        while True:
            asked_at = time.monotonic()
            try:
                if not port.is_open:
                    port.open()
                piece = port.read(port.in_waiting or 1)
            except OSError:
                if port.is_open:
                    log.warning("%s has dropped out; waiting for it to return.", port.name)
                port.close()
                time.sleep(_PAUSE_S)
                warned = True
                continue
            quiet_s = time.monotonic() - heard_at
            if not piece:
                if quiet_s > _SILENT_S and not warned:
                    log.warning("%s is sending nothing; waiting.", port.name)
                    warned = True
                continue
            if started and quiet_s > _PAUSE_S:
                # A port's buffer is small, so a reader that was away has lost samples too.
                is_late = asked_at - heard_at > _PAUSE_S and port.in_waiting > 0
                cause = "Fell behind %s by %.1f s" if is_late else "%s is back after %.1f s"
                log.warning(
                    f"{cause}; going on from here, and no window spans the gap.", port.name, quiet_s
                )
                yield None
            heard_at, started, warned = time.monotonic(), True, False
            yield piece
