"""Every feature set against NumPy or SciPy, one window and one channel at a time."""

import dataclasses
import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats
from scipy.spatial.distance import cdist, pdist

from capsjax.models import build_model
from capsjax.signal import FEATURES, extract_features, fit_features, maps, time_features
from capsjax.signal.features import Feature, in_range, unfitted_features
from capsjax.training.step import score

RATE = 200.0
WHOLE = [name for name, feature in FEATURES.items() if feature.pieces]


def recording(seed=0, shape=(48, 40, 3)):
    rng = np.random.default_rng(seed)
    return np.float32(rng.normal(size=shape) * rng.lognormal(0, 0.5, (shape[0], 1, shape[2])) + 0.3)


def features(name, windows, lengths=None):
    fitted = fit_features(name, windows, RATE, lengths)
    return fitted, np.asarray(extract_features(name, fitted, windows, RATE, lengths))


def rms(x):
    return np.sqrt(np.mean(x**2, axis=0))


def hudgins(x):
    d = np.diff(x)
    crossings, turns = np.mean(x[1:] * x[:-1] < 0), np.mean(d[1:] * d[:-1] <= 0)
    return [np.abs(x).mean(), crossings, turns, np.abs(d).mean()]


def fourier(x):
    magnitudes, hz = np.abs(np.fft.rfft(x)) / len(x) ** 0.5, np.fft.rfftfreq(len(x), 1 / RATE)
    return np.bincount(np.digitize(hz, [0, 10, 20, 40, 60], right=True), magnitudes)


def fourteen(x):
    hz, power = scipy.signal.periodogram(x, RATE, detrend=False, return_onesided=False)
    hz, power = np.abs(hz[: len(x) // 2 + 1]), power[: len(x) // 2 + 1]
    mean, d = np.average(hz, weights=power), np.diff(x)
    median = np.quantile(hz, 0.5, weights=power, method="inverted_cdf")
    spread = np.average((hz - mean) ** 2, weights=power) ** 0.5
    log_detector = scipy.stats.gmean(np.abs(x) + 1e-6)
    in_time = [*hudgins(x), rms(x), x.var(), rms(d), log_detector, np.mean(np.abs(d) > 0.1)]
    return [*in_time, mean, median, hz[power.argmax()], spread, np.sqrt(RATE * power).mean()]


def ls4(x):
    steps, root = np.abs(np.diff(x)), np.abs(np.emath.sqrt(x).mean())
    return [pdist(x[:, None]).mean() / 2, np.log10(steps.sum()), root, np.mean(steps > 0.1)]


def tdpsd(x):
    def descriptors(x):
        d1, d2 = np.diff(x), np.diff(x, 2)
        roots = np.linalg.norm(x), *(np.linalg.norm(d) / len(d1) ** 0.5 for d in (d1, d2))
        m0, m2, m4 = (root**0.1 / 0.1 for root in roots)
        sparseness, ratio = m0 / abs((m0 - m2) * (m0 - m4)) ** 0.5, abs(d1).sum() / abs(d2).sum()
        return np.log(np.abs([m0, m0 - m2, m0 - m4, sparseness, m2 / (m0 * m4) ** 0.5, ratio]))

    a, b = descriptors(x), descriptors(np.log(x**2 + 1e-6))
    return -2 * a * b / (a**2 + b**2)


PLAIN = {
    "rms": lambda x: [rms(x)],
    "hist": lambda x: np.histogram(x, 6, (-3, 3))[0] / len(x),
    "multirms": lambda x: [rms(x[start : start + 30]) for start in (0, 10, 20, 30)],
    "fourier": fourier,
    "fficaps": fourteen,
    "hudgins": hudgins,
    "ls4": ls4,
    "tdpsd": tdpsd,
}


def test_every_set_has_a_reference():
    assert set(FEATURES) == {*PLAIN, "pmrms", "kmrms", "moments"}  # the last in test_signal.py


@pytest.mark.parametrize("name", PLAIN)
def test_it_equals_a_plain_version(name):
    windows = recording()
    scored = scipy.stats.zscore(np.float64(windows), axis=(0, 1))
    expected = np.apply_along_axis(PLAIN[name], 1, scored)
    np.testing.assert_allclose(features(name, windows)[1], expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("batch", "time"), [(16, 30), (19, 30), (70, 2), (70, 1), (9, 61)])
def test_hudgins_features_in_tiles_equal_numpys(batch, time, monkeypatch):
    monkeypatch.setattr(sys.modules["capsjax.signal.features"], "_TILE", 2 * time * 3)
    x = np.random.default_rng(0).normal(size=(batch, time, 3)).astype("f")
    x = scipy.stats.zscore(x, axis=(0, 1))
    steps = np.diff(x, axis=1)
    terms = (abs(x), x[:, 1:] * x[:, :-1] < 0, steps[:, 1:] * steps[:, :-1] <= 0, abs(steps))
    expected = np.stack([term.sum(axis=1) / max(term.shape[1], 1) for term in terms], axis=1)
    np.testing.assert_allclose(features("hudgins", x)[1], expected, atol=1e-4)


def test_equal_samples_count_as_a_change_of_slope_with_xlas_optimisations_on(tmp_path):
    counts = np.round(3 * recording())  # as from an 8-bit converter
    np.save(tmp_path / "counts.npy", counts)
    program = (
        "import numpy as np; from capsjax.signal import fit_features, extract_features;"
        "x = np.load('counts.npy'); fitted = fit_features('hudgins', x, 200);"
        "np.save('found.npy', extract_features('hudgins', fitted, x, 200))"
    )
    defaults = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=defaults, check=True)
    expected = np.apply_along_axis(hudgins, 1, counts)[:, 2]
    np.testing.assert_allclose(np.load(tmp_path / "found.npy")[:, 2], expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 3), (3, 33, 5), (23, 16, 7)])
