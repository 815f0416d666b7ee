"""Linear discriminant analysis with shrinkage, in closed form. It is fitted once, on the host."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int

Covariance = Float[np.ndarray, "size size"]

_ABSENT = -1e4  # the score of a class that has no examples
_LARGE = 800  # features


def class_means(
    features: Float[np.ndarray, "examples *shape"],
    labels: Int[np.ndarray, "examples"],
    classes: Int[np.ndarray, "classes"] | None = None,
) -> Float[np.ndarray, "classes *shape"]:
    """The mean of each of `classes`, or of each label that occurs. An absent class has zeros."""
    members = labels == (np.unique(labels) if classes is None else classes)[:, None]
    shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return np.tensordot(shares.astype(features.dtype), features, axes=1)


def class_statistics(
    features: Float[np.ndarray, "examples size"], labels: Int[np.ndarray, "examples"], classes: int
) -> tuple[Float[np.ndarray, "classes size"], Covariance]:
    """Each class's mean, and the covariance within classes."""
    means = class_means(features, labels, np.arange(classes))
    residuals = features - means[labels]
    return means, residuals.T @ residuals / len(features)


def shrunk(within: Covariance, shrinkage: float, drift: Covariance | float = 0.0) -> Covariance:
    """Adds `drift`, in mean variances, and then moves the share `shrinkage` towards a sphere."""
    within = within + drift * within.diagonal().mean()
    sphere = np.eye(len(within)) * (within.diagonal().mean() + 1e-9)
    return (1 - shrinkage) * within + shrinkage * sphere


def discriminant(
    means: Float[np.ndarray, "classes size"], within: Covariance, labels: Int[np.ndarray, "_"]
) -> tuple[Float[np.ndarray, "size classes"], Float[np.ndarray, "classes"]]:
    """Weights and biases that give the log-likelihood of each class that is among `labels`."""
    weights = np.linalg.solve(within, means.T)
    present = np.isin(np.arange(len(means)), labels)
    return weights * present, np.where(present, -np.sum(means.T * weights, axis=0) / 2, _ABSENT)


def low_rank(within: Covariance, rank: int) -> tuple[Float[np.ndarray, "rank size"], float]:
    """Returns factors F and a residual r, such that Fᵀ F + r I has the largest variances."""
    size = len(within)
    variances, axes = _largest_eigenpairs(within, rank)
    residual = float(np.trace(within) - variances.sum()) / (size - rank)
    return (axes * np.sqrt(np.maximum(variances - residual, 0))).T, residual


def _largest_eigenpairs(within: Covariance, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = len(within)
    if size >= _LARGE:
        from scipy.linalg import eigh  # slow to import, but finds only those that are wanted

        # It may fail, or find too few, where many are equal, as with fewer windows than `count`.
        with contextlib.suppress(np.linalg.LinAlgError):
            found = eigh(within.astype(np.float32), subset_by_index=(size - count, size - 1))
            if len(found[0]) == count:
                return found
    variances, axes = np.linalg.eigh(within)
    return variances[-count:], axes[:, -count:]


def woodbury(factors: Float[np.ndarray, "rank size"], residual: float) -> np.ndarray:
    """Returns D, such that the inverse of Fᵀ F + r I is (I - Dᵀ D) / r."""
    root = np.linalg.cholesky(factors @ factors.T + residual * np.eye(len(factors)))
    return np.linalg.inv(root) @ factors


def squared_distances(points: Any, means: Any) -> Any:
    """From each row of `points` to each row of `means`, in NumPy or in JAX."""
    lengths = (points**2).sum(axis=1)[:, None] + (means**2).sum(axis=1)[None]
    return (lengths - 2 * points @ means.T).clip(0)
