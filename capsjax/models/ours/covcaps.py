"""CovCaps: multi-band covariance features under a capsule head."""

import dataclasses

from flax import linen as nn
from jaxtyping import Array, Float

from capsjax import ops
from capsjax.errors import InputError
from capsjax.models.base import Scored, Scores
from capsjax.models.capsules import CapsuleNetwork
from capsjax.models.discriminants import CovarianceLDA


class CovCaps(CapsuleNetwork, CovarianceLDA):
    """A capsule head and an LDA on the same multi-band covariance features.

    A class's score is its capsule's length plus `linear_share` of its LDA log-likelihood. The
    capsules train alone: on the windows that it was fitted to, the LDA is so sure that they would
    have nothing left to learn.

    An envelope has few features, so a layer of `envelope_units` comes before the capsules.
    """

    shrinkage: float = 0.5
    band_edges: tuple[float, ...] = (0.03, 0.2, 0.45, 1.0)
    phase: bool = True
    gain_drift: float = 0.6
    primary_capsules: int = 16
    class_dim: int = 8
    routing_rounds: int = 2
    dropout: float = 0.1
    linear_share: float = 0.035
    envelope_units: int = 128

    @nn.nowrap
    def linear_half(self) -> CovarianceLDA:
        """The LDA alone, which is fitted again in a moment when electrodes fail."""
        fields = (field.name for field in dataclasses.fields(CovarianceLDA))
        return CovarianceLDA(**{f: getattr(self, f) for f in fields if f not in ("parent", "name")})

    def decide(
        self, features: Float[Array, "batch groups size"], logits: Scores, train: bool
    ) -> Scored:
        if not 0 <= self.dropout < 1:
            raise InputError(f"Dropout must be at least 0 and below 1, not {self.dropout}.")
        features = self.feature_space.for_capsules(features)
        if train:
            features = ops.dropout(self.make_rng("dropout"), features, float(self.dropout))
        if self.feature_space.are_few and self.envelope_units:
            features = nn.gelu(nn.Dense(self.envelope_units, name="levels")(features))
        hidden = nn.Dense(self.primary_features(), name="primary")(features)
        scores, intermediates = self.routed(ops.squash(self.as_capsules(nn.gelu(hidden))))
        if not train:
            scores = scores + self.linear_share * (logits - logits.max(axis=1, keepdims=True))
        return scores, intermediates