def test_the_cpus_ls4_equals_the_plain_one(shape):
    windows = recording(1, shape)
    fast, plain = (jax.jit(ls4)(windows) for ls4 in (time_features.ls4, time_features.plain_ls4))
    np.testing.assert_allclose(fast, plain, atol=1e-5)


def five_pieces(windows):
    scored = scipy.stats.zscore(np.float64(windows), axis=(0, 1))
    return np.array([[rms(x[start : start + 30]) for start in range(0, 40, 8)] for x in scored])


def test_pmrms_is_the_pca_of_the_pieces_directions():
    pieces = five_pieces(recording())
    unit = (pieces / np.linalg.norm(pieces, axis=-1, keepdims=True)).reshape(-1, 3)
    left, sizes, _ = np.linalg.svd(unit - unit.mean(axis=0), full_matrices=False)
    actual = features("pmrms", recording())[1].reshape(-1, 3)
    np.testing.assert_allclose(actual * np.sign((actual * left).sum(0)), left * sizes, atol=1e-4)


def test_kmrms_sums_scaled_distances_to_centres_that_are_means():
    (fitted, actual), pieces = features("kmrms", recording()), five_pieces(recording())
    distances = np.array([cdist(of_window, fitted["basis"]) for of_window in pieces])
    expected = (distances / distances.max(axis=2, keepdims=True)).sum(axis=1)
    np.testing.assert_allclose(actual[:, 0], expected, atol=1e-4)
    means = [pieces[distances.argmin(axis=2) == centre].mean(axis=0) for centre in range(80)]
    np.testing.assert_allclose(fitted["basis"], means, atol=1e-3)


