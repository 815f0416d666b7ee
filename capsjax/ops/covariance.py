"""Channel covariances, and the tangent space in which they can be averaged and classified.

A covariance C is whitened by a typical one, and its features are the entries of log(W C Wᴴ).

Each function computes in NumPy if it is given NumPy's arrays, which needs no compiling, and in JAX
if it is given JAX's.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

Matrices = Inexact[Any, "*_ c c"]  # NumPy's or JAX's

_TOP_HZ = 500.0  # surface EMG has next to no power above this


def channel_groups(channels: int, most: int) -> Int[np.ndarray, "groups c"]:
    """Equal runs of at most `most` channels, which overlap a little where they must."""
    count = math.ceil(channels / most)
    size = math.ceil(channels / count)
    return np.linspace(0, channels - size, count).round().astype(int)[:, None] + np.arange(size)


def band_covariances(
    windows: Float[np.ndarray | Array, "*batch time c"],
    rate: float | int,
    edges: Sequence[float],
    shrinkage: float,
) -> Complex[np.ndarray | Array, "*batch bands c c"]:
    """The cross-spectrum within each band. With several bands, their sum comes first.

    Its real part is the covariance, and its imaginary part says which channel leads which. The
    bands are cut from the window's own spectrum, so no filter state outlives a window and nothing
    later than its last sample is seen.

    `edges` are fractions of 500 Hz, or of the Nyquist frequency where that is lower.
    """
    xp, samples = windows.__array_namespace__(), windows.shape[-2]
    centred = windows - windows.mean(axis=-2, keepdims=True)
    # With its default norm, NumPy transforms in double precision and takes six times as long.
    spectrum = xp.fft.rfft(centred, axis=-2, norm="forward")
    edges = [edge * min(2 * _TOP_HZ / rate, 1.0) for edge in edges]
    bins = [samples // 2 + 1 if edge >= 1 else math.ceil(edge * samples / 2) for edge in edges]
    bands = [spectrum[..., low:high, :] for low, high in itertools.pairwise(bins)]
    covariances = [band.conj().mT @ band for band in bands]
    if len(bands) > 1:
        covariances.insert(0, sum(covariances[1:], covariances[0]))
    return towards_diagonal(2 * xp.stack(covariances, axis=-3), shrinkage)


def towards_diagonal(covariances: Matrices, shrinkage: float) -> Matrices:
    """Takes the share `shrinkage` away from every entry off the diagonal."""
    identity = np.eye(covariances.shape[-1], dtype=covariances.real.dtype)
    return covariances * np.array(1 - shrinkage * (1 - identity), ndmin=covariances.ndim)


def fit_whitener(
    covariances: Inexact[np.ndarray | Array, "batch *sets c c"], floor: float
) -> Inexact[np.ndarray | Array, "*sets c c"]:
    """Returns W such that W C Wᴴ is near the identity, for the covariances' log-Euclidean mean C.

    Channels are first scaled to a median power of 1, so that their units do not matter. A channel
    without power gets a column of zeros.
    """
    xp = covariances.__array_namespace__()
    power = xp.median(xp.diagonal(covariances, axis1=-2, axis2=-1).real, axis=0)
    gain = xp.where(power == 0, 0, 1 / xp.sqrt(xp.where(power == 0, 1, power)))
    scaled = covariances * (gain[..., :, None] * gain[..., None, :])[None]
    return whitener_of(logarithm(scaled, floor).mean(axis=0)) * gain[..., None, :]


def whitener_of(log_centre: Matrices) -> Matrices:
    """The inverse square root of the covariance whose logarithm is given."""
    return of_eigenvalues(lambda w: w.__array_namespace__().exp(-w / 2), log_centre)


def tangent(covariances: Matrices, whitener: Matrices, floor: float = 0.0) -> Matrices:
    """log(W C Wᴴ + floor). The floor keeps the logarithm from magnifying faint noise."""
    return logarithm(whitener @ covariances @ whitener.conj().mT, floor)


def upper_triangle(matrices: Matrices) -> Float[np.ndarray | Array, "*batch entries"]:
    """Hermitian matrices as vectors, weighted so that a vector's length is its matrix's norm.

    Of a complex matrix, the imaginary parts above the diagonal follow the real ones.
    """
    xp, (rows, columns) = matrices.__array_namespace__(), np.triu_indices(matrices.shape[-1])
    entries = matrices[..., rows, columns]
    entries *= np.array(np.where(rows == columns, 1, math.sqrt(2)), np.float32, ndmin=entries.ndim)
    if not xp.iscomplexobj(entries):
        return entries
    return xp.concatenate([entries.real, entries.imag[..., rows != columns]], axis=-1)


def reordered(
    vectors: Float[np.ndarray, "*batch entries"], order: Int[np.ndarray, "c"]
) -> Float[np.ndarray, "*batch entries"]:
    """What `upper_triangle` would have given, had the matrices' channels come in this `order`."""
    rows, columns = np.triu_indices(len(order))
    apart = rows != columns
    real, imaginary = np.zeros((2, *vectors.shape[:-1], len(order), len(order)), vectors.dtype)
    real[..., rows, columns] = real[..., columns, rows] = vectors[..., : len(rows)]
    if vectors.shape[-1] == len(rows):
        return real[..., order[rows], order[columns]]
    imaginary[..., rows[apart], columns[apart]] = vectors[..., len(rows) :]
    parts = (part[..., order[rows], order[columns]] for part in (real, imaginary - imaginary.mT))
    return np.concatenate([next(parts), next(parts)[..., apart]], axis=-1)


