"""Features of the samples themselves. The signal should be z-scored, as thresholds assume."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from capsjax.ops.cpu.fusion import unfused_on_cpu
from capsjax.ops.cpu.switch import plain_or_fast

WindowBatch = Float[Array, "batch time channels"]
# Each window as one long row, since a few channels are too short a row for a CPU to vectorise.
Rows = Float[Array, "batch time_by_channels"]
Terms = Callable[[Rows, int], tuple[Array, ...]]  # of the rows and the channels, also as rows

_WILLISON = 0.1  # the least step that counts, in standard deviations
_FLOOR = 1e-6  # keeps the logarithms of a flat channel finite
_LANES, _SHIFTS = 128, 8  # so that a tile stays in the cache, and is read once for several shifts
_FOLDS = 12  # with many more, XLA would store a term before adding up its stretches
_HISTOGRAM_EDGES = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)


def hudgins(windows: WindowBatch) -> Float[Array, "batch 4 channels"]:
    """Mean absolute value, zero crossings, slope sign changes and waveform length, per sample.

    From Hudgins et al. (1993), without thresholds.
    """
    return _means_of(_hudgins_terms, windows)


def _hudgins_terms(rows: Rows, channels: int) -> tuple[Array, ...]:
    (earlier, later), (before, at, after) = (_in_a_row(rows, channels, n) for n in (2, 3))
    crosses = (earlier < 0) & (later > 0) | (earlier > 0) & (later < 0)
    # Compared, since XLA may fuse a difference with the z-score, and then equal samples differ.
    goes_on = (before < at) & (at < after) | (before > at) & (at > after)
    return jnp.abs(rows), crosses, ~goes_on, jnp.abs(later - earlier)


def amplitudes(windows: WindowBatch) -> Float[Array, "batch 5 channels"]:
    """RMS, variance, the RMS of the steps, the log detector, and Willison's amplitude."""
    power, slope_power, logarithm, willison = _means_of(_amplitude_terms, windows).swapaxes(0, 1)
    values = (power**0.5, windows.var(axis=1), slope_power**0.5, jnp.exp(logarithm), willison)
    return jnp.stack(values, axis=1)


def _amplitude_terms(rows: Rows, channels: int) -> tuple[Array, ...]:
    earlier, later = _in_a_row(rows, channels, 2)
    steps = jnp.abs(later - earlier)
    return rows**2, steps**2, jnp.log(jnp.abs(rows) + _FLOOR), steps > _WILLISON


def ls4(windows: WindowBatch) -> Float[Array, "batch 4 channels"]:
    """L-scale, maximum fractal length, mean square root and Willison's amplitude."""
    return plain_or_fast(plain_ls4, _ls4_in_lanes, windows)


def plain_ls4(windows: WindowBatch) -> Float[Array, "batch 4 channels"]:
    """Computes `ls4` by sorting the samples. Accelerators take this path."""
    time = windows.shape[1]
    ranks = 2.0 * jnp.arange(time) - (time - 1)
    return _ls4(windows, jnp.einsum("btc,t->bc", windows.sort(axis=1), ranks, precision="highest"))


