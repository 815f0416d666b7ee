"""CovLSTM: an LSTM that follows the covariance features of one window after another."""

from typing import Any

import jax
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from capsjax import ops
from capsjax.errors import InputError
from capsjax.models.base import FITTED, FeatureStage, StatefulNetwork, Statistics
from capsjax.models.recurrent import LSTMLayer
from capsjax.signal.feature_spaces import Batch
from capsjax.signal.kinds import kind_of

_FITTED_ON = 512  # windows
_LEAST_POWER = 0.003  # of a z-scored channel; it keeps the logarithm finite


class CovLSTM(StatefulNetwork):
    """A dense layer on each window's features, an LSTM over the windows, and a read-out.

    The trainer computes the features once, and runs the model on them with `encoded` set.

    Attributes:
        postures: The read-out is a linear one plus a blend of this many learnt outputs, since a
            hand passes through few of the postures that its joints allow. 0 leaves those out.
        dropout, input_dropout: The rates after the layers, and on the features.
        feature_drift: The deviation of a random offset to the features in training. It lasts a
            whole stretch, as that of another day or another arm would.
        envelope: Whether the signal is an envelope, whose levels then stand for covariances.
    """

    dense: int = 96
    units: int = 96
    postures: int = 48
    dropout: float = 0.15
    input_dropout: float = 0.15
    feature_drift: float = 0.15
    envelope: bool = False
    encoded: bool = False

    @property
    def feature_stage(self) -> FeatureStage | None:
        def fit(before: Statistics | None, windows: np.ndarray) -> Statistics:
            fitted = self.fit_statistics(windows)
            # Weights that were trained before hold only for the features as they were fitted then.
            is_alike = jax.tree.map(np.shape, before) == jax.tree.map(np.shape, fitted)
            return before if before and is_alike else fitted

        return None if self.encoded else FeatureStage(fit, self.encode, fitted_on=_FITTED_ON)

    @nn.nowrap
    @np.errstate(all="ignore")  # a member with NaN is reported as diverged
    def fit_statistics(self, windows: Batch) -> Statistics:
        """Fits what `encode` needs, in NumPy or in JAX."""
        encoder = kind_of(self.envelope).feature_space(rate=self.rate).fit_encoder(windows)
        features = self.encode({"encoder": encoder, "centre": 0, "spread": 1}, windows)
        centre, spread = features.mean(axis=0, keepdims=True), features.var(axis=0).mean() ** 0.5
        return {"encoder": encoder, "centre": centre, "spread": spread[None, None] + 1e-6}

    @nn.nowrap
    @np.errstate(all="ignore")
    def encode(self, fitted: Statistics, windows: Batch) -> Float[np.ndarray | Array, "batch size"]:
        """Each window's features, and the level of its last quarter, in which a change shows."""
        xp, space = windows.__array_namespace__(), kind_of(self.envelope).feature_space
        whole = space(rate=self.rate).encode(fitted["encoder"], windows).reshape(len(windows), -1)
        power = (windows[:, 3 * windows.shape[1] // 4 :] ** 2).mean(axis=1)
        features = xp.concatenate([whole, xp.log(power + _LEAST_POWER) / 2], axis=1)
        return (features - fitted["centre"]) / fitted["spread"]

    @nn.compact
    def __call__(
        self,
        windows: Float[Array, "batch hops time channels"],
        state: Any = None,
        *,
        train: bool = False,
    ) -> tuple[Float[Array, "batch hops outputs"], dict[str, Any]]:
        self.require_sizes(dense=self.dense, units=self.units)

        def dropout(x: Array, rate: float = self.dropout) -> Array:
            if not 0 <= rate < 1:
                raise InputError(f"Dropout must be at least 0 and below 1, not {rate}.")
            return ops.dropout(self.make_rng("dropout"), x, float(rate)) if train else x

        x: Any = jax.lax.collapse(windows, 0, 2)
        if not self.encoded:
            fitted = self.variable(FITTED, "statistics", self.fit_statistics, x).value
            with jax.default_matmul_precision("highest"):  # an accelerator would round to 3 digits
                x = self.encode(fitted, x)
        x = x.reshape(*windows.shape[:2], -1).swapaxes(0, 1)
        if train and self.feature_drift:
            x += self.feature_drift * jax.random.normal(self.make_rng("dropout"), x[:1].shape)
        x = dropout(x, self.input_dropout)
        x = dropout(nn.gelu(nn.Dense(self.dense, name="features")(x)))
        lstm, zeros = LSTMLayer(self.units, name="lstm"), np.zeros((len(windows), self.units), "f4")
        x, state = (lstm(x), None) if train else lstm(x, state or (zeros, zeros))
        x = dropout(x.swapaxes(0, 1))
        if self.postures:
            shares = nn.softmax(3 * nn.Dense(self.postures, name="postures")(x))
            x = jax.numpy.concatenate([0.3 * x, 4 * shares], axis=-1)
        return nn.Dense(self.classes, name="head")(x), {"state": state}
