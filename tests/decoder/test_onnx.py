"""Exported files in ONNX Runtime, against the decoders' probabilities, on simulated signals."""

import dataclasses
import functools
import json
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
import scipy.signal
from flax import linen as nn

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from capsjax.data import Layout, Segment
from capsjax.decoder import decision, fitting
from capsjax.decoder.api import FITTABLE
from capsjax.decoder.guards.derivation import guarded
from capsjax.decoder.onnx.complex_parts import Parts, matrix_logarithm
from capsjax.decoder.state import Guards, Network
from capsjax.decoder.thresholds import Thresholds
from capsjax.models import MODELS, Classifier
from capsjax.signal import FEATURES
from capsjax.training import encoding
from capsjax.windowing import Windowing
from tests.helpers import ROOT
from tests.helpers.armband import MUSCLES, RATE, record
from tests.helpers.models import SMALL

WINDOW, HOP, FLOOR = 40, 10, 3e-3
RING = {"wrap": True, "rings": 2, "envelope_ms": 20.0, "residual": True, "time_mean": True}
TURN = np.roll(0.7 * np.eye(8) + 0.3 * np.eye(8)[::-1], 1, axis=0).astype("f")


def state_of(name, change=lambda signal: signal, **settings):
    """A decoder's state with fitted statistics and random weights, since training is slow."""
    signals = [(change(record(g, seed)), g, seed) for g in MUSCLES for seed in (1, 2)]
    layout = Layout.ring(signals[0][0].shape[1])
    segments = [Segment(signal, RATE, 1, "", g, seed, layout) for signal, g, seed in signals]
    windowing = Windowing(WINDOW, HOP, tuple(MUSCLES), rectify=False)
    network = Network({"name": name, **settings}, api.Training())
    state = fitting.new_state(segments, network, windowing, Thresholds())
    shapes = jax.eval_shape(state.model.init, jax.random.key(0), state.memory.windows[:1])
    random = np.random.default_rng(0)

    def drawn(path, leaf):
        values = random.normal(size=leaf.shape).astype("f")
        is_scale = path[-1].key in ("var", "scale", "gain", "high", "spread")
        return 1 + values**2 if is_scale else values / 3

    variables = jax.tree.map_with_path(drawn, shapes)
    if name in FITTABLE:
        variables |= encoding.fit_statistics(state.model, WINDOW, state.memory.as_windows())[0]
    return state.with_network(variables=variables)


def windows_of(change=lambda signal: signal):
    return np.stack(
        [change(record(gesture, 9))[at : at + WINDOW] for gesture in MUSCLES for at in (0, 99)]
    )


def session_of(decoder, folder):
    decoder.export_onnx(folder / "decoder.onnx", overwrite=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(folder / "decoder.onnx", options)


def run(session, windows):
    return session.run(["probabilities"], {"windows": np.asarray(windows, "f")})[0]


def assert_agrees(state, windows, folder, tolerance=1e-3):
    expected = decision.decide(state, windows, np.zeros(windows.shape[-1], bool))
    assert np.ptp(expected, axis=0).max() > 10 * tolerance  # or any constant would pass
    session = session_of(api.Decoder(state), folder)
    np.testing.assert_allclose(run(session, windows), expected, atol=tolerance)
    np.testing.assert_allclose(run(session, windows[:1]), expected[:1], atol=tolerance)


@functools.cache
def linear_state():
    state = state_of("lda_cov").with_network(temperature=100.0)
    return guarded(dataclasses.replace(state, limits=np.array(Thresholds.prominence_limits)))


WINDOW_MODELS = [name for name in MODELS if name != "cov_lstm"]  # test_targets.py exports that


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, SMALL.get(name, {})) for name in WINDOW_MODELS),
        ("dilated_eff_caps", SMALL["eff_caps"] | RING),
    ],
    ids=[*WINDOW_MODELS, "ring"],
)
def test_every_model_agrees(name, settings, tmp_path):
    state = state_of(name, lambda signal: signal[:, :6], **settings)
    windows = windows_of()[..., :6]
    # At this temperature the scores' differences between windows show in the probabilities.
    scores = fitting.scores_of(state, state.z_score(windows))
    temperature = float(np.ptp(scores, axis=1).max()) / 2
    assert_agrees(state.with_network(temperature=temperature), windows, tmp_path, 1e-4)