def _ls4_in_lanes(windows: WindowBatch) -> Float[Array, "batch 4 channels"]:
    """Computes `ls4` by comparing every pair of samples, which beats XLA's sort on a CPU."""
    batch, time, channels = windows.shape
    lanes = min(batch * channels, _LANES)
    columns = jnp.pad(
        windows.swapaxes(0, 1).reshape(time, -1), [(0, 0), (0, -batch * channels % lanes)]
    )

    def of_tile(tile: Array) -> Array:
        twice = jnp.vstack([tile, tile])

        def add_shifts(turn: Array, total: Array) -> Array:
            for shift in (_SHIFTS * turn + 1 + step for step in range(_SHIFTS)):
                # Half-way round, each pair is met twice. Past that, all have been met.
                weight = jnp.sign(time - 2 * shift) / 2 + 0.5
                total += weight * jnp.abs(tile - lax.dynamic_slice_in_dim(twice, shift, time))
            return total

        distances = lax.fori_loop(0, time // (2 * _SHIFTS) + 1, add_shifts, jnp.zeros_like(tile))
        return _ls4(tile[None], distances.sum(axis=0)[None])[0]

    values = lax.map(of_tile, columns.reshape(time, -1, lanes).swapaxes(0, 1)).swapaxes(0, 1)
    return values.reshape(4, -1)[:, : batch * channels].reshape(4, batch, channels).swapaxes(0, 1)


def _ls4(windows: WindowBatch, distances: Float[Array, "batch channels"]) -> Array:
    """Computes the four features from `distances`, the sum of |a - b| over all pairs of samples."""
    time, steps = windows.shape[1], jnp.abs(jnp.diff(windows, axis=1))
    l_scale, length = distances / max(time * (time - 1), 1), jnp.log10(steps.sum(axis=1) + _FLOOR)
    # The root of a negative sample is imaginary, so the two signs add at right angles.
    roots = jnp.sqrt(jnp.abs(windows))
    above, below, willison = _means(
        jnp.where(windows > 0, roots, 0), jnp.where(windows < 0, roots, 0), steps > _WILLISON
    ).swapaxes(0, 1)
    return jnp.stack([l_scale, length, jnp.hypot(above, below), willison], axis=1)


def tdpsd(windows: WindowBatch) -> Float[Array, "batch 6 channels"]:
    """Six descriptors of the power spectrum, each set against that of the signal's log power."""
    of_signal, of_log = (_descriptors(x) for x in (windows, jnp.log(windows**2 + _FLOOR)))
    return -2 * of_signal * of_log / (of_signal**2 + of_log**2 + _FLOOR)


def _descriptors(windows: WindowBatch) -> Float[Array, "batch 6 channels"]:
    """Computes TD-PSD's six descriptors from the spectrum's moments.

    By Parseval's theorem, those moments are the powers of the signal's derivatives.
    """
    first = jnp.diff(windows, axis=1)
    second = jnp.diff(first, axis=1)
    steps = max(first.shape[1], 1)
    powers = (windows**2).sum(1), (first**2).sum(1) / steps, (second**2).sum(1) / steps
    m0, m2, m4 = (10 * (power + _FLOOR) ** 0.05 for power in powers)
    sparseness = m0 / jnp.sqrt(jnp.abs((m0 - m2) * (m0 - m4)) + _FLOOR)
    length_ratio = jnp.abs(first).sum(1) / (jnp.abs(second).sum(1) + _FLOOR)
    values = (m0, m0 - m2, m0 - m4, sparseness, m2 / jnp.sqrt(m0 * m4), length_ratio)
    return jnp.log(jnp.abs(jnp.stack(values, axis=1)) + _FLOOR)


def histogram(windows: WindowBatch) -> Float[Array, "batch 6 channels"]:
    """The share of the samples in each of six bins, from -3 to 3 standard deviations."""
    return jnp.diff(_means(*(windows < edge for edge in _HISTOGRAM_EDGES)), axis=1)


def piece_rms(
    windows: WindowBatch, pieces: int, lengths: Int[Array, "batch"] | None = None
) -> Float[Array, "batch pieces channels"]:
    """The RMS of pieces that start at equal intervals.

    One of several lasts three quarters of a window, or to its end. With `lengths`, each window is
    a whole movement of so many samples and then padding, and a piece ends where the next starts.
    """
    time = jnp.arange(windows.shape[1])[None, None]
    total = jnp.full((1, 1, 1), windows.shape[1]) if lengths is None else lengths[:, None, None]
    index = jnp.arange(pieces)[None, :, None]
    start, stop = index * total // pieces, (index + 1) * total // pieces
    if lengths is None and pieces > 1:
        stop = start + 3 * total // 4
    inside = (start <= time) & (time < jnp.maximum(stop, start + 1))
    weights = inside / inside.sum(axis=-1, keepdims=True)
    return jnp.sqrt(jnp.matmul(weights, windows**2, precision="highest"))


def _means(*per_sample: Array) -> Float[Array, "batch values channels"]:
    """Stacks each array's mean over time, which is zero for an array with no samples."""
    return jnp.stack([v.sum(axis=1, dtype=float) / max(v.shape[1], 1) for v in per_sample], axis=1)


def _means_of(terms: Terms, windows: WindowBatch) -> Float[Array, "batch values channels"]:
    """Computes `_means` of the terms, on rows."""
    batch, time, channels = windows.shape
    rows = windows.reshape(batch, time * channels)
    lengths = jax.eval_shape(lambda rows: terms(rows, channels), rows)
    means = []
    for whole, parts in zip(lengths, _folded(rows, terms=terms, channels=channels), strict=True):
        left = jnp.hstack(parts)
        total = left.reshape(batch, left.shape[1] // channels, channels).sum(axis=1)
        means.append(total / max(whole.shape[1] // channels, 1))
    return jnp.stack(means, axis=1)


@unfused_on_cpu
def _folded(rows: Rows, *, terms: Terms, channels: int) -> list[tuple[Array, Array]]:
    """For each term, the sum of equal stretches of it, and what is left after the last stretch.

    This sum vectorises, and leaves little for the slow one that keeps the channels apart.
    """
    folded = []
    for values in terms(rows, channels):
        width = values.shape[1] // channels // _FOLDS * channels
        *stretches, rest = jnp.split(values.astype(float), width * np.arange(1, _FOLDS + 1), axis=1)
        folded.append((functools.reduce(jnp.add, stretches), rest))
    return folded


def _in_a_row(rows: Rows, channels: int, count: int) -> list[Array]:
    """The first, second and further samples of every `count` that follow one another."""
    length = max(rows.shape[1] - (count - 1) * channels, 0)
    return [rows[:, place * channels : place * channels + length] for place in range(count)]
