"""Models whose features and linear read-out are fitted in closed form, without gradients."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float, Int

from capsjax.errors import InputError
from capsjax.models.base import (
    FITTED,
    Classifier,
    FeatureStage,
    Scored,
    Scores,
    Statistics,
    WindowBatch,
)
from capsjax.ops.discriminant import class_statistics, discriminant, shrunk
from capsjax.signal.feature_spaces import Batch, Covariances, EnvelopeLevels, Features, FeatureSpace
from capsjax.signal.kinds import kind_of
from capsjax.signal.time_features import hudgins

_ENCODER_WINDOWS = 256

_compiled_hudgins = jax.jit(hudgins)


class Discriminant(Classifier):
    """The base of models that average one shrinkage LDA for each group of their features.

    The trainer fits these first and computes each window's features once. It then runs the model
    with `encoded` set, on "windows" that are one row of features. It calls `fit_encoder` and
    `encode` on NumPy's arrays, without compiling them; within the model they get JAX's.
    """

    shrinkage: float = 0.3
    prior_share: float = 0.5
    encoded: bool = False
    has_discriminant = True

    @property
    def feature_stage(self) -> FeatureStage | None:
        @np.errstate(all="ignore")  # a member with NaN is reported as diverged
        def fit(_: Statistics | None, windows: np.ndarray) -> Statistics:
            return {"encoder": np.asarray(self.fit_encoder(windows))}

        @np.errstate(all="ignore")
        def encode(statistics: Statistics, windows: np.ndarray) -> np.ndarray | Array:
            return self.encode(statistics["encoder"], windows)

        def fit_readout(before: Statistics | None, features: Any, labels: Any) -> Statistics:
            _, groups, size = features.shape
            prior = np.asarray((before or {}).get("within"))
            fits = prior.shape == (groups, size, size)
            return self.fit_readout(features, labels, prior if fits else None)

        return None if self.encoded else FeatureStage(fit, encode, fit_readout, _ENCODER_WINDOWS)

    @abc.abstractmethod
    def fit_encoder(self, windows: Batch) -> np.ndarray | Array:
        """Returns the statistics of the training windows that `encode` needs."""

    @abc.abstractmethod
    def encode(self, encoder: np.ndarray | Array, windows: Batch) -> Features:
        """Returns each window's features, given the result of `fit_encoder`."""

    @nn.nowrap
    def fit_readout(
        self,
        features: Float[np.ndarray, "examples groups size"],
        labels: Int[np.ndarray, "examples"],
        prior: Float[np.ndarray, "groups size size"] | None = None,
    ) -> dict[str, np.ndarray]:
        """Fits each group's LDA, and returns its arrays by name.

        `prior` is an earlier fit's covariance within classes, which gets a weight of
        `prior_share` beside this fit's.
        """
        if not 0 < self.shrinkage <= 1:
            raise InputError(f"Shrinkage must be above 0 and at most 1, not {self.shrinkage}.")
        if not 0 <= self.prior_share <= 1:
            raise InputError(f"The prior_share must be from 0 to 1, not {self.prior_share}.")
        centre = features.mean(axis=0, dtype=np.float64)
        space = self.feature_space
        drift, groups = space.drift(centre.shape[1]), []
        for group in range(len(centre)):
            centred = features[:, group] - centre[group]
            means, within = class_statistics(centred, labels, self.classes)
            if prior is not None:
                within = (1 - self.prior_share) * within + self.prior_share * prior[group]
            expected = shrunk(within, self.shrinkage * space.shrinkage_share, drift)
            turned, log_priors = zip(*space.turned_means(means, len(centre)), strict=True)
            slopes, offsets = zip(*(discriminant(m, expected, labels) for m in turned), strict=True)
            priors = np.repeat(log_priors, self.classes)
            groups.append((np.hstack(slopes), np.hstack(offsets) + priors, within))
        weights, bias, within = map(np.stack, zip(*groups, strict=True))
        fitted = {"centre": centre, "weights": weights, "bias": bias, "within": within}
        fitted["spread"] = np.sqrt(np.einsum("gii->gi", within).mean() + 1e-9)
        return {name: np.asarray(value, np.float32) for name, value in fitted.items()}

    @property
    def feature_space(self) -> FeatureSpace:
        """How its features are expected to change between training and use."""
        return FeatureSpace()

    @nn.compact
    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        fitted = self.variable(FITTED, "statistics", self._unfitted, windows).value
        with jax.default_matmul_precision("highest"):  # an accelerator would round to 3 digits
            features = windows if self.encoded else self.encode(fitted["encoder"], windows)
        features = features.reshape(len(windows), *fitted["centre"].shape)
        scaled = (features - fitted["centre"][None]) / fitted["spread"]
        return self.decide(scaled, self.logits(fitted, features), train)

    @nn.nowrap
    def logits(self, fitted: dict[str, Any], features: Any) -> Any:
        """Each class's log-likelihood, averaged over the groups, in NumPy or in JAX.

        A class that is known at several turns of the armband takes its best.
        """
        centred = (features - fitted["centre"][None]).reshape(len(features), -1)
        with jax.default_matmul_precision("highest"):
            logits = centred @ fitted["weights"].reshape(centred.shape[1], -1)
        logits = logits / len(fitted["bias"]) + fitted["bias"].mean(axis=0, keepdims=True)
        return logits.reshape(len(logits), -1, self.classes).max(axis=1)

    def decide(
        self, features: Float[Array, "batch groups size"], logits: Scores, train: bool
    ) -> Scored:
        """Returns the scores and intermediates. A subclass overrides it to add trained layers."""
        return logits, {"features": features}

    def _unfitted(self, windows: WindowBatch) -> dict[str, Any]:
        encoder = self.fit_encoder(windows)
        _, groups, size = self.encode(encoder, windows).shape
        columns = self.classes * len(self.feature_space.turned_means(np.zeros((1, size)), groups))
        return {
            "encoder": encoder,
            "centre": jnp.zeros((groups, size)),
            "weights": jnp.zeros((groups, size, columns)),
            "bias": jnp.zeros((groups, columns)),
            "within": jnp.zeros((groups, size, size)),
            "spread": jnp.ones(()),
        }


