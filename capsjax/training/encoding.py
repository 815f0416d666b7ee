"""The closed-form stage of a `Discriminant`: fit it, and compute each window's features once."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from capsjax.models.discriminants import FITTED, Discriminant
from capsjax.training.step import Variables
from capsjax.training.windows import Windows

_BATCH = 256  # one shape for every member, so that each program is compiled once


def fit_statistics(
    model: Discriminant, window: int, train: Windows, start: Variables | None = None
) -> tuple[Variables, Windows]:
    """`start` with its statistics fitted to `train`, and the features of `train`."""
    spread = np.linspace(0, train.count - 1, _BATCH).astype(int)
    encoder = np.asarray(_fit_encoder(model, _cut(train, spread, window)))
    features = _features(model, window, encoder, train)
    prior = np.asarray(start[FITTED]["statistics"]["within"]) if start else None
    readout = model.fit_readout(features, np.asarray(train.labels[: train.count]), prior)
    fitted = {FITTED: {"statistics": {"encoder": encoder, **readout}}}
    return {**(start or {}), **fitted}, _as_windows(features, train)


def encode(model: Discriminant, window: int, variables: Variables, windows: Windows) -> Windows:
    encoder = variables[FITTED]["statistics"]["encoder"]
    return _as_windows(_features(model, window, encoder, windows), windows)


def _features(
    model: Discriminant, window: int, encoder: np.ndarray, windows: Windows
) -> Float[np.ndarray, "windows groups size"]:
    return map_windows(functools.partial(_encode, model, encoder), window, windows)


def map_windows(
    function: Callable[[np.ndarray], Array], window: int, windows: Windows
) -> Float[np.ndarray, "windows *features"]:
    """Applies a function of a batch of windows to them all."""
    count = int(windows.count)
    batches = (np.minimum(at + np.arange(_BATCH), count - 1) for at in range(0, count, _BATCH))
    parts = [np.asarray(function(_cut(windows, rows, window))) for rows in batches]
    return np.concatenate(parts)[:count]


def _as_windows(features: Float[np.ndarray, "windows groups size"], like: Windows) -> Windows:
    count = len(features)
    return Windows.of(
        features.reshape(count, -1), np.arange(count), np.asarray(like.labels[:count])
    )


def _cut(
    windows: Windows, rows: Int[np.ndarray, "batch"], window: int
) -> Float[np.ndarray, "batch time channels"]:
    return np.asarray(windows.signal)[np.asarray(windows.starts)[rows, None] + np.arange(window)]


@functools.partial(jax.jit, static_argnums=0)
def _fit_encoder(model: Discriminant, windows: Array) -> Array:
    return model.fit_encoder(windows)


@functools.partial(jax.jit, static_argnums=0)
def _encode(model: Discriminant, encoder: Array, windows: Array) -> Array:
    return model.encode(encoder, windows)
