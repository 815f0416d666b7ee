import functools
import http.server
import shutil
import threading

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import DATASETS, Layout, Selection, open_recordings
from capsjax.data.splits import by_repetition
from capsjax.readers.files import SourceFile
from capsjax.signal import onsets

RATE = 200.0
SEEDS = range(40)


def recording(rng, *bursts, rate=RATE, seconds=5.0, ramp=0.1):
    """Noise that each burst of (start, stop, gain) amplifies, on some channels more than others."""
    time = np.arange(round(seconds * rate))[:, None] / rate
    pattern = rng.permutation(np.linspace(0.3, 1, 8))
    amplitude = np.ones((len(time), 8))
    for start, stop, gain in bursts:
        drive = np.clip((time - start) / ramp, 0, 1) * (time < stop)
        amplitude += (gain - 1) * drive * pattern
    return (amplitude * rng.uniform(0.5, 2, 8) * rng.normal(size=amplitude.shape)).astype("f4")


def find(signal, rate=RATE):
    span = onsets.find_movement(signal, rate)
    return span and (span[0] / rate, span[1] / rate)


def write(path, signal):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, signal, delimiter=",")
    return signal


def read(name, path):
    return open_recordings(Selection(name, str(path), cache=str(path / ".cache"))).read(1)


@pytest.mark.parametrize("rate", [200.0, 1000.0])
@pytest.mark.parametrize(("gain", "tolerance"), [(2, 0.25), (4, 0.1), (10, 0.06), (100, 0.06)])
def test_known_onsets_and_ends_are_found(gain, tolerance, rate):
    for rng in map(np.random.default_rng, SEEDS):
        start = rng.uniform(0.5, 3)
        stop = min(5, start + rng.uniform(1.2, 3))
        signal = recording(rng, (start, stop, gain), rate=rate)
        assert find(signal, rate) == pytest.approx((start, stop), abs=tolerance)


def test_units_offsets_and_the_order_of_channels_change_nothing():
    for rng in map(np.random.default_rng, SEEDS):
        signal = recording(rng, (rng.uniform(1, 2), 4, 5))
        changed = (signal + rng.uniform(-500, 500, 8)) * 10 ** rng.uniform(-7, 4, 8)
        assert find(rng.permutation(changed, axis=1)) == find(signal)


@pytest.mark.parametrize("strength", [0.5, 1, 3])
def test_twitches_before_and_after_are_left_out(strength):
    for rng in map(np.random.default_rng, SEEDS):
        start, length = rng.uniform(1.5, 2), rng.uniform(0.05, 0.2)
        early = start - length - rng.uniform(0.45, 1)
        twitches = [(at, at + length, 6 * strength) for at in (early, 4.6)]
        signal = recording(rng, (start, 4, 6), *twitches, ramp=0.02)
        assert find(signal) == pytest.approx((start, 4), abs=0.1)


def test_a_lull_and_a_slow_rise_belong_to_the_movement():
    for rng in map(np.random.default_rng, SEEDS):
        assert find(recording(rng, (1, 2, 6), (2.2, 4, 6))) == pytest.approx((1, 4), abs=0.1)
        assert find(recording(rng, (1, 4, 10), ramp=0.8)) == pytest.approx((1.1, 4), abs=0.12)


def test_a_recording_may_start_active():
    for rng in map(np.random.default_rng, SEEDS):
        start, stop = find(recording(rng, (-1, 3, 5)))
        assert start == 0 and stop == pytest.approx(3, abs=0.1)


def test_bad_channels_and_a_silent_rest_do_not_hide_the_movement():
    for rng in map(np.random.default_rng, SEEDS):
        signal = recording(rng, (1.5, 4, 8))
        assert find(np.round(signal / 12)) == pytest.approx((1.5, 4), abs=0.15)
        signal[:, 0], signal[:, 1], signal[50, 2] = 3, rng.normal(0, 100, 1000), np.nan
        assert find(signal) == pytest.approx((1.5, 4), abs=0.1)


def test_steady_flat_and_tiny_signals_have_no_movement():
    for rng in map(np.random.default_rng, SEEDS):
        assert find(recording(rng)) is None
        assert find(recording(rng, (-1, 6, 10))) is None
    for samples in (0, 1, 100, 1000):
        assert find(np.ones((samples, 8))) is None


