"""Feature sets by name. Each is fitted to training windows, and is then a pure function.

Fitting starts with a z-score, so thresholds scale with the signal and its units do not matter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from capsjax.errors import look_up
from capsjax.ops.cpu.fusion import unfused_on_cpu
from capsjax.ops.cpu.switch import plain_or_fast
from capsjax.signal import spectral_features, time_features
from capsjax.signal.normalisation import fit_z_score

Fitted = dict[str, Any]  # the z-score, the range of each value, and perhaps a basis

_CENTRES = 80
_TILE = 2**17  # samples that are measured at a time on a CPU, so that they stay in its cache


class Basis(NamedTuple):
    """A projection of the pieces' RMS that is learnt from the training windows.

    Attributes:
        rows: Gives the number of the basis's rows from the number of channels.
        learn: Gives the basis, `(rows, channels)`, from training pieces, `(count, channels)`.
        project: Gives features from pieces, `(batch, pieces, channels)`, and the basis.
    """

    rows: Callable[[int], int]
    learn: Callable[[np.ndarray], np.ndarray]
    project: Callable[[Array, Array], Array]


class Feature(NamedTuple):
    """A feature set: either a function of windows, or the RMS of pieces of each window.

    Attributes:
        measure: A JAX function of z-scored windows, `(batch, time, channels)`, and their rate in
            Hz, which returns `(batch, values, channels)`.
        pieces: Without a `measure`, the number of pieces whose RMS is taken. Only such a feature
            set can be taken of whole movements, which differ in length.
        basis: A projection to apply afterwards, if any.
    """

    measure: Callable[[Array, float], Array] | None = None
    pieces: int = 0
    basis: Basis | None = None

    def __hash__(self) -> int:
        # `jax.jit` hashes a feature set, whose `measure` may be an object that cannot be hashed.
        return hash((id(self.measure), self.pieces))


def _unit_length(rows: Array) -> Array:
    return rows / jnp.maximum(jnp.linalg.norm(rows, axis=-1, keepdims=True), 1e-12)


def _principal_axes(pieces: np.ndarray) -> np.ndarray:
    """The mean of the pieces' directions, then their principal components."""
    from sklearn.decomposition import PCA  # slow to import

    directions = np.asarray(_unit_length(jnp.asarray(pieces)), np.float64)
    with np.errstate(invalid="ignore"):  # of pieces that are all alike
        pca = PCA(svd_solver="covariance_eigh").fit(directions)
    return np.vstack([pca.mean_, pca.components_])


def _project_on_axes(pieces: Array, basis: Array) -> Array:
    return jnp.matmul(_unit_length(pieces) - basis[None, :1], basis[1:].T, precision="highest")


def _kmeans_centres(pieces: np.ndarray) -> np.ndarray:
    from sklearn.cluster import KMeans

    distinct = np.unique(pieces, axis=0)
    if len(distinct) <= _CENTRES:
        return distinct
    return KMeans(_CENTRES, n_init=1, random_state=0).fit(pieces).cluster_centers_


def _distances(pieces: Array, centres: Array) -> Array:
    distances = jnp.linalg.norm(pieces[:, :, None] - centres[None, None], axis=-1)
    farthest = jnp.maximum(distances.max(axis=-1, keepdims=True), 1e-12)
    return (distances / farthest).sum(axis=1, keepdims=True)


def _fficaps_features(windows: Array, rate: float) -> Array:
    in_time = time_features.hudgins(windows), time_features.amplitudes(windows)
    return jnp.concatenate([*in_time, spectral_features.spectral_shape(windows, rate)], axis=1)


# The feature sets that a model's `features` setting can name. To add one, assign a `Feature`:
# `FEATURES["peak"] = Feature(lambda windows, rate: windows.max(1, keepdims=True))`.
FEATURES = {
    "rms": Feature(pieces=1),
    "hist": Feature(lambda windows, rate: time_features.histogram(windows)),
    "multirms": Feature(pieces=4),
    "pmrms": Feature(pieces=5, basis=Basis(lambda c: c + 1, _principal_axes, _project_on_axes)),
    "kmrms": Feature(pieces=5, basis=Basis(lambda c: _CENTRES, _kmeans_centres, _distances)),
    "fourier": Feature(lambda windows, rate: spectral_features.fourier(windows)),
    "fficaps": Feature(_fficaps_features),
    "hudgins": Feature(lambda windows, rate: time_features.hudgins(windows)),
    "ls4": Feature(lambda windows, rate: time_features.ls4(windows)),
    "tdpsd": Feature(lambda windows, rate: time_features.tdpsd(windows)),
    "moments": Feature(spectral_features.moments),
}
BUILT_IN_FEATURES = dict(FEATURES)  # tells a user's entries from these


