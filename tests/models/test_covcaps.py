from unittest import mock

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from sklearn.covariance import shrunk_covariance

from capsjax import ops
from capsjax.models import build_model
from capsjax.ops.covariance import (
    band_covariances,
    fit_whitener,
    reordered,
    tangent,
    upper_triangle,
)
from capsjax.ops.discriminant import class_statistics, discriminant, low_rank, shrunk, woodbury
from capsjax.signal.time_features import hudgins
from capsjax.training import Cohort, Member, Recipe, Windows


def labelled(seed, channels=4, classes=3, each=40, window=20):
    random = np.random.default_rng(seed)
    labels = np.repeat(np.arange(classes), each)
    gains = 1 + 3 * (np.arange(channels) % classes == labels[:, None])
    signal = random.normal(size=(len(labels), window, channels)) * gains[:, None]
    return Windows.of(signal.reshape(-1, channels), np.arange(len(labels)) * window, labels)


@pytest.mark.parametrize("samples", [40, 41])
def test_band_covariances_equal_scipys_cross_spectrum(samples):
    x = np.random.default_rng(0).normal(size=(samples, 3)).astype("f") + 5
    f, density = scipy.signal.csd(x.T[:, None], x.T[None], 2, "boxcar", samples, scaling="spectrum")
    expected = [density[..., (f >= a) & (f < b)].sum(-1) for a, b in [(0.11, 0.42), (0.42, 0.9)]]
    found = band_covariances(jax.numpy.asarray(x), 1000, [0.11, 0.42, 0.9], 0.1)
    np.testing.assert_allclose(
        found, np.array([sum(expected), *expected]) * (1 - 0.1 * (1 - np.eye(3))), atol=1e-5
    )


@pytest.mark.parametrize("lag", [0, 1j])
def test_tangent_vectors_equal_scipys_logarithm_in_any_units(lag):
    x = np.random.default_rng(0).normal(size=(9, 30, 4)) @ np.triu(np.ones((4, 4)))
    x = x + lag * np.roll(x, (1, 1), (1, 2))
    covariances = jax.numpy.asarray(x.conj().mT @ x)
    whitener = fit_whitener(covariances, 1e-3)
    vectors = upper_triangle(tangent(covariances, whitener[None], 3e-3))
    for vector, covariance in zip(vectors, covariances, strict=True):
        expected = scipy.linalg.logm(
            np.complex128(whitener @ covariance @ whitener.conj().T) + 0.003 * np.eye(4)
        )
        np.testing.assert_allclose(vector[0], expected[0, 0].real, atol=1e-4)
        np.testing.assert_allclose(np.linalg.norm(vector), np.linalg.norm(expected), rtol=1e-4)
    assert np.abs(vectors.mean(axis=0)).max() < 0.1
    volts = 1e-12 * covariances
    in_volts = tangent(volts, fit_whitener(volts, 1e-3)[None], 3e-3)
    np.testing.assert_allclose(upper_triangle(in_volts), vectors, atol=1e-3)


def test_the_discriminant_ranks_by_mahalanobis_distance():
    random = np.random.default_rng(0)
    labels = np.arange(90) % 3
    x = random.normal(size=(90, 4)) @ random.normal(size=(4, 4)) + labels[:, None]
    means, within = class_statistics(x, labels, 4)
    weights, bias = discriminant(means, within, labels)
    pooled = np.mean([np.cov(x[labels == k].T, bias=True) for k in range(3)], axis=0)
    centres = [x[labels == k].mean(axis=0) for k in range(3)]
    distances = np.array([[(p - c) @ np.linalg.solve(pooled, p - c) for c in centres] for p in x])
    scores = x @ weights + bias
    np.testing.assert_allclose(np.diff(scores[:, :3]), -np.diff(distances) / 2, atol=1e-6)
    assert scores.argmax(axis=1).max() == 2  # never the class without examples


def test_shrinkage_and_low_rank_against_scikit_learn_and_a_plain_inverse():
    within = np.cov(np.random.default_rng(0).normal(size=(6, 30)))
    np.testing.assert_allclose(shrunk(within, 0.3), shrunk_covariance(within, 0.3), atol=1e-8)
    factors, residual = low_rank(within, 2)
    kept, variances = factors.T @ factors + residual * np.eye(6), np.linalg.eigvalsh(within)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(kept), [variances[:4].mean()] * 4 + [*variances[4:]]
    )
    directions = woodbury(factors, residual)
    np.testing.assert_allclose(
        (np.eye(6) - directions.T @ directions) / residual, np.linalg.inv(kept)
    )


