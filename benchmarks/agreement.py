"""Compares capsjax's loss and gradients with its PyTorch twins', on the same weights and batch.

    python -m benchmarks.agreement NAME SIZE    prints how far a benchmark's two models differ
    python -m benchmarks.agreement --store      writes twin_outputs.json again

Both commands need PyTorch. The tests do not: they compare capsjax with twin_outputs.json, which
holds the twins' outputs for small models. Store it again after changing a twin or a small case.
"""

import argparse
import json
import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util

from benchmarks import cases
from capsjax.data import Layout
from capsjax.models import Classifier, build_model
from capsjax.models.featured import FeatureNetwork
from capsjax.signal import extract_features, fit_features
from capsjax.training.encoding import cut

Arrays = dict[str, np.ndarray]  # by path, such as "params/conv/bias"
Summary = dict[str, list[float]]  # the loss, and each gradient's norm and projections

TWIN_OUTPUTS = Path(__file__).with_name("twin_outputs.json")

_BATCH, _CLASSES, _PROJECTIONS = 4, 5, 4
_CAPSULES = {"primary_capsules": 2, "class_dim": 6}
_BLOCKS = {**_CAPSULES, "dropout": 0.0}
_GRIDS = Layout.row_by_row(2, 3, 4).grids
_SMALL_CASES: dict[str, tuple[tuple[int, int], dict[str, Any]]] = {  # window shape, settings
    "dilated_eff_caps": ((100, 12), {**_BLOCKS, "filters": (3, 4, 5, 4)}),
    "dilated_lstm": ((70, 3), {"layers": 3, "units": 6, "order": 2, "filters": (4, 5)}),
    "emgcaps": ((40, 6), {**_CAPSULES, "filters": 6, "decoder": (7, 9)}),
    "fficaps": ((300, 3), {**_CAPSULES, "filters": 4}),
    "capsnet_3d": (
        (50, 24),
        {**_BLOCKS, "filters": (3, 4), "dilations": (1, 4), "pool_ms": 3.0, "grids": _GRIDS},
    ),
}


class Inputs(NamedTuple):
    """All that a loss depends on."""

    model: Classifier
    variables: Arrays
    windows: np.ndarray
    labels: np.ndarray


def disagreement(name: str, size: str, batch: int = _BATCH) -> tuple[float, float]:
    """The largest relative difference in the loss and in the gradient, over PyTorch's styles."""
    import torch

    from benchmarks.torch_models import Style

    inputs = benchmark_inputs(name, size, batch)
    loss, gradients = loss_and_gradients(inputs)
    differences = []
    for style in (Style(True, True), Style(False, False)):
        twin, twin_loss, twin_gradients = _run_twin(name, inputs, style)
        actual = torch.cat([twin.arranged(p, gradients[p]).flatten() for p in twin_gradients])
        expected = torch.cat([gradient.flatten() for gradient in twin_gradients.values()])
        gap = ((actual - expected).norm() / expected.norm()).item()
        differences.append((abs(loss / twin_loss - 1), gap))
    return max(d[0] for d in differences), max(d[1] for d in differences)


def capsjax_summary(name: str) -> Summary:
    """Returns capsjax's outputs for a small case, in the form of twin_outputs.json."""
    loss, gradients = loss_and_gradients(_small_inputs(name))
    summaries = {p: _summarise(g, _directions(p, g.shape)) for p, g in gradients.items()}
    return {"loss": [loss], **summaries}


def store_twin_outputs() -> None:
    """Writes the PyTorch twins' outputs for every small case to twin_outputs.json."""
    from benchmarks.torch_models import Style

    outputs = {}
    for name in cases.CASES:
        inputs = _small_inputs(name)
        twin, loss, gradients = _run_twin(name, inputs, Style())
        summary = {"loss": [loss]}
        for path, gradient in gradients.items():
            directions = _directions(path, inputs.variables[f"params/{path}"].shape)
            arranged = [twin.arranged(path, direction).numpy() for direction in directions]
            summary[path] = _summarise(gradient.numpy(), np.stack(arranged))
        outputs[name] = {key: [float(f"{v:.7g}") for v in row] for key, row in summary.items()}
    TWIN_OUTPUTS.write_text(json.dumps(outputs, indent=1, sort_keys=True) + "\n")


