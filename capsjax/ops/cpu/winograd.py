"""The transforms of Winograd's method, which convolves with fewer products (Lavin and Gray, 2016).

A tile of inputs and a kernel are each transformed, and multiplied term by term. A third transform
turns those products into a tile of outputs.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from capsjax.ops.cpu.fusion import unfused

Matrix = tuple[tuple[float, ...], ...]

_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)  # more would magnify rounding too much
LONGEST_TILE = len(_POINTS) + 1  # of inputs


def transforms(taps: int, outputs: int) -> list[Matrix]:
    """The transforms of the inputs, the kernel and the products, for a tile of so many outputs.

    They evaluate polynomials at a few points and at infinity, and interpolate between those.
    """
    points = _POINTS[: taps + outputs - 2]

    def evaluation(terms: int) -> np.ndarray:
        return np.vstack([np.vander(points, terms, increasing=True), np.eye(terms)[-1]])

    interpolation = np.linalg.inv(evaluation(len(points) + 1)).T.round(12)
    scale = np.abs(interpolation).max(axis=1, keepdims=True)  # costs nothing in the kernel
    matrices = interpolation / scale, evaluation(taps) * scale, evaluation(outputs).T
    return [tuple(map(tuple, matrix.tolist())) for matrix in matrices]


def grid_transforms(axes: Sequence[tuple[int, Sequence[int], int]]) -> list[np.ndarray]:
    """The three transforms of a flattened grid, from each axis's inputs, offsets and outputs."""
    per_axis = []
    for inputs, offsets, outputs in axes:
        to_inputs, *others = map(np.array, transforms(len(offsets), outputs))
        # The columns outside the grid would multiply its padding.
        per_axis.append((to_inputs[:, -offsets[0] : inputs - offsets[0]], *others))
    return [functools.reduce(np.kron, matrices) for matrices in zip(*per_axis, strict=True)]


@unfused
def combined(*terms: Array, matrix: Matrix) -> list[Array]:
    """Multiplies the list of terms by a transform, skipping its zeros."""
    return [
        functools.reduce(jnp.add, (w * term for w, term in zip(row, terms, strict=True) if w))
        for row in matrix
    ]
