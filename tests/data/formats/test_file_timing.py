"""Rates and losses, from clocks whose true rate and lost samples are known."""

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import Reading, read_segments
from capsjax.data.files import SourceFile
from capsjax.data.formats.clocks import find_losses, read_clock
from capsjax.data.formats.electrode_names import Expected
from capsjax.data.formats.signals import read_signal
from capsjax.data.formats.table import Column


def packets(rate, size, seconds=10):
    """The time at which each sample's packet is full."""
    return (np.arange(int(rate * seconds)) // size + 1) * size / rate


def stalled(times, start=3.0, length=0.8):
    """The host takes nothing for a while, and then the backlog at ten times the pace."""
    return np.where(times > start, np.maximum(times, start + length + (times - start) / 10), times)


def ticks(times, tick):
    return np.ceil(times / tick - 1e-6) * tick


def lossy(times, size, share, random):
    return times[np.repeat(random.random(len(times) // size) > share, size)]


def jittered(times, size, random):
    return times + np.repeat(random.uniform(0, 0.002, len(times) // size), size)


CLOCKS = {
    "paired": (200, lambda r: packets(200, 2)),
    "rounded to ms": (750, lambda r: ticks(packets(750, 1), 1e-3)),
    "Windows' clock": (200, lambda r: ticks(packets(200, 2), 1 / 64)),
    "radio intervals": (200, lambda r: ticks(packets(200, 2), 7.5e-3)),
    "radio intervals, stalled": (200, lambda r: stalled(ticks(packets(200, 2), 7.5e-3))),
    "Windows' clock, stalled": (200, lambda r: ticks(stalled(packets(200, 2)), 1 / 64)),
    "stalled": (1000, lambda r: ticks(stalled(packets(1000, 10)), 1e-3)),
    "long bursts": (250, lambda r: packets(250, 125, 20) + np.arange(5000) % 125 * 1e-6),
    "stamped one by one": (200, lambda r: packets(200, 2) + np.arange(2000) % 2 * 2e-5),
    "a fifth lost": (200, lambda r: jittered(lossy(packets(200, 2), 2, 0.2, r), 2, r)),
    "a few lost": (500, lambda r: jittered(lossy(packets(500, 5), 5, 0.02, r), 5, r)),
    "lost and stalled": (200, lambda r: stalled(lossy(packets(200, 2), 2, 0.1, r), length=0.3)),
    "single samples lost": (1000, lambda r: lossy(packets(1000, 1), 1, 0.03, r)),
}


@pytest.mark.parametrize("name", CLOCKS)
@pytest.mark.parametrize("seed", range(2))
def test_a_clock_gives_the_devices_rate_and_its_losses(name, seed):
    rate, make = CLOCKS[name]
    times = make(np.random.default_rng(seed))
    clock = read_clock(Column(times, 0), 1.0, named=True)
    assert clock.rate == pytest.approx(rate, rel=0.01)
    lost, gaps = find_losses(clock.seconds, clock.rate)
    missing = 10 * rate - len(times) if "lost" in name else 0
    assert lost == pytest.approx(missing, rel=0.1) and not gaps


def write(path, times):
    emg = np.random.default_rng(0).normal(size=(len(times), 2))
    table = np.column_stack([times, emg])
    np.savetxt(path, table, "%.4f", ",", header="time (s),a,b", comments="")
    return SourceFile(path)


def test_no_segment_spans_a_long_gap(tmp_path, caplog):
    write(tmp_path / "fist.csv", np.delete(packets(200, 2), np.s_[600:700]))
    segments = read_segments(tmp_path, Reading(pattern="{gesture}.csv"))
    assert [(len(s.signal), s.rate, s.repetition) for s in segments] == [
        (600, 200, 1),
        (1300, 200, 1),
    ]
    assert "about 100 samples (5.0%) are missing" in caplog.text


def test_only_the_users_word_overrules_times_of_arrival(tmp_path):
    file = write(tmp_path / "a.csv", packets(200, 2).reshape(-1, 2)[::2].ravel())
    with pytest.raises(InputError, match=r"arrived at 100 Hz.* --rate 200"):
        read_signal(file, Reading(), Expected(rate=200))
    signal = read_signal(file, Reading(rate=200), Expected(rate=200))
    assert signal.rate == 200 and "--rate overrules" in signal.warnings[0]
