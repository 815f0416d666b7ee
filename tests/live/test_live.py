"""Live sources and sinks, on loopback (see lsl_api.cfg) and on a pseudo-terminal."""

import contextlib
import os
import subprocess
import sys
import threading
import types
import uuid

import numpy as np
import pylsl
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.data import DATASETS, Reading, Selection, open_recordings
from capsjax.live import ports
from capsjax.live import source as pace
from capsjax.live.addresses import open_source
from capsjax.readers.electrode_names import Expected
from tests.helpers.armband import MUSCLES, RATE, record

SIGNAL = np.concatenate([record(gesture, 0, 1) for gesture in MUSCLES])


def unique():
    return f"test's {uuid.uuid4().hex[:8]}"


def outlet(name, labels="abc", rate=RATE, source_id="", unit=""):
    info = pylsl.StreamInfo(name, "EMG", len(labels), rate, "float32", source_id or name)
    if unit:
        info.set_channel_units(unit)
    info.set_channel_labels(list(labels))
    return pylsl.StreamOutlet(info)


def take(chunks, count):
    taken = []
    while sum(len(chunk.samples) for chunk in taken) < count:
        taken.append(next(chunks))
    gaps = np.cumsum([0, *(len(chunk.samples) for chunk in taken)])[:-1]
    after = [int(row) for row, chunk in zip(gaps, taken, strict=True) if chunk.after_gap]
    return np.vstack([chunk.samples for chunk in taken]), after


@pytest.mark.parametrize(
    ("expected", "message"),
    [(Expected(3, 1000), "runs at 200 Hz, but 1000"), (Expected(8, RATE), "3 channels where 8")],
)
def test_an_lsl_stream_must_suit_the_decoder(expected, message):
    _sender = outlet(name := unique())
    with pytest.raises(InputError, match=message):
        open_source(f"lsl:{name}", Reading(), expected, ())


def test_an_lsl_stream_is_read_by_name_and_picked_up_after_a_dropout(caplog):
    sender = outlet(name := unique(), ["b", "AccX", "a"])
    chunks = iter(open_source(f"lsl:{name}", Reading(), Expected(2, RATE, ("a", "b")), ()))
    now = pylsl.local_clock()
    sender.push_chunk(SIGNAL[:20, :3].copy(), now)
    sender.push_chunk(SIGNAL[20:40, :3].copy(), now + 1)
    samples, gaps = take(chunks, 40)
    np.testing.assert_array_equal(samples, SIGNAL[:40, [2, 0]])
    assert gaps == [0, 20] and "skips 0.9 s" in caplog.text
    del sender
    sender = outlet(name, "ab")
    push = lambda: sender.wait_for_consumers(30) and sender.push_chunk(SIGNAL[:9, :2].copy())  # noqa: E731
    threading.Thread(target=push, daemon=True).start()
    samples, gaps = take(chunks, 9)
    np.testing.assert_array_equal(samples, SIGNAL[:9, :2])
    assert gaps == [0] and "has dropped out" in caplog.text


def send_once_heard(sender, value):
    push = lambda: sender.wait_for_consumers(10) and sender.push_sample([value] * 3)  # noqa: E731
    threading.Thread(target=push, daemon=True).start()


def test_after_a_dropout_only_the_same_device_is_taken_and_in_the_same_units(caplog):
    right = outlet(name := unique(), source_id="right", unit="mV")
    source = open_source(f"lsl:{name}", Reading(), Expected(3, units=("uV",) * 3), ())
    del right
    right, left = (outlet(name, source_id=side, unit="mV") for side in ("right", "left"))
    send_once_heard(right, 1.0)
    send_once_heard(left, 2.0)
    np.testing.assert_allclose(next(iter(source)).samples, [[1000] * 3])
    assert "source_id 'left' in place of source_id 'right'" in caplog.text


def test_several_streams_of_one_name_get_a_warning_and_a_source_id_chooses(caplog):
    name, right, left = unique(), unique(), unique()
    _senders = outlet(name, "ab", source_id=right), outlet(name, "abc", source_id=left)
    assert open_source(f"lsl:{right}", Reading(), Expected(), ()).layout.channels == 2
    assert not caplog.messages
    assert open_source(f"lsl:{name}", Reading(), Expected(), ()).layout.channels == 3
    assert f"one with source_id '{left}', and not source_id '{right}'" in caplog.text


def test_a_windows_port_has_a_large_buffer_after_each_opening(monkeypatch):
    class Port(contextlib.nullcontext):
        name, is_open, in_waiting, size, reads = "COM3", True, 0, 4096, 0

        def set_buffer_size(self, rx_size, tx_size):
            self.size = rx_size

        def open(self):
            self.is_open, self.size = True, 4096

        def close(self):
            self.is_open = False

        def read(self, _):
            self.reads += 1
            if self.reads == 2:
                raise OSError("unplugged")
            return b"%d" % self.size

    monkeypatch.setattr("serial.Serial", lambda *_, **__: Port())
    monkeypatch.setattr(ports, "time", types.SimpleNamespace(monotonic=float, sleep=float))
    pieces = ports.serial_pieces("COM3@921600")
    assert min(int(next(pieces)), int(next(pieces))) > 5 * 92160  # five seconds