def test_myo25_cuts_each_file_and_counts_those_without_an_onset(tmp_path, caplog):
    rng = np.random.default_rng(0)
    cases = {  # the file's signal, and the seconds that should be kept
        1: (recording(rng, (0.5, 2, 8)), (1.5, 4)),  # rest, whatever it holds
        2: (recording(rng, (1, 4.2, 8)), (1, 4.2)),
        3: (recording(rng, (2, 2.8, 8)), (2, 3.5)),
        4: (recording(rng, (4, 5, 8)), (4, 5)),
        5: (recording(rng), (1.5, 4)),
        6: (recording(rng, seconds=2), (0.5, 2)),
        7: (recording(rng, seconds=1), (0, 1)),
    }
    for gesture, (signal, _) in cases.items():
        write(tmp_path / f"sub1/M{gesture}T1.csv", signal)
    segments = read("myo25", tmp_path)
    assert [segment.gesture for segment in segments] == list(cases)
    for segment, (signal, span) in zip(segments, cases.values(), strict=True):
        start = np.flatnonzero((signal == segment.signal[0]).all(axis=1))[0]
        stop = start + len(segment.signal)
        np.testing.assert_array_equal(segment.signal, signal[start:stop])
        assert (start / RATE, stop / RATE) == pytest.approx(span, abs=0.06)
        assert stop - start >= 300 or stop == len(signal)
        assert segment.layout == Layout.ring(8)
    (warning,) = (record for record in caplog.records if record.levelname == "WARNING")
    assert "3 file(s) show no onset, such as M5T1.csv" in warning.getMessage()


def test_the_store_key_follows_the_detector(tmp_path, monkeypatch):
    write(tmp_path / "sub1/M2T1.csv", recording(np.random.default_rng(0), (1, 4, 8)))
    for shortest_ms in (1500.0, 1500.0, 1.0):
        monkeypatch.setattr("capsjax.data.datasets.myo._SHORTEST_MS", shortest_ms)
        read("myo25", tmp_path)
    monkeypatch.setattr(onsets, "METHOD_VERSION", onsets.METHOD_VERSION + 1)
    read("myo25", tmp_path)
    assert len(list(tmp_path.glob(".cache/prepared/*/myo25_*"))) == 3


def test_a_plain_folder_keeps_its_key(tmp_path):
    file = SourceFile(tmp_path / "subject3/training/R_0_C_2.csv")
    assert DATASETS["ciil"].cache_key(file) == "((3, 'training', 2, 0), 200.0, 8)"


@pytest.mark.parametrize("days", [[1, 2, 10], [1, 9, 15, 30]])
def test_longterm_tests_on_the_later_days_in_order(tmp_path, days):
    signal = recording(np.random.default_rng(0), (0.8, 2, 8), seconds=1.5)
    for day in days:
        write(tmp_path / f"sub1/day{day}/D{day}M2T1.csv", signal)
    train, test = DATASETS["longterm"].split(read("longterm", tmp_path))
    assert [segment.session for segment in train] == ["day01"]
    assert [s.session for s, *_ in by_repetition(test)] == [f"day{day:02}" for day in days[1:]]
    np.testing.assert_array_equal(train[0].signal, signal)


@pytest.mark.parametrize("name", ["myo25", "longterm"])
def test_a_download_in_the_public_layout_gives_only_that_dataset(tmp_path, name):
    signal = recording(np.random.default_rng(0), (1, 4, 8))
    for path in ("sub1/M22T1.csv", "sub1/day1/D1M22T1.csv"):
        write(tmp_path / "site/repository-master/data" / path, signal)
    shutil.make_archive(tmp_path / "HEAD", "zip", tmp_path / "site")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/HEAD.zip"
        try:
            recordings = open_recordings(Selection(name, url=url, cache=str(tmp_path / "cache")))
        finally:
            server.shutdown()
    assert [segment.gesture for segment in recordings.read(1)] == [22]
    assert list(recordings.gestures) == list(range(1, 23))
    names = [recordings.gestures[number] for number in (1, 8, 14, 22)]
    assert names == ["rest", "close", "extension + supination", "supination + close"]


def test_a_file_with_other_columns_is_refused(tmp_path):
    write(tmp_path / "sub1/M2T1.csv", recording(np.random.default_rng(0))[:, :7])
    with pytest.raises(InputError, match="has 7 columns"):
        read("myo25", tmp_path)


def test_real_myo25(real_recordings, caplog):
    segments = open_recordings(Selection("myo25", str(real_recordings))).read(1)
    assert [len(subset) for subset in DATASETS["myo25"].split(segments)] == [66, 44]
    assert min(len(segment.signal) for segment in segments) >= 300
    assert "no onset" not in caplog.text
    # Cut at the onset, a movement is still rising in its first 50 ms.
    movements = [np.abs(segment.signal) for segment in segments if segment.gesture != 1]
    assert np.mean([signal[:10].mean() < signal[60:200].mean() for signal in movements]) > 0.95


def test_real_longterm(real_recordings):
    segments = open_recordings(Selection("longterm", str(real_recordings))).read(1)
    train, test = DATASETS["longterm"].split(segments)
    assert len(train) == 88 and len(test) == len(segments) - 88 >= 14 * 88
    assert {segment.signal.shape for segment in segments} == {(300, 8)}
