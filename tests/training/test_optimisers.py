"""Our own optimisers, against their equations."""

import numpy as np

from capsjax.training.optimisers import at_rate


def test_adam_l2_decays_through_the_gradient_as_pytorch_does():
    weights = np.array([2.0, -3.0], np.float32)
    optimiser = at_rate("adam_l2", np.float32(1e-3), 1e-5)
    updates, _ = optimiser.update(0 * weights, optimiser.init(weights), weights)
    gradient = 1e-5 * weights
    np.testing.assert_allclose(updates, -1e-3 * gradient / (abs(gradient) + 1e-8), rtol=1e-4)
