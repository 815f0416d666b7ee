"""The decoder of continuous targets, on a simulated hand."""

import io
import json
import subprocess
import sys
import tracemalloc
import uuid

import numpy as np
import onnxruntime
import pandas as pd
import pylsl
import pytest
from sklearn.metrics import r2_score

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from capsjax.training import Regression
from tests.helpers.motion import RATE, moving_hand

SIGNAL, ANGLES = moving_hand(1, 20)


def write(path, signal, angles):
    table = pd.DataFrame(signal).add_prefix("emg")
    table.assign(thumb=angles[:, 0], **{"=wrist": angles[:, 1]}).to_csv(path, index=False)
    return str(path)


def values(estimates):
    return np.stack([estimate.values for estimate in estimates])


@pytest.fixture(scope="module", autouse=True)
def briefly():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Regression, "training", Regression.training | {"steps": 60, "batch_size": 4})
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("hand")
    words = ["fit", write(root / "train.csv", *moving_hand(0, 80)), "--targets", "thumb,=wrist"]
    assert main([*words, "--rate", str(RATE), "--out", str(root / "decoder")]) == 0
    write(root / "test.csv", SIGNAL, ANGLES)
    return root


@pytest.fixture(scope="module")
def hand(folder):
    return api.load(folder / "decoder")


def test_it_follows_another_recording_and_evaluate_says_how_well(hand, folder, capsys):
    estimates = hand.predict(SIGNAL)
    assert [e.time_s for e in estimates] == pytest.approx(np.arange(0.2, 20.01, 0.05))
    expected = r2_score(ANGLES[39::10], values(estimates), multioutput="raw_values")
    assert min(expected) > 0.6
    assert main(["evaluate", str(folder / "decoder"), str(folder / "test.csv")]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), sep=r"\s+")
    assert list(printed.r2[["thumb", "=wrist"]]) == pytest.approx(expected, abs=1e-3)


def test_envelopes_with_unknown_targets_get_a_held_out_score_and_survive_saving(tmp_path):
    signal, angles = moving_hand(0, 80)
    smoothed = pd.DataFrame(abs(signal)).rolling(20, min_periods=1).mean().to_numpy()
    angles[::3, 0] = np.nan
    hand = api.fit_targets([smoothed], [angles], RATE)
    assert hand.envelope and hand.held_out.r2 > 0.5
    assert f"R2 {hand.held_out.r2:.3f}" in str(hand.held_out)
    hand.save(tmp_path)
    both = [values(each.predict(smoothed[:400])) for each in (hand, api.load(tmp_path))]
    assert np.isfinite(both).all() and np.array_equal(*both)
    for wrong in (1000 * smoothed, smoothed * [1, 0, 1, 1]):
        assert np.isnan(values(hand.predict(wrong[:400]))).all()


def test_a_stream_gives_the_same_for_any_chunks_and_never_looks_ahead(hand):
    def streamed(cuts):
        stream = hand.stream()
        return values([e for chunk in np.split(SIGNAL[:900], cuts) for e in stream.push(chunk)])

    whole = streamed([])
    for seed in range(3):
        np.testing.assert_array_equal(
            streamed(np.sort(np.random.default_rng(seed).choice(900, 60))), whole
        )
    np.testing.assert_allclose(values(hand.predict(SIGNAL))[: len(whole)], whole, atol=1e-2)


def test_a_streams_memory_stays_flat(hand):
    stream, held = hand.stream(), []
    stream.push(SIGNAL)
    tracemalloc.start()
    for _ in range(3):
        stream.push(SIGNAL[:400])
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[2] - held[1] < SIGNAL[:400].nbytes / 2


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ([1, 1, 0, 1], "channel 3 is dead"),
        ([1, np.nan, 1, 1], "channel 2 is dead"),
        ([1, 1, 1, 500], "channel 4 is too loud"),
        (1000, "far above"),
        (1e30, "far above"),
        (0.001, "far below"),
    ],
)
def test_a_fault_is_named_gives_no_value_and_starts_the_state_afresh(hand, factors, cause, caplog):
    signal = SIGNAL[:1200].copy()
    signal[400:800] *= np.float32(factors)
    found = values(hand.predict(signal))
    assert cause in caplog.text and np.isnan(found[40:77]).all() and np.isfinite(found[:37]).all()
    resumed = np.flatnonzero(np.isnan(found[:, 0]))[-1] + 1
    np.testing.assert_allclose(
        found[resumed:], values(hand.predict(signal[10 * resumed :])), atol=1e-2
    )