@pytest.mark.parametrize("features", sorted(FEATURES.keys() - {"ls4", "kmrms", "rms"}))  # in SMALL
def test_every_feature_set_agrees(features, tmp_path):
    state = state_of("fcn", features=features, dense=(16,))
    scores = fitting.scores_of(state, state.memory.windows[:3])
    assert_agrees(state.with_network(temperature=float(np.ptp(scores))), windows_of(), tmp_path)


def test_a_users_own_arithmetic_agrees(tmp_path, monkeypatch):
    class Own(Classifier):
        @nn.compact
        def __call__(self, windows, *, train=False):
            a, b = jnp.split(windows[:, 0], 2, axis=1)
            steps = [jnp.expm1(-abs(a)), jnp.log1p(abs(b)), nn.sigmoid(a), jax.lax.rsqrt(1 + b**2)]
            steps += [jnp.square(nn.tanh(a)), ((a > 0) != (b > 0)) * 1.0]
            return nn.Dense(self.classes)(jnp.stack(steps, axis=2).reshape(len(a), -1)), {}

    monkeypatch.setitem(MODELS, "own", Own)
    assert_agrees(state_of("own"), windows_of(), tmp_path, 1e-5)


def ignoring(state):
    return guarded(fitting._ignoring(state, [2]))


def never_shown(state):
    return guarded(dataclasses.replace(state, memory=state.memory.take(state.memory.labels != 1)))


def with_windowing(state, **changes):
    return dataclasses.replace(state, windowing=dataclasses.replace(state.windowing, **changes))