def benchmark_inputs(name: str, size: str, batch: int) -> Inputs:
    recipe = cases.recipe_of(name, size)
    if hasattr(recipe.model, "dropout"):
        recipe = cases.recipe_of(name, size, dropout=0.0)
    recipe, member = cases.as_trained(name, recipe)
    variables = traverse_util.flatten_dict(cases.first_state(recipe, member).variables, sep="/")
    (windows,) = cut(member.train, np.arange(batch), recipe.window)
    return Inputs(recipe.model, variables, windows, np.asarray(member.train.labels[:batch]))


def _small_inputs(name: str) -> Inputs:
    """A narrow model and a batch. No number comes from JAX's generator, which may change."""
    shape, settings = _SMALL_CASES[name]
    model, windows = build_model(name, _CLASSES, **settings), _normal("windows", (_BATCH, *shape))
    shapes = traverse_util.flatten_dict(
        jax.eval_shape(model.init, jax.random.key(0), windows), sep="/"
    )
    variables = {path: _draw_variable(path, leaf.shape) for path, leaf in shapes.items()}
    if isinstance(model, FeatureNetwork):
        fitted = fit_features(model.features, _normal("training", (32, *shape)), model.rate)
        variables |= {f"fitted/statistics/{field}": value for field, value in fitted.items()}
        if not model.reads_signal:
            features = extract_features(model.features, fitted, windows, model.rate)
            model, windows = model.clone(encoded=True), np.reshape(features, (_BATCH, 1, -1))
    return Inputs(model, variables, np.asarray(windows), np.arange(_BATCH, dtype=np.int32))


def _draw_variable(path: str, shape: tuple[int, ...]) -> np.ndarray:
    """Random values at about the scale of a new model's, so that no layer saturates."""
    values = _normal(path, shape)
    if path.endswith("capsules/weights"):
        classes, dim, _, inputs = shape
        return values * classes / math.sqrt(inputs * dim)
    if path.endswith(("kernel", "recurrent")):
        return values / math.sqrt(math.prod(shape[:-1]))
    return values / 10 + (1 if path.endswith(("scale", "var")) else 0)


def _normal(label: str, shape: tuple[int, ...]) -> np.ndarray:
    # NumPy promises the same numbers in every version for `RandomState`, and not for `Generator`.
    return np.random.RandomState(zlib.crc32(label.encode())).normal(size=shape).astype(np.float32)


def _directions(path: str, shape: tuple[int, ...]) -> np.ndarray:
    return _normal(f"directions/{path}", (_PROJECTIONS, *shape))


def _summarise(gradient: np.ndarray, directions: np.ndarray) -> list[float]:
    """The gradient's norm, then its dot product with each direction."""
    flat = gradient.astype(np.float64).ravel()
    return [float(np.linalg.norm(flat)), *(directions.reshape(len(directions), -1) @ flat).tolist()]


def loss_and_gradients(inputs: Inputs) -> tuple[float, Arrays]:
    variables = traverse_util.unflatten_dict(inputs.variables, sep="/")

    def mean_loss(params: dict, windows: jax.Array, labels: jax.Array) -> jax.Array:
        (losses, _), _ = inputs.model.apply(
            {**variables, "params": params},
            windows,
            labels,
            method="training_loss",
            rngs={"dropout": jax.random.key(0)},
            mutable=["batch_stats"],
        )
        return losses.mean()

    differentiated = jax.jit(jax.value_and_grad(mean_loss))
    loss, gradients = differentiated(variables["params"], inputs.windows, inputs.labels)
    return float(loss), traverse_util.flatten_dict(jax.device_get(gradients), sep="/")


def _run_twin(name: str, inputs: Inputs, style: Any) -> tuple[Any, float, dict[str, Any]]:
    """Returns the twin, its loss, and its gradients in PyTorch's order of axes."""
    import torch

    from benchmarks.torch_models import Twin

    twin = Twin(name, inputs.model, inputs.variables, style)
    loss = twin.loss(torch.tensor(inputs.windows), torch.tensor(inputs.labels).long())
    gradients = torch.autograd.grad(loss, list(twin.weights.values()))
    return twin, loss.item(), dict(zip(twin.weights, gradients, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", nargs="?", choices=cases.CASES)
    parser.add_argument("size", nargs="?", choices=("cpu", "paper"), default="cpu")
    parser.add_argument("--store", action="store_true", help=f"write {TWIN_OUTPUTS.name} again")
    flags = parser.parse_args()
    if flags.store == bool(flags.name):
        parser.error("give either a model's name or --store")
    if flags.store:
        store_twin_outputs()
    else:
        print(json.dumps(disagreement(flags.name, flags.size)))


if __name__ == "__main__":
    main()