def test_the_commands_give_what_python_does(hand, folder, capsys, monkeypatch):
    path, expected = str(folder / "decoder"), values(hand.predict(SIGNAL))
    lines = io.BytesIO((folder / "test.csv").read_bytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(lines)))
    for words in (["predict", path, str(folder / "test.csv")], ["stream", path]):
        assert main(words) == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(table[["thumb", "'=wrist"]], expected, atol=1e-2)


def test_over_lsl_each_target_is_a_channel_and_a_silence_starts_the_state_afresh(hand, folder):
    name, expected = uuid.uuid4().hex, values(hand.predict(SIGNAL[:60]))
    device = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EMG", 4, RATE, "float32", name))
    command = [sys.executable, "-c", "from capsjax.cli import main; main()", "stream"]
    command += [folder / "decoder", f"--from=lsl:{name}", f"--to=lsl:{name}-out"]
    with subprocess.Popen(command) as process:
        try:
            inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-out", timeout=90)[0])
            inlet.open_stream(30)
            assert device.wait_for_consumers(60)
            assert inlet.info().get_channel_labels() == ["thumb", "=wrist"]
            began = pylsl.local_clock()
            for turn in (1, 2):  # the stamps run on without a gap
                device.push_chunk(SIGNAL[:60], began + turn * 60 / RATE)
                *found, silent = (inlet.pull_sample(30)[0] for _ in range(len(expected) + 1))
                np.testing.assert_allclose(found, expected, atol=1e-2)
                assert np.isnan(silent).all()
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("adapt decoder test.csv --out new", "cannot adapt"),
        ("calibrate decoder test.csv --targets thumb,=wrist --out new", "cannot be calibrated"),
        ("predict decoder test.csv --steady", "--steady does not apply to a decoder of targets"),
        ("export decoder --onnx a.onnx --effort", "--effort does not apply"),
        ("evaluate decoder test.csv --targets thumb", "--targets must name 2"),
        ("fit test.csv --targets thumb --events --out new", "--events does not apply"),
    ],
)
def test_what_does_not_apply_says_so(folder, words, cause, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    assert main(words.split()) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("signal", "targets", "cause"),
    [
        (SIGNAL, ANGLES[:-1], "a row for each of the 4000 samples"),
        (SIGNAL, ANGLES * [1, np.nan], "target 2 is NaN throughout"),
        (SIGNAL, ANGLES * np.inf, "nothing infinite"),
        (SIGNAL[:99], ANGLES[:99], "must last 5 s or more"),
        (0 * SIGNAL, ANGLES, "Every channel is flat"),
    ],
)
def test_bad_arrays_are_refused(signal, targets, cause):
    with pytest.raises(InputError, match=cause):
        api.fit_targets([signal], [targets], RATE)


@pytest.mark.parametrize(
    "edit", [{"hop": 0}, {"kind": "x"}, {"names": ["a"]}, {"model": {"units": 3}}]
)
def test_an_edited_decoder_is_called_damaged(hand, edit, tmp_path):
    hand.save(tmp_path)
    file = tmp_path / "decoder.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | edit))
    with pytest.raises(InputError, match="is damaged"):
        api.load(tmp_path)


def test_onnx_takes_and_returns_the_state(hand, tmp_path):
    hand.export_onnx(tmp_path / "hand.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "hand.onnx")
    state = np.zeros((1, *session.get_inputs()[1].shape[1:]), np.float32)
    for hop, estimate in enumerate(hand.predict(SIGNAL[:600])):
        inputs = {"windows": SIGNAL[None, 10 * hop :][:, :40], "state": state}
        found, state = session.run(["values", "next_state"], inputs)
        np.testing.assert_allclose(found[0], estimate.values, atol=0.05)
