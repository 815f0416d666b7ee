"""Frozen layers, while the others are tuned."""

import jax
import numpy as np
import pytest

from capsjax.models import build_model
from capsjax.training.transfer import LayerRates, frozen_as_in_testing


@pytest.mark.parametrize(("tuned", "alike"), [("capsules", True), ("block_2", False)])
def test_frozen_blocks_give_what_they_will_give_in_testing(tuned, alike):
    model, key = build_model("dilated_eff_caps", 3, filters=(4, 4)), jax.random.key(0)
    windows = jax.random.normal(key, (4, 12, 6))

    @jax.jit
    def primaries():
        variables = model.init(key, windows)
        with frozen_as_in_testing(LayerRates({tuned: 1.0}, others=0.0)):
            (_, tuning), _ = model.apply(variables, windows, train=True, rngs=key, mutable=True)
        return tuning["primary"], model.apply(variables, windows)[1]["primary"]

    assert np.allclose(*primaries(), atol=1e-6) == alike
