"""Channel covariances, and the flat space in which they can be averaged and classified."""

import itertools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_DIAGONAL_SHARE = 0.03  # keeps a covariance of few samples well conditioned
_FLOOR = 0.03  # of a typical window's power: the logarithm would magnify the noise below it


def band_covariances(
    windows: Float[Array, "*batch time channels"], edges: Sequence[float]
) -> Float[Array, "*batch bands channels channels"]:
    """The covariance within each band. `edges` are fractions of the Nyquist frequency.

    The bands are cut from the window's own spectrum, so no filter state outlives a window and
    nothing later than its last sample is seen.
    """
    samples, channels = windows.shape[-2:]
    spectrum = jnp.fft.rfft(windows - windows.mean(axis=-2, keepdims=True), axis=-2)
    bins = [samples // 2 + 1 if edge >= 1 else math.ceil(edge * samples / 2) for edge in edges]
    covariances = []
    for low, high in itertools.pairwise(bins):
        band = spectrum[..., low:high, :]
        parts = jnp.concatenate([band.real, band.imag], axis=-2)
        covariances.append(parts.mT @ parts * (2 / samples**2))
    stacked = jnp.stack(covariances, axis=-3)
    keep = 1 - _DIAGONAL_SHARE * (1 - jnp.eye(channels))
    return stacked * jnp.broadcast_to(keep, stacked.shape)


def fit_whitener(covariances: Float[Array, "batch *sets c c"]) -> Float[Array, "*sets c c"]:
    """W such that W C Wᵀ is near the identity for the log-Euclidean mean C of `covariances`.

    A channel without power gets a column of zeros.
    """
    power = jnp.median(jnp.diagonal(covariances, axis1=-2, axis2=-1), axis=0)
    gain = jnp.where(power == 0, 0, 1 / jnp.sqrt(power))
    scaled = covariances * (gain[..., :, None] * gain[..., None, :])[None]
    mean = _of_eigenvalues(lambda w: jnp.log(jnp.maximum(w, 0) + 1e-3), scaled).mean(axis=0)
    return _of_eigenvalues(lambda w: jnp.exp(-w / 2), mean) * gain[..., None, :]


def tangent_vectors(
    covariances: Float[Array, "batch *sets c c"], whitener: Float[Array, "*sets c c"]
) -> Float[Array, "batch *sets entries"]:
    """The upper triangle of log(W C Wᵀ), weighted so that its length is the matrix's norm."""
    whitened = whitener[None] @ covariances @ whitener[None].mT
    logarithm = _of_eigenvalues(lambda w: jnp.log(jnp.maximum(w, 0) + _FLOOR), whitened)
    rows, columns = np.triu_indices(whitener.shape[-1])
    entries = logarithm[..., rows, columns]
    return entries * jnp.broadcast_to(jnp.where(rows == columns, 1, math.sqrt(2)), entries.shape)


def _of_eigenvalues(
    function: Callable[[Array], Array], symmetric: Float[Array, "*batch c c"]
) -> Float[Array, "*batch c c"]:
    values, vectors = jnp.linalg.eigh(symmetric)
    return (vectors * function(values)[..., None, :]) @ vectors.mT
