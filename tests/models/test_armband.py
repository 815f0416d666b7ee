"""The armband network on any sensor, and the turns that it trains with."""

import jax
import numpy as np
import onnxruntime
import pytest

from capsjax.config import load_config
from capsjax.data import DATASETS, Layout, Segment, Split, dataset_from
from capsjax.decoder import load
from capsjax.models import build_model
from capsjax.signal.augmentation import nudge
from capsjax.studies import run_study
from tests.helpers.armband import MUSCLES, RATE, envelope, record


@pytest.mark.parametrize("is_envelope", [False, True])
@pytest.mark.parametrize(("channels", "rings"), [(1, 1), (2, 0), (3, 1), (4, 2), (13, 0)])
def test_it_takes_any_number_of_channels(channels, rings, is_envelope):
    model = build_model("armband_caps", 3, rate=100.0, rings=rings, envelope=is_envelope)
    key, windows = jax.random.key(0), jax.numpy.zeros((2, 20, channels))
    (scores, _), _ = jax.eval_shape(lambda: model.init_with_output(key, windows, train=True))
    assert scores.shape == (2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("signal_of", [record, envelope])
def test_it_learns_three_electrodes_and_exports(signal_of, tmp_path, monkeypatch):
    def read(subject):
        takes = [(signal_of(g, n)[:, ::3], g, n) for g in MUSCLES for n in (1, 2, 3)]
        return [Segment(x, RATE, subject, "", g, n, Layout.ring(3)) for x, g, n in takes]

    monkeypatch.setitem(DATASETS, "three", dataset_from(read, (1,), Split((1, 2), (3,))))
    fields = {"models": "armband_caps", "train_on_signal.steps": "150", "export": "true"}
    fields |= {"settings.armband_caps.filters": "8,8", "report": "false"}
    assert run_study(load_config("compare:data=three", fields), tmp_path).accuracy[0] > 0.9
    decoder, signal = load(tmp_path / "decoders/armband_caps/subject_1"), read(1)[-1].signal
    decisions = decoder.predict(signal)
    assert np.mean([decision.gesture == "point" for decision in decisions]) > 0.9
    decoder.export_onnx(tmp_path / "d.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "d.onnx")
    (probabilities,) = session.run(None, {"windows": signal[None, :40]})
    assert probabilities.max() == pytest.approx(decisions[0].confidence, abs=1e-3)


def test_a_nudge_blends_neighbours_in_a_ring_at_the_same_power():
    windows = np.broadcast_to(np.eye(10, dtype="f"), (400, 10, 10))
    nudged = np.asarray(nudge(jax.random.key(0), jax.numpy.asarray(windows), (tuple(range(8)),)))
    np.testing.assert_allclose(np.square(nudged).sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(nudged[..., 8:], windows[..., 8:])
    assert np.flatnonzero(nudged[:, :, 0].any(axis=0)).tolist() == [0, 1, 7]
    assert (nudged != windows).any(axis=(1, 2)).mean() == pytest.approx(0.3, abs=0.07)