def test_a_reader_catches_up_or_else_skips_ahead(caplog, monkeypatch):
    clock = iter([0, 1, 2, 3, 4, 9])
    monkeypatch.setattr(pace, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    backlog = pace.Backlog()
    with caplog.at_level("INFO"):
        assert [backlog.too_old(s) for s in (2, 1, 0, 1, 6)] == [False] * 4 + [True]
    assert [message.split()[0] for message in caplog.messages] == ["Fell", "Caught", "Fell", "Fell"]


def test_a_serial_port_is_parsed_as_stdin_is_and_survives_being_unplugged(tmp_path, caplog):
    tty = pytest.importorskip("tty")  # Windows has no pseudo-terminals

    def plug_in():
        device, port = os.openpty()
        tty.setraw(port)
        (tmp_path / "port").unlink(missing_ok=True)
        (tmp_path / "port").symlink_to(os.ttyname(port))
        return device, port

    ends, values = plug_in(), [100 + 7 * n % 20 for n in range(20)]
    source = open_source(f"serial:{tmp_path}/port@115200", Reading(rate=RATE), Expected(2), ())
    chunks, lines = iter(source), b"".join(b"a:%d,b:%d\r\n" % (n, -n) for n in values)
    os.write(ends[0], b"\xff\0Board v2.1 ready\r\n" + lines + b"a:1")
    assert take(chunks, 20)[0].tolist() == [[n, -n] for n in values]
    assert source.layout.names == ("a", "b")
    old, ends, done = ends, plug_in(), threading.Event()
    for end in old:
        os.close(end)

    def send():
        while not done.wait(0.05):
            os.write(ends[0], b"a:777,b:888\r\n")

    (sender := threading.Thread(target=send)).start()
    samples, gaps = take(chunks, 1)
    done.set()
    sender.join()
    assert samples[0].tolist() == [777, 888] and gaps == [0]
    assert "has dropped out" in caplog.text


@pytest.mark.parametrize("address", ["usb", "lsl:", "serial:COM3", "serial:/nowhere@9600"])
def test_a_bad_address_gets_one_sentence(address):
    with pytest.raises(InputError, match=r"no source|PORT@BAUD|cannot be opened"):
        open_source(address, Reading(), Expected(), ())


@contextlib.contextmanager
def running(*words):
    """A command that never skips ahead, so that a busy machine only makes it late."""
    patient = "import capsjax.live.source as source; source._PATIENCE_S = float('inf')"
    code = f"{patient}; import sys, capsjax.cli; sys.exit(capsjax.cli.main())"
    with subprocess.Popen([sys.executable, "-c", code, *map(str, words)]) as process:
        try:
            yield process
        finally:
            process.kill()


def finishes(*words):
    with running(*words) as process:
        return process.wait(200) == 0


def decisions_over_lsl(decoder, signal, rate, within_s=2e-3):
    """Sends a signal through `capsjax stream`, and returns each decision and its last sample."""
    labels = [f"ch{channel}" for channel in range(signal.shape[1])]
    sender, target = outlet(name := unique(), labels, rate), uuid.uuid4().hex
    with running("stream", decoder, "--from", f"lsl:{name}", "--to", f"lsl:{target}"):
        (found,) = pylsl.resolve_byprop("name", target, timeout=100)
        (inlet := pylsl.StreamInlet(found)).open_stream(30)
        assert found.type() == "Markers" and sender.wait_for_consumers(100)
        began = pylsl.local_clock()
        sender.push_chunk(signal, began + len(signal) / rate)  # at once, so that it has no pause
        # A busy machine may pause the reader, which gives an empty decision.
        named = (
            marker for marker in iter(lambda: inlet.pull_sample(99), (None, None)) if marker[0][0]
        )
        markers = [next(named) for d in api.load(decoder).predict(signal) if d.gesture is not None]
    return [(name, pytest.approx(stamp - began, abs=within_s)) for (name,), stamp in markers]


@pytest.mark.slow
def test_from_a_replayed_stream_to_lsl_decisions_in_separate_processes(tmp_path):
    # Each gesture lasts as long as `record` gives one repetition, after its 2 s check.
    order = ["fist", "open"] * 3
    played = np.vstack([record("rest", 0), *(record(g, n, 1.2) for n, g in enumerate(order))])
    np.save(tmp_path / "played.npy", played)
    timing = ("--rest-s=0.1", "--reaction-s=0.1", "--hold-s=1", "--repetitions=2")
    with running("replay", tmp_path / "played.npy", "--rate=200", "--to", f"lsl:{(n := unique())}"):
        words = ("--from", f"lsl:{n}", "--gestures=fist,open", "--out", tmp_path / "takes")
        assert finishes("record", *words, *timing)
    saved = np.loadtxt(
        tmp_path / "takes/fist_1.csv", "f", delimiter=",", skiprows=2, usecols=range(8)
    )
    np.testing.assert_array_equal(saved, played[440:640])
    assert finishes("fit", tmp_path / "takes", "--out", tmp_path / "decoder")
    signal = np.vstack([record("open", 9, 1), record("fist", 9, 1)])
    expected = [(d.gesture, d.time_s) for d in api.load(tmp_path / "decoder").predict(signal)]
    assert (expected[0][0], expected[-1][0]) == ("open", "fist")
    assert decisions_over_lsl(tmp_path / "decoder", signal, RATE) == expected


@pytest.mark.slow
def test_on_real_signal_the_decisions_are_predicts(real_recordings, tmp_path):
    segments = open_recordings(Selection("3dc", str(real_recordings), (1,))).read(1)
    train, test = DATASETS["3dc"].split(segments)
    decoder = api.fit([s.signal for s in train], [s.gesture for s in train], 1000)
    decoder.save(tmp_path)
    signal = np.vstack([segment.signal[1000:2000] for segment in test])
    expected = [(str(d.gesture), d.time_s) for d in decoder.predict(signal)]
    # Load disturbs LSL's estimate of the clocks' offset, so a stamp need only name its window.
    assert decisions_over_lsl(tmp_path, signal, 1000, within_s=0.02) == expected
