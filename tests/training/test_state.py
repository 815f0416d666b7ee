"""Regression and models with state, in the one trainer."""

import dataclasses

import jax
import numpy as np
import pytest
from sklearn.metrics import r2_score

from capsjax import InputError, ops
from capsjax.analysis.metrics import regression_row
from capsjax.models import build_model
from capsjax.signal import window_starts
from capsjax.training import Cohort, Member, Recipe, Regression, Resources, Windows, step
from capsjax.training.batches import draw_batch
from tests.helpers.motion import moving_hand

WINDOW = 40
MODEL = build_model("cov_lstm", 2, rate=200.0, dense=8, units=8, postures=4)
RECIPE = Recipe(MODEL, WINDOW, 4, task=Regression(), stretch=16, augment="gain", augmented_copies=1)


def windows(seed, change=lambda targets: targets):
    signal, targets = moving_hand(seed)
    starts = window_starts(len(signal), WINDOW, 10)
    return Windows.of(signal / 10, starts, targets=change(targets[starts + WINDOW - 1]))


def member(name, change=lambda targets: targets, **fields):
    held = {"test": windows(1), "validation": windows(1)}
    return Member(name, 1, windows(0, change), 200, 0.02, **held, **fields)


def with_holes(targets):
    return np.where(np.random.default_rng(0).random(targets.shape) < 0.5, np.nan, targets)


@pytest.fixture(scope="module")
def outcomes():
    members = [
        member("plain"),
        member("rescaled", lambda t: 1000 * t + 5),
        member("holes", with_holes),
    ]
    cohort = Cohort(RECIPE, Resources(devices=1, subjects_per_device=3))
    return {outcome.member.name: outcome for outcome in cohort.train(members)}


def test_an_lstm_that_is_handed_its_state_goes_on_as_if_unbroken():
    random = np.random.default_rng(0)
    shapes = (9, 2, 3), (3, 16), (4, 16), (16,)
    x, *weights = (jax.numpy.float32(random.normal(size=shape)) for shape in shapes)
    first, state = ops.lstm(x[:4], *weights, (np.zeros((2, 4), "f4"),) * 2)
    second, (last, _) = ops.lstm(x[4:], *weights, state)
    np.testing.assert_allclose(np.concatenate([first, second]), ops.lstm(x, *weights), atol=1e-5)
    np.testing.assert_array_equal(last, second[-1])


@pytest.mark.parametrize("name", ["plain", "holes"])
def test_each_target_is_learnt_in_its_own_units_even_if_half_are_nan(outcomes, name):
    outcome, truth = outcomes[name], windows(1).targets
    assert min(r2_score(truth, outcome.scores, multioutput="raw_values")) > 0.7
    expected = 1 - r2_score(truth, outcome.scores, multioutput="variance_weighted")
    assert outcome.curve.rows[-1]["validation_loss"] == pytest.approx(expected, abs=1e-4)


def test_the_targets_units_change_only_those_of_the_estimates(outcomes):
    unscaled = (outcomes["rescaled"].scores - 5) / 1000
    np.testing.assert_allclose(unscaled, outcomes["plain"].scores, rtol=2e-3, atol=0.02)


def test_the_scores_are_those_of_a_stream_that_sees_one_window_at_a_time(outcomes):
    outcome, test = outcomes["plain"], windows(1)
    advance, state = jax.jit(step.advance, static_argnums=0), None
    for start, expected in zip(test.starts[:50], outcome.scores, strict=False):
        scores, state = advance(
            MODEL, outcome.variables, test.signal[None, start:][:, :WINDOW], state
        )
        estimate = Regression().reported(MODEL, outcome.variables, scores)[0]
        np.testing.assert_allclose(estimate, expected, rtol=1e-3, atol=1e-2)
    afresh, _ = advance(MODEL, outcome.variables, test.signal[None, start:][:, :WINDOW], None)
    assert abs(afresh - scores).max() > 0.01


def test_a_mask_tunes_only_the_named_layers(outcomes):
    start = outcomes["plain"].variables
    recipe = dataclasses.replace(RECIPE, tuned_layers=("head",))
    (tuned,) = Cohort(recipe).train([Member("tuned", 1, windows(2), 5, variables=start)])
    same = jax.tree.map(np.array_equal, tuned.variables["params"], start["params"])
    assert {name for name, layer in same.items() if not all(layer.values())} == {"head"}


