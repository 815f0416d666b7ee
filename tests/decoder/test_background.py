"""Everyday activity, which `fit` teaches a decoder to take for rest. The signals are simulated."""

import numpy as np
import onnxruntime
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from tests.helpers.armband import MUSCLES, RATE, accuracy, envelope, record

GESTURES = [*MUSCLES] * 2
TAKES = [record(gesture, seed) for seed, gesture in enumerate(GESTURES)]


def busy(seed, make=record, **how):
    """Two gestures' muscles at once, as in holding a tool. Each mix is most like some gesture."""
    pairs = (("fist", "open"), ("fist", "point"), ("open", "point"))
    return np.vstack([make(a, seed, **how) + make(b, seed, **how) for a, b in pairs])


def moving(decoder, signal):
    return np.mean([d.gesture not in ("rest", None) for d in decoder.predict(signal)])


@pytest.fixture(scope="module")
def quiet():
    return api.fit(TAKES, GESTURES, RATE, background=[busy(20), busy(21)])


def test_activity_is_taken_for_rest_and_gestures_are_not_even_with_a_dead_channel(quiet):
    assert moving(api.fit(TAKES, GESTURES, RATE, model="lda_cov"), busy(30)) > 0.8
    for live in (1, np.arange(8) != 4):
        assert moving(quiet, live * busy(30)) < 0.1
        assert accuracy(quiet, lambda signal, live=live: live * signal) > 0.9
    assert min(quiet.held_out.accuracy.values()) > 0.9


@pytest.mark.parametrize("how", ["adapt", "calibrate"])
def test_the_lesson_outlives_saving_and_a_turned_armband(quiet, how, tmp_path):
    quiet.save(tmp_path)
    loaded, turned = api.load(tmp_path), {"electrodes": np.arange(8) + 3}
    assert loaded.predict(busy(30)) == quiet.predict(busy(30))
    signals = [record(gesture, 12, **turned) for gesture in MUSCLES]
    new = loaded.adapt(*signals)[0] if how == "adapt" else loaded.calibrate(signals, [*MUSCLES])
    assert accuracy(new, **turned) > 0.9
    for live in (1, np.arange(8) != 1):
        assert moving(new, live * busy(30, **turned)) < 0.15


def test_the_onnx_file_takes_it_for_rest_too(quiet, tmp_path):
    quiet.export_onnx(tmp_path / "quiet.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "quiet.onnx")
    (probabilities,) = session.run(None, {"windows": busy(30).reshape(-1, 40, 8)})
    decided = np.array([*quiet.gestures])[probabilities.argmax(axis=1)]
    assert list(decided) == [d.gesture for d in quiet.predict(busy(30))[::4]]
    assert np.mean(decided == "rest") > 0.9


@pytest.mark.parametrize(
    ("make", "options"),
    [(envelope, {}), (record, {"any_effort": True})],
    ids=["envelope", "effort"],
)
def test_it_is_learnt_from_envelopes_and_at_any_effort(make, options):
    takes = [make(gesture, seed) for seed, gesture in enumerate(GESTURES)]
    decoder = api.fit(takes, GESTURES, RATE, background=[busy(20, make)], **options)
    assert moving(decoder, busy(30, make)) < 0.15 and moving(decoder, make("fist", 30)) > 0.9


def test_the_command_learns_it_from_single_takes(tmp_path):
    (tmp_path / "takes").mkdir()
    for gesture in MUSCLES:
        np.savetxt(tmp_path / f"takes/{gesture}.csv", record(gesture, 1), delimiter=",")
    np.savetxt(tmp_path / "walk.csv", busy(20), delimiter=",")
    command = ["fit", f"{tmp_path}/takes", "--rate=200", "--pattern={gesture}.csv"]
    assert main([*command, f"--background={tmp_path}/walk.csv", f"--out={tmp_path}/d"]) == 0
    assert moving(api.load(tmp_path / "d"), busy(30)) < 0.1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"background": [busy(20)], "rest": None}, "no gesture is rest"),
        ({"background": busy(20)}, "a list of recordings"),
        ({"background": [busy(20)[:, :4]]}, "8 channels"),
        ({"background": [1000 * busy(20)]}, "In the background.*units"),
    ],
)
def test_a_background_that_cannot_be_learnt_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        api.fit(TAKES, GESTURES, RATE, **options)