@pytest.mark.parametrize("name", WHOLE)
def test_whole_movements_ignore_their_padding(name):
    windows, lengths = recording(), np.random.default_rng(0).integers(2, 41, 48, np.int32)
    real = np.arange(40)[:, None] < lengths[:, None, None]
    values = features(name, np.where(real, windows, np.float32(0)), lengths)[1]
    np.testing.assert_allclose(features(name, windows, lengths)[1], values, atol=1e-5)
    if name == "multirms":
        samples = windows[real[..., 0]]
        for x, length, actual in zip(windows, lengths, values, strict=True):
            scored, edges = (x - samples.mean(0)) / samples.std(0), np.arange(5) * length // 4
            expected = [rms(scored[a : max(b, a + 1)]) for a, b in itertools.pairwise(edges)]
            np.testing.assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize("name", FEATURES)
def test_units_do_not_matter_and_flat_channels_are_finite(name):
    counts = np.round(20 * recording())
    counts[..., 0], counts[:3] = 7, 0  # a dead electrode, and silent windows
    (fitted, values), (_, in_volts) = (features(name, counts * unit) for unit in (1, 2.0**-21))
    assert np.isfinite(values).all()
    np.testing.assert_allclose(in_volts, values, atol=1e-4)
    scaled = np.asarray(in_range(fitted, jnp.asarray(values)))
    assert scaled.min() == 0 and scaled.max() == pytest.approx(1)
    blank = unfitted_features(name, jnp.asarray(counts), RATE)
    assert {field: v.shape for field, v in blank.items()} == {f: v.shape for f, v in fitted.items()}


@dataclasses.dataclass
class Quantile:
    """A measure that cannot be hashed, as any plain dataclass."""

    share: float

    def __call__(self, windows, rate):
        return jnp.quantile(windows, self.share, axis=1, keepdims=True)


def test_a_replaced_feature_set_is_computed_afresh(monkeypatch):
    windows = recording()
    for share in (0.0, 1.0):
        monkeypatch.setitem(FEATURES, "mine", Feature(Quantile(share)))
        fitted, values = features("mine", windows)
        expected = np.quantile((windows - fitted["mean"]) * fitted["gain"], share, axis=1)
        np.testing.assert_allclose(values[:, 0], expected, atol=1e-5)


def test_a_model_is_scored_on_the_feature_set_that_now_has_the_name(monkeypatch):
    model, windows = build_model("fcn", 2, features="mine", dense=()), recording()
    monkeypatch.setitem(FEATURES, "mine", Feature(Quantile(0.0)))
    variables = jax.jit(model.init)(jax.random.key(0), windows)
    before = score(model, variables, jnp.asarray(windows))
    monkeypatch.setitem(FEATURES, "mine", Feature(Quantile(1.0)))
    assert not np.allclose(score(model, variables, jnp.asarray(windows)), before)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="no feature set 'mav'; choose from rms"):
        fit_features("mav", recording(), RATE)
    with pytest.raises(ValueError, match="windows of one length"):
        fit_features("hist", recording(), RATE, np.full(48, 40))


@pytest.mark.parametrize(
    ("samples", "shape"), [(300, (15, 20)), (60, (6, 10)), (600, (24, 25)), (409, (17, 24))]
)
def test_a_window_folds_nearly_square_and_keeps_its_latest_samples(samples, shape):
    folded = maps.folded(jnp.arange(samples, dtype=float)[None, :, None])[0, ..., 0]
    assert folded.tolist() == np.arange(samples - np.prod(shape), samples).reshape(shape).tolist()


def test_feature_maps_and_their_range():
    values = np.random.default_rng(0).random((2, 14, 3))
    pictures = maps.feature_maps(jnp.asarray(values))
    f = np.r_[1, values[1, :, 2]]
    expected = scipy.special.expit(0.5 * np.outer(f, f) ** 0.5)
    np.testing.assert_allclose(pictures[1, ..., 2], expected, atol=1e-6)
    expected = (pictures[1] - pictures[1].min()) / np.ptp(pictures[1])
    np.testing.assert_allclose(maps.min_max(pictures)[1], expected, atol=1e-6)