def diagonal_entries(channels: int) -> Int[np.ndarray, "diagonal"]:
    """Returns the indices at which `upper_triangle` puts each channel's log power."""
    return np.flatnonzero(np.equal(*np.triu_indices(channels)))


def logarithm(matrices: Matrices, floor: float = 0.0) -> Matrices:
    """log(M + floor), for positive semi-definite matrices M."""

    def matrix_logarithm(matrices: Matrices, floor: float | Array) -> Matrices:
        xp = matrices.__array_namespace__()
        return of_eigenvalues(lambda w: xp.log(xp.maximum(w, 0) + floor), matrices)

    if isinstance(matrices, np.ndarray):
        return matrix_logarithm(matrices, floor)
    # ONNX has no eigenvalues, so its export finds this call by name and uses a series.
    return jax.jit(matrix_logarithm)(matrices, floor)


def of_eigenvalues(function: Callable[[Any], Any], hermitian: Matrices) -> Matrices:
    """Applies a function of numbers to matrices, through their eigenvalues."""
    values: Any
    vectors: Any
    if isinstance(hermitian, np.ndarray):
        # NumPy would raise an error for the whole batch, where JAX gives NaN for one matrix.
        finite: Any = np.isfinite(hermitian).all(axis=(-2, -1), keepdims=True)
        values, vectors = np.linalg.eigh(np.where(finite, hermitian, 0))
        values = np.where(finite[..., 0], values, np.nan)
    else:
        values, vectors = _eigh(hermitian)
    return (vectors * function(values)[..., None, :]) @ vectors.conj().mT


@jax.custom_jvp
def _eigh(hermitian: Matrices) -> tuple[Array, Array]:
    """JAX's `eigh`, which on a CPU takes one matrix at a time, even under `vmap`.

    jaxlib 0.10 shares a batch among XLA's threads, and waits for it on one of those threads. So as
    many calls at once as there are threads, from Python's threads or from `pmap`, never return.
    """
    one = jax.custom_batching.sequential_vmap(_batched_eigh)
    in_turn = jnp.vectorize(one, signature="(c,c)->(c),(c,c)")
    return jax.lax.platform_dependent(hermitian, cpu=in_turn, default=_batched_eigh)


def _batched_eigh(hermitian: Matrices) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(hermitian)
    return values, vectors


_eigh.defjvp(functools.partial(jax.jvp, _batched_eigh))  # `sequential_vmap` has no gradient
