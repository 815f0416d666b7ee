"""The features that a discriminant reads from each kind of signal, and how they change in use."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from capsjax.errors import InputError
from capsjax.ops import covariance
from capsjax.signal.envelopes import envelope_features

Batch = Float[np.ndarray | Array, "batch time channels"]
Features = Float[np.ndarray | Array, "batch groups size"]
Means = Float[np.ndarray, "classes size"]

_FLOOR = 3e-3  # of a typical window's power
_CENTRE_FLOOR = 1e-3
_TURN_COST = 4.0  # in log-likelihood, for each electrode
_LEAST_RING = 6  # electrodes; with fewer, one step is more than an armband slips
_FEATURE_RIDGE = 0.03  # of each feature's variance


class FeatureSpace:
    """Features that are expected to stay as they were in training.

    Attributes:
        shrinkage_share: The share of a model's `shrinkage` that they need.
        are_few: Whether capsules need a layer in front of them to make use of so few.
    """

    shrinkage_share = 1.0
    are_few = False

    def turned_means(self, means: Means, groups: int) -> list[tuple[Means, float]]:
        """Returns the classes' means at each turn of the armband, with that turn's log prior."""
        return [(means, 0.0)]

    def drift(self, size: int) -> Float[np.ndarray, "size size"]:
        """Returns the covariance to expect beyond training's, in mean feature variances."""
        return np.zeros((size, size))


class EnvelopeLevels(FeatureSpace):
    """`envelope_features`, whitened, since features that move together slow capsules' training."""

    shrinkage_share = 0.05  # covariances have far more features to estimate
    are_few = True

    def fit_encoder(self, windows: Batch) -> Float[np.ndarray | Array, "size size"]:
        features = envelope_features(windows).reshape(len(windows), -1)
        centred = features - features.mean(axis=0, keepdims=True)
        gains = 1 / (centred.std(axis=0, keepdims=True) + 1e-3)
        correlation = (centred * gains).T @ (centred * gains) / len(features)
        ridge = np.float32(_FEATURE_RIDGE * np.eye(features.shape[1]))
        return gains.T * covariance.of_eigenvalues(lambda values: values**-0.5, correlation + ridge)

    def encode(self, encoder: np.ndarray | Array, windows: Batch) -> Features:
        return envelope_features(windows).reshape(len(windows), 1, -1) @ encoder

    def for_capsules(self, features: Float[Array, "batch groups size"]) -> Float[Array, "batch _"]:
        return features[:, 0]


@dataclasses.dataclass(frozen=True)
class Covariances(FeatureSpace):
    """The logarithms of raw EMG's whitened covariances. The settings are `CovarianceLDA`'s."""

    rate: float | int
    band_edges: Any = (0.03, 1.0)
    group_channels: int = 16
    phase: bool = False
    gain_drift: float | int = 0.0
    effort_drift: float | int = 0.0
    turns: int = 0
    rings: int = 0

    def fit_encoder(self, windows: Batch) -> np.ndarray | Array:
        return covariance.fit_whitener(self._covariances(windows), _CENTRE_FLOOR)

    def encode(self, encoder: np.ndarray | Array, windows: Batch) -> Features:
        logarithms = covariance.tangent(self._covariances(windows), encoder, _FLOOR)
        return covariance.upper_triangle(logarithms).reshape(*logarithms.shape[:2], -1)

    def for_capsules(self, features: Float[Array, "batch groups size"]) -> Float[Array, "batch _"]:
        """Selects the covariance over all bands, and each band's powers.

        A narrow band of a short window is noisy. An LDA averages that out; capsules memorise it.
        """
        bands = features.reshape(*features.shape[:2], self._matrices, -1)
        channels = self._channels(features.shape[2])
        real = channels * (channels + 1) // 2
        kept = (bands[:, :, 0, :real], bands[:, :, 1:, covariance.diagonal_entries(channels)])
        rows = [part.reshape(len(features), -1) for part in kept]
        return features.__array_namespace__().concatenate(rows, axis=1) / 4

    def turned_means(self, means: Means, groups: int) -> list[tuple[Means, float]]:
        channels, rings = self._channels(means.shape[1]), self.rings
        are_equal = rings and channels % rings == 0 and channels >= _LEAST_RING * rings
        if groups > 1 or not (self.turns and are_equal):
            return [(means, 0.0)]
        bands, turned = means.reshape(len(means), self._matrices, -1), []
        for by in range(-self.turns, self.turns + 1):
            order = np.roll(np.arange(channels).reshape(rings, -1), by, axis=1).ravel()
            moved = covariance.reordered(bands, order).reshape(means.shape)
            turned.append((moved, -_TURN_COST * abs(by)))
        return turned

    def drift(self, size: int) -> Float[np.ndarray, "size size"]:
        # A channel's gain adds the same amount to its log power in every band.
        powers = covariance.diagonal_entries(self._channels(size))
        gains = np.tile(np.eye(size // self._matrices)[powers], self._matrices)
        effort = gains.sum(axis=0)
        return self.gain_drift * gains.T @ gains + self.effort_drift * np.outer(effort, effort)

    @property
    def _matrices(self) -> int:
        """The number of covariance matrices: one a band and, with several bands, their sum."""
        return len(self.band_edges) if len(self.band_edges) > 2 else 1

    def _channels(self, size: int) -> int:
        """The number of channels in a group that has `size` features."""
        return math.isqrt(size // self._matrices * (1 if self.phase else 2))

    def _covariances(self, windows: Batch) -> Inexact[np.ndarray | Array, "batch groups bands c c"]:
        edges = self.band_edges
        if len(edges) < 2 or min(np.diff(edges)) <= 0 or self.group_channels < 1:
            raise InputError("band_edges needs two or more rising numbers, and group_channels 1+.")
        xp, (samples, channels) = windows.__array_namespace__(), windows.shape[-2:]
        runs = covariance.channel_groups(channels, self.group_channels)
        groups = xp.stack([windows[..., run[0] : run[-1] + 1] for run in runs], axis=1)
        # The fewer samples there are for each channel, the less their covariances are believed.
        shrinkage = min(runs.shape[1] / samples / 4, 0.5)
        bands = covariance.band_covariances(groups, self.rate, [*map(float, edges)], shrinkage)
        return bands if self.phase else bands.real
