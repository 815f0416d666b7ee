"""Lab Streaming Layer: EMG in, and decisions or a replay out."""

import logging
import time
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from capsjax.data import Layout, Reading
from capsjax.errors import InputError, import_extra, listing
from capsjax.live.arrivals import Arrivals
from capsjax.live.source import Backlog, Chunk, Source, report_choice
from capsjax.readers.columns import with_targets
from capsjax.readers.electrode_names import Expected
from capsjax.readers.roles import role_of
from capsjax.readers.signals import choose_electrodes, match_electrodes
from capsjax.readers.table import Column
from capsjax.readers.timing import rates_agree

_POLL_S = 0.2
_SEARCH_S = 0.8  # LSL asks its known peers only after half a second
_ANSWER_S = 5.0
_SILENT_S = 2.0
_ALL = 1024  # more streams than exist, so that a search for them lasts its whole time
_GAP_S = 0.25  # between stamps; a sender that stamps on arrival may jitter by less

log = logging.getLogger(__name__)


def _pylsl() -> ModuleType:
    return import_extra("pylsl", "live", "Lab Streaming Layer")


class LslSource(Source):
    """The electrodes of an LSL stream, which is picked up again if it drops out.

    `name` is the stream's name, or else its `source_id`.
    """

    is_device = True

    def __init__(self, name: str, reading: Reading, expected: Expected) -> None:
        self._lsl, self._name, self._reading, self._expected = _pylsl(), name, reading, expected
        self._what = f"The LSL stream '{name}'"
        if not (first := self._resolve(1, _ANSWER_S)):
            others = sorted({info.name() for info in self._lsl.resolve_streams(1.0)})
            raise InputError(
                f"There is no LSL stream '{name}'; start it first"
                + (f", or name one of {listing(others)}." if others else ".")
            )
        found, *rivals = self._resolve(_ALL, _SEARCH_S) or first
        self._device, self._rivals = _device(found), {info.uid() for info in rivals}
        if rivals:
            log.warning(
                "%d LSL streams match '%s'. This reads the one with %s, and not %s; to choose, give"
                " lsl:SOURCE_ID.",
                *(len(rivals) + 1, name, self._device, listing(map(_device, rivals))),
            )
        if not self._connect(found):
            raise InputError(f"{self._what} does not answer; check the sender and its firewall.")
        # When it returns, it must be the same device.
        channels, names, units = self.layout.channels, self.layout.names, self.layout.units
        self._expected = Expected(channels, self.rate, names, units, expected.targets)
        self.arrivals = Arrivals(self.rate)

    def __iter__(self) -> Iterator[Chunk]:
        while True:
            yield from self._until_lost()
            log.warning("%s has dropped out; waiting for it to return.", self._what)
            while not ((found := self._find_again(_SEARCH_S)) and self._connect(found)):
                time.sleep(_POLL_S)
            log.warning("%s is back; no window spans the gap.", self._what)

    def _until_lost(self) -> Iterator[Chunk]:
        backlog, heard_at, last, silent = Backlog(), time.monotonic(), None, False
        while True:
            try:
                with self.arrivals.waiting():
                    first, stamp = self._inlet.pull_sample(_POLL_S)
                rest, stamps = self._inlet.pull_chunk(0.0, round(self.rate / 4) + 1)
            except (self._lsl.util.LostError, self._lsl.util.TimeoutError):
                return
            if backlog.too_old(self._inlet.samples_available() / self.rate):
                self._inlet.flush()
                last = None
            elif samples := rest if first is None else [first, *rest]:
                stamps = stamps if first is None else [stamp, *stamps]
                self.arrivals.add(len(samples), stamps[-1])
                yield from self._chunks(np.array(samples), np.array(stamps), last)
                heard_at, last, silent = time.monotonic(), stamps[-1], False
            elif time.monotonic() - heard_at > _SILENT_S:
                if not silent:
                    log.warning("%s is sending nothing; waiting.", self._what)
                heard_at, last, silent = time.monotonic(), None, True
                # A sender that lost power never closes its connection.
                if (found := self._find_again(_POLL_S)) and found.uid() != self._uid:
                    return

    def _chunks(
        self, samples: np.ndarray, stamps: np.ndarray, last: float | None
    ) -> Iterator[Chunk]:
        steps = np.diff(stamps, prepend=stamps[0] if last is None else last)
        gaps = np.flatnonzero(steps > _GAP_S).tolist()
        for row in gaps:
            log.warning("%s skips %.1f s; no window spans the gap.", self._what, steps[row])
        electrodes = (samples[:, self._positions] * self._scales).astype(np.float32)
        starts = sorted({0, *gaps})
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            yield Chunk(electrodes[start:stop], stamps[start:stop], last is None or start in gaps)

    def _resolve(self, count: int, timeout: float) -> list[Any]:
        """Waits for `count` matching streams, and returns the newest of that name first."""
        # A query cannot escape a quote, but may use the other kind.
        quoted = f'"{self._name}"' if "'" in self._name else f"'{self._name}'"
        found = self._lsl.resolve_bypred(f"name={quoted} or source_id={quoted}", count, timeout)
        return sorted(found, key=lambda info: (info.name() != self._name, -info.created_at()))

    def _find_again(self, timeout: float) -> Any:
        """Returns the stream of the device that was read at first, or None."""
        for info in self._resolve(_ALL, timeout):
            if info.uid() in self._rivals:
                continue
            if _device(info) == self._device:
                return info
            self._rivals.add(info.uid())
            log.warning(
                "Another stream matches '%s', but with %s in place of %s; to read it, start again.",
                *(self._name, _device(info), self._device),
            )
        return None

    def _connect(self, found: Any) -> bool:
        lsl = self._lsl
        if found.channel_format() == lsl.cf_string:
            raise InputError(f"{self._what} holds text; name the stream of EMG.")
        self.rate = found.nominal_srate() or self._reading.rate
        if not self.rate:
            raise InputError(f"{self._what} states no sampling rate; give --rate in Hz.")
        for wanted in (self._expected.rate, self._reading.rate):
            if not rates_agree(self.rate, wanted, 0.01):
                raise InputError(
                    f"{self._what} runs at {self.rate:g} Hz, but {wanted:g} Hz is expected; set the"
                    " device to that rate."
                )
        # Without liblsl's own recovery, which would hide a gap.
        inlet = lsl.StreamInlet(found, recover=False, processing_flags=lsl.proc_clocksync)
        try:
            self._choose(inlet.info(_ANSWER_S))
            inlet.time_correction(_ANSWER_S)  # the first takes a while, which no sample should wait
            inlet.open_stream(_ANSWER_S)
        except (lsl.util.LostError, lsl.util.TimeoutError):
            return False
        self._inlet, self._uid = inlet, found.uid()
        return True

    def _choose(self, info: Any) -> None:
        """Finds the electrodes in the stream's description, which has XDF's conventions."""
        channel, columns = info.desc().child("channels").child("channel"), []
        for position in range(info.channel_count()):
            name, unit, kind = map(channel.child_value, ("label", "unit", "type"))
            columns.append(Column(np.zeros(1), position, name, unit, kind=kind))
            channel = channel.next_sibling("channel")
        reading, expected = self._reading, self._expected
        what = f"the LSL stream '{self._name}'"
        roles = with_targets(what, {c: role_of(c) for c in columns}, reading, expected)
        chosen = choose_electrodes(what, roles, reading, expected)
        names, units, self._scales = match_electrodes(self._what, chosen, 0, reading, expected)
        self._positions = np.array([column.position for column in chosen])
        self.layout = Layout(len(chosen), names=names, units=expected.units or units)
        report_choice(what, chosen, roles, expected)