@pytest.mark.parametrize("failure", [None, np.linalg.LinAlgError, [(np.ones(1), np.eye(6, 1))]])
def test_a_large_covariance_has_the_same_low_rank_form(failure, monkeypatch):
    if failure:
        monkeypatch.setattr(scipy.linalg, "eigh", mock.Mock(side_effect=failure))
    within = np.cov(np.random.default_rng(0).normal(size=(6, 30)))
    factors, residual = low_rank(within, 2)
    monkeypatch.setattr("capsjax.ops.discriminant._LARGE", 0)
    found, found_residual = low_rank(within, 2)
    np.testing.assert_allclose(found.T @ found, factors.T @ factors, atol=1e-5)
    assert found_residual == pytest.approx(residual, rel=1e-5)


def test_hudgins_features_by_hand():
    x = jax.numpy.array([1.0, -2, 3, 4, -6])[None, :, None]
    np.testing.assert_allclose(hudgins(x)[0, :, 0], [16 / 5, 3 / 4, 2 / 3, 19 / 4], rtol=1e-6)


@pytest.mark.parametrize("name", ["covcaps", "lda_cov", "lda_td"])
def test_the_trainers_scores_are_the_models_on_raw_windows(name, tmp_path):
    model, test = build_model(name, 3), labelled(1)
    member = Member("a", 1, labelled(0), 60, 1e-2, test=test)
    (outcome,) = Cohort(Recipe(model, 20), folder=tmp_path).train([member])
    assert np.mean(outcome.scores.argmax(axis=1) == test.labels) > 0.95
    scores, inner = jax.jit(model.apply)(outcome.variables, test.signal.reshape(-1, 20, 4))
    np.testing.assert_allclose(scores, outcome.scores, rtol=1e-3, atol=1e-3)
    if name == "covcaps":  # the capsules have learnt, and do not just ride on the LDA
        assert np.mean(ops.length(inner["capsules"]).argmax(axis=1) == test.labels) > 0.9
    (resumed,) = Cohort(Recipe(model, 20), folder=tmp_path).train([member])
    np.testing.assert_array_equal(resumed.scores, outcome.scores)


@pytest.mark.parametrize("name", ["covcaps", "lda_cov", "lda_td"])
def test_features_are_the_same_in_numpy_and_in_jax(name):
    model, windows = build_model(name, 3), labelled(0).signal.reshape(-1, 20, 4)
    windows[..., 1] = 0

    def features(windows):
        return model.encode(model.fit_encoder(windows), windows)

    on_host = features(windows)
    assert isinstance(on_host, np.ndarray) and on_host.dtype == np.float32
    np.testing.assert_allclose(on_host, jax.jit(features)(windows), atol=2e-2)


def test_a_second_cohort_of_covcaps_compiles_nothing(caplog):
    def train(seed):
        member = Member("a", 1, labelled(seed), 5, seed=seed, test=labelled(2))
        return list(Cohort(Recipe(build_model("covcaps", 3), 20)).train([member]))

    train(0)
    with jax.log_compiles():
        train(1)
    assert "Compiling" not in caplog.text


def test_nan_in_one_member_spoils_no_other():
    spoilt = labelled(0)
    spoilt.signal[5, 0] = np.nan
    members = [Member("a", 1, spoilt, 1), Member("b", 2, labelled(0), 1)]
    outcomes = Cohort(Recipe(build_model("lda_cov", 3), 20)).train(members)
    assert [outcome.diverged for outcome in outcomes] == [True, False]


def test_size_grows_linearly_with_the_channels():
    def size(channels):
        silence = jax.ShapeDtypeStruct((1, 400, channels), "float32")
        shapes = jax.eval_shape(build_model("covcaps", 8).init, jax.random.key(0), silence)
        return sum(leaf.size for leaf in jax.tree.leaves(shapes))

    assert size(128) <= 8 * size(16) < 1e7


@pytest.mark.parametrize("dtype", [float, complex])
def test_reordering_features_is_reordering_the_matrices_channels(dtype):
    random = np.random.default_rng(0)
    roots = random.normal(size=(3, 6, 6, 2)) @ [1, 1j if dtype is complex else 0]
    matrices, order = roots @ roots.conj().mT, random.permutation(6)
    np.testing.assert_allclose(
        reordered(upper_triangle(matrices), order),
        upper_triangle(matrices[:, order][:, :, order]),
    )
