"""How far capsjax and PyTorch differ, on the same weights and the same batch."""

import json
import sys

import jax
import numpy as np
import torch
from flax import traverse_util

from benchmarks import cases
from benchmarks.torch_models import Style, Twin
from capsjax.training.encoding import cut

_BATCH = 4


def disagreement(name: str, size: str, batch: int = _BATCH) -> tuple[float, float]:
    """The largest relative difference in the loss and in the gradient, over PyTorch's styles."""
    recipe = cases.recipe_of(name, size)
    if hasattr(recipe.model, "dropout"):
        recipe = cases.recipe_of(name, size, dropout=0.0)
    recipe, member = cases.as_trained(name, recipe)
    variables, rows = cases.first_state(recipe, member).variables, np.arange(batch)
    (windows,), labels = cut(member.train, rows, recipe.window), member.train.labels[rows]

    def loss(params: dict, windows: jax.Array, labels: jax.Array) -> jax.Array:
        (losses, _), _ = recipe.model.apply(
            {**variables, "params": params},
            windows,
            labels,
            method="training_loss",
            rngs={"dropout": jax.random.key(0)},
            mutable=["batch_stats"],
        )
        return losses.mean()

    ours, gradients = jax.jit(jax.value_and_grad(loss))(variables["params"], windows, labels)
    gradients, flat = (traverse_util.flatten_dict(t, sep="/") for t in (gradients, variables))
    differences = []
    for style in (Style(True, True), Style(False, False)):
        twin = Twin(name, recipe.model, flat, style)
        theirs = twin.loss(torch.tensor(windows), torch.tensor(labels).long())
        expected = torch.autograd.grad(theirs, list(twin.weights.values()))
        actual = [twin.arranged(path, gradients[path]) for path in twin.weights]
        first, second = (torch.cat([t.flatten() for t in own]) for own in (actual, expected))
        gap = ((first - second).norm() / second.norm()).item()
        differences.append((abs(float(ours) / theirs.item() - 1), gap))
    return max(d[0] for d in differences), max(d[1] for d in differences)


if __name__ == "__main__":
    print(json.dumps(disagreement(sys.argv[1], sys.argv[2])))