CASES = {
    "as fitted": lambda s: s,
    "adapted": lambda s: guarded(dataclasses.replace(s, to_training=TURN)),
    "aligned and rectified": lambda s: with_windowing(
        s.with_network(to_template=TURN), rectify=True
    ),
    "a gesture never shown": never_shown,
    "an envelope": lambda s: guarded(with_windowing(s, envelope=True)),
    "ignoring": ignoring,
    "ignoring and adapted": lambda s: ignoring(dataclasses.replace(s, to_training=TURN)),
    "ignoring and adapted, in format 1": lambda s: dataclasses.replace(
        ignoring(s), to_training=TURN, guards=Guards(), limits=None
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_whole_decision_agrees(case, tmp_path):
    state, windows = CASES[case](linear_state()), windows_of()
    api.Decoder(state).save(tmp_path / "saved")
    state = api.load(tmp_path / "saved")._state
    time = np.arange(WINDOW)[:, None] / RATE
    windows[::2, :, :2] += 20 * np.sin(2 * np.pi * 50 * time)
    windows[::3, :, 1:4] += 50 * np.sin(2 * np.pi * 3 * time)
    untaught = (windows[2:4] + windows[4:6] + windows[6:]) / 2
    windows = np.concatenate([windows, untaught, 100 * windows[-1:]])
    windows[..., state.ignored] = np.nan
    # Sway that is not removed spreads the eigenvalues further than float32 holds them well.
    assert_agrees(state, windows, tmp_path, 1e-2 if state.limits is None else 1e-3)


def test_groups_of_channels_with_a_large_offset_agree(tmp_path):
    def many(signal):
        return 3e4 + np.hstack([signal, signal[::-1], np.roll(signal, 7, axis=0)[:, :3]])

    state = state_of("covcaps", many).with_network(temperature=5.0)
    assert_agrees(guarded(state), windows_of(many), tmp_path)


@pytest.mark.parametrize("name", ["covcaps", "runs/transfer/decoders/dilated_eff_caps/subject_1"])
def test_a_decoder_of_format_1_agrees(name, tmp_path):
    with zipfile.ZipFile(ROOT / "tests/releases/6ee9601.zip") as archive:
        archive.extractall(tmp_path, [n for n in archive.namelist() if n.startswith(name)])
    state, signal = api.load(tmp_path / name)._state, np.load(tmp_path / f"{name}.npy")
    starts = np.linspace(0, len(signal) - state.window, 8).astype(int)
    assert_agrees(state, np.stack([signal[at : at + state.window] for at in starts]), tmp_path)


@pytest.mark.parametrize(("largest", "tolerance"), [(0, 1e-4), (1, 1e-4), (1e2, 2e-3), (1e4, 0.2)])
def test_the_logarithm_is_as_accurate_as_float32_can_hold_its_matrix(largest, tolerance):
    random = np.random.default_rng(0)
    vectors = np.linalg.qr(random.normal(size=(8, 10, 10, 2)) @ [1, 1j])[0]
    values = largest * np.array([0, *np.logspace(-8, 0, 9)])
    matrices, expected = (
        (vectors * w) @ vectors.conj().mT for w in (values, np.log(values + FLOOR))
    )
    real, imaginary = logarithm(matrices)
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=tolerance)


def test_the_logarithm_stays_bounded_beyond_that():
    vectors = np.random.default_rng(0).normal(size=(8, 10, 1, 2)) @ [1, 1j]
    for scale in (1e4, 1e6, 1e12):
        assert np.abs(logarithm(scale * vectors @ vectors.conj().mT)).max() < 40


@jax.jit
def logarithm(matrices):
    with jax.numpy_rank_promotion("allow"):
        return matrix_logarithm(Parts(matrices.real, matrices.imag), FLOOR)


def test_the_command_writes_the_contract_and_the_metadata_gives_predicts_decisions(tmp_path):
    layout = dataclasses.replace(Layout.ring(8), names=tuple("abcdefgh"))
    state = dataclasses.replace(linear_state(), layout=layout)
    decoder = api.Decoder(with_windowing(state, band_hz=(20.0, 450.0)))
    decoder.save(tmp_path / "decoder")
    file = tmp_path / "new/decoder.onnx"
    assert main(["export", str(tmp_path / "decoder"), "--onnx", str(file)]) == 0
    assert {node.domain for node in onnx.load(file).graph.node} == {""}
    session = onnxruntime.InferenceSession(file)
    assert [(x.name, x.type, x.shape) for x in session.get_inputs() + session.get_outputs()] == [
        ("windows", "tensor(float)", ["batch", WINDOW, 8]),
        ("probabilities", "tensor(float)", ["batch", 4]),
    ]
    meta = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert (meta["gestures"], meta["electrodes"]) == (list(MUSCLES), list("abcdefgh"))
    assert (meta["rate"], meta["window"], meta["hop"]) == (RATE, WINDOW, HOP)

    signal = np.concatenate([record(gesture, 9, 0.5) for gesture in MUSCLES]) + 500
    filtered = scipy.signal.sosfilt(meta["band_pass"], signal - signal[0], axis=0)
    windows = np.lib.stride_tricks.sliding_window_view(filtered, WINDOW, axis=0)[::HOP].mT
    found, decisions = run(session, windows), decoder.predict(signal)
    assert [meta["labels"][i] for i in found.argmax(axis=1)] == [d.gesture for d in decisions]
    np.testing.assert_allclose(found.max(axis=1), [d.confidence for d in decisions], atol=1e-3)


def test_a_sample_that_is_not_finite_spoils_its_own_window_only(tmp_path):
    windows = windows_of()
    windows[0, 3, 3], windows[1, 3, 3] = np.nan, np.inf
    found = run(session_of(api.Decoder(state_of("mlp", dense=(4,))), tmp_path), windows)
    assert np.isnan(found[:2]).all() and np.isfinite(found[2:]).all()


def test_nothing_is_replaced_unasked_or_left_half_written(tmp_path, monkeypatch):
    decoder, file = api.Decoder(state_of("mlp", dense=(4,))), tmp_path / "decoder.onnx"
    file.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        decoder.export_onnx(file)
    with pytest.raises(InputError, match="is not a file"):
        decoder.export_onnx(tmp_path, overwrite=True)

    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        decoder.export_onnx(file, overwrite=True)
    assert list(tmp_path.iterdir()) == [file] and file.read_text() == "mine"


def test_a_model_that_cannot_be_written_is_refused(tmp_path, monkeypatch):
    class Singular(Classifier):
        @nn.compact
        def __call__(self, windows, *, train=False):
            return nn.Dense(self.classes)(jnp.linalg.svdvals(windows)), {}

    monkeypatch.setitem(MODELS, "singular", Singular)
    with pytest.raises(InputError, match="'singular' uses JAX's 'svd'"):
        api.Decoder(state_of("singular")).export_onnx(tmp_path / "decoder.onnx")
    assert not list(tmp_path.iterdir())


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    for name in ("file", "graph"):
        monkeypatch.delitem(sys.modules, f"capsjax.decoder.onnx.{name}", raising=False)
    with pytest.raises(InputError, match=r"capsjax\[onnx\]"):
        api.Decoder(linear_state()).export_onnx(tmp_path / "decoder.onnx")