def _device(info: Any) -> str:
    """What tells a stream's sender from others, and stays the same when it restarts."""
    if info.source_id():
        return f"source_id '{info.source_id()}'"
    return f"no source_id on {info.hostname()}"


class Outlet:
    """An LSL stream of a decoder's answers: markers of text, or numbers if they have a `rate`."""

    def __init__(self, name: str, labels: list[str], rate: float = 0) -> None:
        lsl, (kind, form) = _pylsl(), ("Control", "float32") if rate else ("Markers", "string")
        info = lsl.StreamInfo(name, kind, len(labels), rate, form, f"capsjax {name}")
        info.set_channel_labels(labels)
        self._outlet, self._now = lsl.StreamOutlet(info), lsl.local_clock

    def publish(self, sample: list[Any], stamp: float | None, age_s: float) -> None:
        """Sends an answer, at `stamp` or, without one, at `age_s` seconds ago."""
        self._outlet.push_sample(sample, self._now() - age_s if stamp is None else stamp)


def publish_signal(source: Source, name: str) -> None:
    """Sends a source's samples as an LSL stream of EMG, once there is a listener."""
    lsl, layout = _pylsl(), source.layout
    info = lsl.StreamInfo(name, "EMG", layout.channels, source.rate, "float32", f"capsjax {name}")
    if layout.names:
        info.set_channel_labels(list(layout.names))
    if layout.units:
        info.set_channel_units(list(layout.units))
    outlet = lsl.StreamOutlet(info)
    log.info("The LSL stream '%s' starts when something listens to it.", name)
    while not outlet.wait_for_consumers(_POLL_S):
        pass
    began, sent = lsl.local_clock(), 0
    for chunk in source:
        sent += len(chunk.samples)
        outlet.push_chunk(np.ascontiguousarray(chunk.samples), began + sent / source.rate)
    time.sleep(_SILENT_S / 2)  # closing drops what a listener has not yet read