def test_a_stretch_is_consecutive_windows_that_are_augmented_alike():
    ramp = np.arange(1.0, 1001)[:, None]
    table = Windows.of(ramp, np.arange(0, 900, 10), targets=np.arange(1.0, 901, 10))
    batch = draw_batch(RECIPE, np.zeros(2, np.uint32), 0, table)
    assert batch.inputs.shape == (4, 16, WINDOW, 1) and (np.diff(batch.targets, axis=1) == 10).all()
    gains = np.asarray(batch.inputs[:, :, 0] / batch.targets)[..., 0]
    assert np.ptp(gains, axis=1).max() < 1e-5 < np.ptp(gains)


def test_a_papers_capsule_network_regresses():
    small = {"filters": (8,), "dropout": 0.0, "routing_rounds": 1}
    model = build_model("dilated_eff_caps", 2, rate=200.0, **small)
    train, test = (  # its kernels need five channels
        dataclasses.replace(w, signal=abs(w.signal[:, [0, 1, 2, 3, 3]]))
        for w in map(windows, (0, 1))
    )
    cohort = Cohort(Recipe(model, WINDOW, 16, task=Regression(), settle_batches=20))
    (outcome,) = cohort.train([Member("caps", 1, train, 300, 0.01, test=test)])
    assert r2_score(test.targets, outcome.scores) > 0.5


def test_the_scores_are_scikit_learns_and_numpys_without_the_unknown_values():
    random = np.random.default_rng(0)
    truth = random.normal(size=(99, 3)).cumsum(axis=0) * [1, 5, 0.1]
    estimates = truth + random.normal(size=truth.shape)
    padded = np.vstack([truth, [[np.nan] * 3]]), np.vstack([estimates, [[1e9] * 3]])
    steps = [np.diff(x, axis=0).var(axis=0).sum() for x in (estimates, truth)]
    assert regression_row(*padded[::-1]) == pytest.approx(
        {
            "r2": r2_score(truth, estimates, multioutput="variance_weighted"),
            "correlation": np.corrcoef(truth.T, estimates.T).diagonal(3).mean(),
            "rmse": np.sqrt(np.mean((truth - estimates) ** 2)),
            "jitter": np.sqrt(steps[0] / steps[1]),
            "windows": 99,
        }
    )


def test_what_cannot_work_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"as targets, with task=Regression\(\)"):
        Windows.of(np.zeros((9, 1)), [0], [0.9])
    with pytest.raises(InputError, match="carries state, so it is for regression or events"):
        Recipe(MODEL, WINDOW)
    with pytest.raises(InputError, match="cannot estimate targets"):
        Recipe(build_model("lda_cov", 2), WINDOW, task=Regression())
    with pytest.raises(InputError, match="have no targets"):
        list(Cohort(RECIPE).train([Member("a", 1, Windows.of(np.zeros((99, 1)), [0], [0]), 1)]))


def test_a_stretch_keeps_one_pace_within_its_jitter_and_its_targets_keep_up():
    counted = Windows.of(
        np.arange(999.0)[:, None], np.arange(999), targets=np.arange(999.0)[:, None]
    )
    recipe = Recipe(MODEL, 1, 64, task=Regression(), stretch=101, pace_jitter=np.log(2))
    batch = draw_batch(recipe, np.zeros(2, np.uint32), 0, counted)
    rows = np.asarray(batch.inputs[..., 0, 0])
    paces = (rows[:, -1:] - rows[:, :1]) / 100
    assert 0.5 <= paces.min() < 0.6 and 1.7 < paces.max() <= 2
    np.testing.assert_allclose(rows - rows[:, :1], paces * np.arange(101), atol=1)
    np.testing.assert_array_equal(batch.targets[..., 0], rows)


def test_features_drift_only_in_training_and_for_each_stretch_apart():
    model = MODEL.clone(encoded=True, dropout=0.0, input_dropout=0.0, feature_drift=1.0)
    features, key = jax.numpy.zeros((2, 3, 1, 5)), jax.random.key(0)
    variables = model.init(key, features)
    tested, trained = (
        model.apply(variables, features, train=train, rngs={"dropout": key})[0]
        for train in (False, True)
    )
    assert np.allclose(*tested) and not np.allclose(*trained)
