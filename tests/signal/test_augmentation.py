"""Masks, patches and the band-pass filter, and how the dropout study's regimes use them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from capsjax import InputError
from capsjax.config import load_config
from capsjax.data import Layout
from capsjax.models import build_model
from capsjax.signal import band_pass, grids
from capsjax.signal.augmentation import apply_patches
from capsjax.studies.hd_dropout.masks import MaskSet

TWO_GRIDS = Layout.row_by_row(2, 8, 8).grids


@pytest.fixture(scope="module")
def plan():
    return MaskSet.of(load_config("hd65_dropout"), TWO_GRIDS)


def per_ring(mask):
    """Peels the rings off a mask, from the outside in."""
    inner = mask[1:-1, 1:-1]
    return [int(mask.sum() - inner.sum()), *(per_ring(inner) if inner.size else [])]


def drawn(plan, regime, count=4000):
    patches, masks = jax.jit(lambda a: a.draw(jax.random.key(0), count))(plan.augmentation(regime))
    return np.asarray(patches), np.asarray(masks)


def as_set(masks):
    return {mask.tobytes() for mask in masks}


@pytest.mark.parametrize(
    ("percent", "expected"), [(75, [15, 9, 3]), (50, [10, 6, 2]), (25, [5, 3, 1]), (10, [2, 1, 1])]
)
def test_a_6x6_mask_drops_the_same_share_of_each_ring(plan, percent, expected):
    assert (len(plan.train[percent]), len(plan.test[percent])) == (6, 30)
    for mask in (*plan.train[percent], *plan.test[percent]):
        assert per_ring(mask.reshape(6, 6)) == expected


@pytest.mark.parametrize("seed", range(20))
def test_any_rectangle_is_within_one_electrode_of_its_share_in_each_ring(seed):
    rng = np.random.default_rng(seed)
    shape, percent = tuple(rng.integers(1, 17, 2).tolist()), int(rng.integers(1, 100))
    mask = grids.distinct_masks(shape, percent, 1, seed).reshape(shape)
    assert abs(mask.sum() - percent * mask.size / 100) <= 0.5
    shares = percent / 100 * np.array(per_ring(np.ones(shape, bool)))
    assert np.all(np.abs(per_ring(mask) - shares) < 1)


def test_no_test_mask_is_a_training_mask_even_a_fresh_one(plan):
    tested = as_set(np.concatenate(list(plan.test.values())))
    assert len(tested) == 120
    assert not tested & as_set(np.concatenate(list(plan.train.values())))
    # There are 9,120 masks of 10%, so about 55 of these draws would be test masks.
    _, masks = drawn(plan, "drop_10_fresh", 20_000)
    assert len(as_set(masks)) > 7000 and not tested & as_set(masks)
    assert {tuple(per_ring(mask.reshape(6, 6))) for mask in masks[:500]} == {(0, 0, 0), (2, 1, 1)}
    assert masks[masks.any(axis=1)].mean(axis=0)[:6] == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(
    ("regime", "percents", "shifts"),
    [("unaugmented", [], 1), ("drop_0", [], 9), ("drop_50", [50], 9), ("combined", None, 9)],
)
def test_a_regime_draws_its_own_masks_and_patches(plan, regime, percents, shifts):
    patches, masks = drawn(plan, regime)
    trained_masks = [
        mask for p in (plan.train if percents is None else percents) for mask in plan.train[p]
    ]
    assert as_set(masks) == as_set([np.zeros(36, bool), *trained_masks])
    assert np.mean(~masks.any(axis=1)) == pytest.approx(1 / 7 if trained_masks else 1, abs=0.02)
    assert len(as_set(patches)) == shifts and plan.centre.tobytes() in as_set(patches)


def test_a_view_is_a_slice_of_both_grids_with_zeros_under_the_mask(plan):
    x = np.random.default_rng(0).normal(size=(9, 3, 2, 8, 8)).astype(np.float32)
    masks = plan.test[50][:9]
    arguments = x.reshape(9, 3, 128), np.stack(list(plan.patches.values())), masks
    patched = apply_patches(*map(jnp.asarray, arguments))
    model = build_model("capsnet_3d", 2, grids=plan.layout.grids)
    for example, (down, right) in enumerate(plan.patches):
        patch = x[example, ..., 1 + down : 7 + down, 1 + right : 7 + right]
        expected = np.moveaxis(patch * ~masks[example].reshape(6, 6), 1, -1)
        np.testing.assert_array_equal(model.on_grids(patched)[example], expected)


def test_a_patch_with_too_few_masks_is_refused():
    with pytest.raises(InputError, match=r"2x2 patch has only 1 mask\(s\) at 10%"):
        MaskSet.of(load_config("hd65_dropout", {"patch": "2,2"}), TWO_GRIDS)


@pytest.mark.parametrize(("rate", "top"), [(2048.0, 500), (1000.0, 450), (200.0, 90)])
def test_the_band_pass_has_butterworths_gain(rate, top):
    hz, seconds = np.array([3, 10, 60, top, 0.48 * rate]), np.arange(4 * rate) / rate
    filtered = band_pass(1e4 + np.sin(2 * np.pi * np.outer(seconds, hz)), rate, 10.0, 500.0)
    warped, (low, high) = np.tan(np.pi * hz / rate), np.tan(np.pi * np.array([10, top]) / rate)
    expected = (1 + ((warped**2 - low * high) / (warped * (high - low))) ** 8) ** -0.5
    np.testing.assert_allclose(2**0.5 * filtered[-int(rate) :].std(axis=0), expected, atol=2e-3)
    assert np.abs(filtered).max() < 2  # the offset does not ring