class TimeDomainLDA(Discriminant):
    """An LDA on Hudgins' features, each scaled to unit variance."""

    shrinkage: float = 1e-3

    @nn.nowrap
    def fit_encoder(self, windows: Batch) -> np.ndarray | Array:
        deviation = _hudgins_like(windows).std(axis=0)
        return (deviation != 0) / (deviation + (deviation == 0))

    @nn.nowrap
    def encode(self, encoder: np.ndarray | Array, windows: Batch) -> Features:
        return (_hudgins_like(windows) * encoder[None]).reshape(len(windows), 1, -1)


def _hudgins_like(windows: Batch) -> Float[np.ndarray | Array, "batch 4 channels"]:
    """Hudgins' features, in the same kind of array as `windows`."""
    return windows.__array_namespace__().asarray(_compiled_hudgins(windows))


class CovarianceLDA(Discriminant):
    """An LDA on the logarithm of the whitened channel covariance, over all bands and in each.

    Attributes:
        band_edges: Fractions of 500 Hz, or of the Nyquist frequency where that is lower.
        group_channels: Covariances are taken within runs of at most this many channels, so that
            the features grow with the channel count and not with its square.
        phase: Whether to keep the imaginary part of the cross-spectrum.
        gain_drift: How far to distrust each channel's power, which changes with its contact.
        effort_drift: How far to distrust the power of all together, which changes with effort.
        turns: Each gesture is also known as it would look with the armband turned by up to this
            many electrodes either way. That needs raw EMG, from rings of six or more in one group.
        rings: How many equal rings the channels make. Studies and `fit` take it from the layout.
        envelope: Whether the signal is an envelope, counted from its floor. Its information is in
            its level, which no covariance holds, so the model then reads `envelope_features`.
    """

    shrinkage: float = 0.1
    band_edges: tuple[float, ...] = (0.03, 1.0)
    group_channels: int = 16
    phase: bool = False
    gain_drift: float = 0.0
    envelope: bool = False
    effort_drift: float = 0.0
    turns: int = 0
    rings: int = 0

    @nn.nowrap
    def layout_settings(self, grids: tuple[Any, ...], rings: int) -> dict[str, Any]:
        return {"rings": rings} if self.turns else {}

    @property
    def feature_space(self) -> Covariances | EnvelopeLevels:
        settings = {f.name: getattr(self, f.name) for f in dataclasses.fields(Covariances)}
        return kind_of(self.envelope).feature_space(**settings)

    @nn.nowrap
    def fit_encoder(self, windows: Batch) -> np.ndarray | Array:
        return self.feature_space.fit_encoder(windows)

    @nn.nowrap
    def encode(self, encoder: np.ndarray | Array, windows: Batch) -> Features:
        return self.feature_space.encode(encoder, windows)
