"""A decoder for sensors that give envelopes, in which each grip is a steady pattern of levels."""

import numpy as np
import onnxruntime
import pytest
from scipy.ndimage import gaussian_filter1d

from capsjax import decoder

GRIPS = {"rest": (0.1, 0.1, 0.1), "power": (1.0, 0.8, 0.2), "pinch": (0.3, 0.9, 0.7)}


def held(grip, seed, gain=1.0):
    noise = np.random.default_rng(seed).normal(size=(400, 3))
    return np.float32(
        gain * np.array(GRIPS[grip]) * (1 + 0.2 * gaussian_filter1d(noise, 5, axis=0))
    )


@pytest.fixture(scope="module")
def fitted():
    grips = [*GRIPS] * 2
    return decoder.fit([held(grip, n) for n, grip in enumerate(grips)], grips, 200.0)


def test_it_reads_their_levels_once_saved_and_in_onnx(fitted, tmp_path):
    fitted.save(tmp_path / "d")
    fitted.export_onnx(tmp_path / "d.onnx")
    loaded, session = (
        decoder.load(tmp_path / "d"),
        onnxruntime.InferenceSession(tmp_path / "d.onnx"),
    )
    for grip in GRIPS:
        decisions = loaded.predict(signal := held(grip, 10))
        assert {decision.gesture for decision in decisions} == {grip}
        (probabilities,) = session.run(None, {"windows": signal[None, :40]})
        assert probabilities.max() == pytest.approx(decisions[0].confidence, abs=1e-4)


def test_adapt_says_that_it_cannot_and_calibrate_keeps_the_other_grips_levels(fitted):
    same, report = fitted.adapt(*(held(grip, 11) for grip in GRIPS))
    assert same is fitted and "envelopes" in report.message
    tuned = fitted.calibrate([held("power", 12, gain=1.3)], ["power"])
    assert [tuned.predict(held(grip, 13))[0].gesture for grip in GRIPS] == [*GRIPS]