def fit_features(
    name: str,
    windows: Float[np.ndarray, "batch time channels"],
    rate: float | int,
    lengths: Int[np.ndarray, "batch"] | None = None,
) -> Fitted:
    """Fits a feature set's z-score, its basis if any, and its range to training windows.

    Args:
        name: A key of `FEATURES`.
        windows: The training windows, `(batch, time, channels)`, in any unit.
        rate: The sampling rate, in Hz.
        lengths: For whole movements padded to one length, the real samples in each, `(batch,)`.
            Of the built-in sets, "rms", "multirms", "pmrms" and "kmrms" take them.

    Returns:
        The arrays that `extract_features` needs: the z-score's "mean" and "gain", `(channels,)`;
        each feature's "low" and "high" over these windows, `(values, columns)`; and any "basis".

    Raises:
        ValueError: If `name` is unknown, or its feature set cannot take `lengths`.
    """
    _, time, channels = windows.shape
    unpadded = windows if lengths is None else windows[np.arange(time) < lengths[:, None]]
    z_score = fit_z_score(unpadded.reshape(-1, channels))
    fitted: Fitted = {field: np.float32(values) for field, values in z_score._asdict().items()}
    feature = _look_up(name, lengths)
    if basis := feature.basis:
        pieces = np.asarray(_measure(feature, fitted, windows, rate, lengths)).reshape(-1, channels)
        rows = basis.learn(pieces) if np.isfinite(pieces).all() else np.full(1, np.nan)
        # Rows repeat where there are too few pieces, so that shapes depend on the channels alone.
        fitted["basis"] = np.resize(rows, (basis.rows(channels), channels)).astype(np.float32)
    values = np.asarray(extract_features(name, fitted, windows, rate, lengths))
    return fitted | {"low": values.min(axis=0), "high": values.max(axis=0)}


def unfitted_features(
    name: str, windows: Float[Array, "batch time channels"], rate: float | int
) -> Fitted:
    """Returns placeholders with the shapes of `fit_features`' result. It can be traced."""
    channels = windows.shape[-1]
    fitted = {"mean": jnp.zeros(channels), "gain": jnp.ones(channels)}
    if basis := _look_up(name).basis:
        fitted["basis"] = jnp.eye(basis.rows(channels), channels)
    shape = extract_features(name, fitted, windows, rate).shape[1:]
    return fitted | {"low": jnp.zeros(shape), "high": jnp.ones(shape)}


def extract_features(
    name: str,
    fitted: Fitted,
    windows: Float[np.ndarray | Array, "batch time channels"],
    rate: float | int,
    lengths: Int[np.ndarray | Array, "batch"] | None = None,
) -> Float[Array, "batch values columns"]:
    """Computes a feature set for a batch of windows. It is compiled, and can be traced.

    Args:
        name: A key of `FEATURES`.
        fitted: What `fit_features` returned for this feature set.
        windows: The windows, `(batch, time, channels)`, in the training windows' unit.
        rate: The sampling rate in Hz, as a Python number.
        lengths: For whole movements padded to one length, the real samples in each, `(batch,)`.

    Returns:
        The features, `(batch, values, columns)`, not scaled by their range. A column is a channel,
        except that it is a principal component for "pmrms" and a k-means centre for "kmrms".

    Raises:
        ValueError: If `name` is unknown, or its feature set cannot take `lengths`.
    """
    return _extract(_look_up(name, lengths), fitted, windows, rate, lengths)


def in_range(
    fitted: Fitted, features: Float[Array, "batch values columns"]
) -> Float[Array, "batch values columns"]:
    """Scales features so that they span 0 to 1 over the training windows.

    A feature that never varied there becomes 0.
    """
    low, span = fitted["low"][None], (fitted["high"] - fitted["low"])[None]
    return (features - low) / jnp.where(span <= 1e-5 * jnp.abs(low), jnp.inf, span)


# These are compiled for a `Feature` and not for its name, which may be given to another one.
@functools.partial(jax.jit, static_argnames=("feature", "rate"))
def _extract(
    feature: Feature, fitted: Fitted, windows: Array, rate: float | int, lengths: Array | None
) -> Array:
    values = _measure(feature, fitted, windows, rate, lengths)
    return feature.basis.project(values, fitted["basis"]) if feature.basis else values


@functools.partial(jax.jit, static_argnames=("feature", "rate"))
def _measure(
    feature: Feature, fitted: Fitted, windows: Array, rate: float | int, lengths: Array | None
) -> Array:
    if feature.measure is None:
        return time_features.piece_rms(_z_scored(fitted, windows), feature.pieces, lengths)

    def whole(windows: Array, measure: Callable[..., Array] = feature.measure) -> Array:
        return measure(_z_scored(fitted, windows), float(rate))

    size = 2 ** int(math.log2(max(_TILE / math.prod(windows.shape[1:]), 1)))
    if len(windows) < 4 * size:
        return whole(windows)
    return plain_or_fast(whole, functools.partial(_in_tiles, whole, size=size), windows)


def _z_scored(fitted: Fitted, windows: Array) -> Array:
    batch, time, channels = windows.shape
    mean, gain = (jnp.tile(fitted[field], (1, time)) for field in ("mean", "gain"))
    return _scaled(windows.reshape(batch, time * channels), mean, gain).reshape(windows.shape)


@unfused_on_cpu
def _scaled(rows: time_features.Rows, mean: Array, gain: Array) -> time_features.Rows:
    return (rows - mean) * gain


def _in_tiles(function: Callable[[Array], Array], windows: Array, size: int) -> Array:
    """Applies `function` to `size` windows at a time. The last tile overlaps the one before it."""
    batch, time, _ = windows.shape
    rows, starts = windows.reshape(batch, -1), np.minimum(np.arange(0, batch, size), batch - size)
    values = lax.map(
        lambda start: function(lax.dynamic_slice_in_dim(rows, start, size).reshape(size, time, -1)),
        starts,
    )
    return jnp.concatenate([lax.collapse(values[:-1], 0, 2), values[-1, -batch % size :]])


def _look_up(name: str, lengths: np.ndarray | Array | None = None) -> Feature:
    feature = look_up("feature set", name, FEATURES)
    if lengths is not None and feature.measure is not None:
        raise ValueError(f"The feature set '{name}' needs windows of one length.")
    return feature
