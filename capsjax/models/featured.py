"""What networks on a named feature set share, and the two plain ones."""

import functools

import jax
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from capsjax.errors import look_up
from capsjax.models.base import FITTED, Classifier, FeatureStage, Scored, Statistics, WindowBatch
from capsjax.models.layers import Convolution, DenseHead, batch_norm, max_pool, padded_to
from capsjax.signal import FEATURES, extract_features, fit_features
from capsjax.signal.features import in_range, unfitted_features


def named_feature_stage(name: str, rate: float, replaces_windows: bool = True) -> FeatureStage:
    """The stage of a model that reads the feature set `name`."""
    feature = look_up("feature set", name, FEATURES)

    def fit(before: Statistics | None, windows: np.ndarray, *lengths: np.ndarray) -> Statistics:
        # Weights that were trained before hold only for the features as they were fitted then.
        if before:
            needed = jax.eval_shape(functools.partial(unfitted_features, name, rate=rate), windows)
            if jax.tree.map(np.shape, dict(before)) == jax.tree.map(np.shape, needed):
                return before
        return fit_features(name, windows, rate, *lengths)

    def encode(statistics: Statistics, windows: np.ndarray, *lengths: np.ndarray) -> Array:
        return extract_features(name, statistics, windows, rate, *lengths)

    whole = replaces_windows and bool(feature.pieces)
    return FeatureStage(fit, encode, replaces_windows=replaces_windows, takes_whole_movements=whole)


class FeatureNetwork(Classifier):
    """The base of networks that read the feature set named by `features`.

    The trainer fits the feature set first. Unless the network also `reads_signal`, the trainer
    then computes each window's features once, and runs the model with `encoded` set, on "windows"
    that are one row of features.
    """

    features: str = "multirms"
    encoded: bool = False

    @property
    def reads_signal(self) -> bool:
        return False

    @property
    def feature_stage(self) -> FeatureStage:
        return named_feature_stage(self.features, self.rate, not self.reads_signal)

    def measured(self, windows: WindowBatch) -> Float[Array, "batch values columns"]:
        """The features, scaled by their range in training."""
        fitted = self.variable(
            FITTED, "statistics", unfitted_features, self.features, windows, self.rate
        ).value
        if self.encoded:
            return in_range(fitted, windows.reshape(len(windows), *fitted["low"].shape))
        return in_range(fitted, extract_features(self.features, fitted, windows, self.rate))


class FCN(FeatureNetwork):
    """Batch norm of each feature, then dense layers."""

    dense: tuple[int, ...] = (512, 256)

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        features = self.measured(windows)
        x = batch_norm(features.reshape(len(windows), -1), train, "norm")
        return DenseHead(self.dense, self.classes, name="head")(x), {"features": features}


class CNN1D(FeatureNetwork):
    """EMGCaps' baseline: one convolution along the row of features, max pooling, dense layers."""

    filters: int = 256
    kernel: int = 9
    pool: int = 2
    dense: tuple[int, ...] = (512, 256)

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        self.require_sizes(filters=self.filters, kernel=self.kernel, pool=self.pool)
        features = self.measured(windows)
        x = batch_norm(features.reshape(len(windows), -1), train, "norm")
        x = padded_to(x[..., None], self.kernel)
        x = nn.relu(Convolution(self.filters, (self.kernel,), name="conv")(x))
        x = max_pool(x[:, :, None], self.pool).reshape(len(x), -1)
        return DenseHead(self.dense, self.classes, name="head")(x), {"features": features}
