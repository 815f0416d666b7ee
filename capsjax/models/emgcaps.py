"""EMGCaps (Dhaouadi): a one-dimensional capsule network on a row of features."""

from flax import linen as nn

from capsjax.errors import InputError
from capsjax.models.base import Labels, Losses, Scored, Scores, WindowBatch, accepts_features
from capsjax.models.capsules import CapsuleNetwork
from capsjax.models.featured import FeatureNetwork
from capsjax.models.layers import (
    Convolution,
    DenseHead,
    SquashChoice,
    batch_norm,
    chosen_squash,
    only_capsule,
    padded_to,
)

_KERNEL, _PRIMARY_KERNEL = 9, 5


class EMGCaps(CapsuleNetwork, FeatureNetwork):
    """A capsule network that convolves along a row of features, and reconstructs that row.

    The defaults are the paper's size. Each batch norm has statistics for every position.

    Attributes:
        margin_weight: The margin loss's weight. The reconstruction's squared error has the rest.
    """

    filters: int = 256
    primary_capsules: int = 32
    primary_dim: int = 8
    squash: SquashChoice = "sabour"
    decoder: tuple[int, ...] = (512, 1024)
    margin_weight: float = 0.9

    @nn.compact
    def __call__(
        self, windows: WindowBatch, *, train: bool = False, labels: Labels | None = None
    ) -> Scored:
        """Scores windows, and reconstructs features from the label's capsule, or the longest."""
        self.require_sizes(filters=self.filters)
        if not 0 < self.margin_weight <= 1:
            raise InputError(f"margin_weight must be above 0, up to 1, not {self.margin_weight}.")
        features = self.measured(windows).reshape(len(windows), -1)
        x = batch_norm(features, train, "input_norm")
        x = padded_to(x[..., None], _KERNEL + _PRIMARY_KERNEL - 1)
        x = nn.relu(Convolution(self.filters, (_KERNEL,), name="conv")(x))
        x = batch_norm(x, train, "conv_norm")
        x = Convolution(self.primary_features(), (_PRIMARY_KERNEL,), stride=2, name="primary")(x)
        primary = chosen_squash(self.squash)(self.as_capsules(x))
        # At a scale of one the capsules would be long, and the classes would start saturated.
        x = batch_norm(primary, train, "primary_norm", scale=self.primary_dim**-0.5)
        scores, intermediates = self.routed(x, self.squash)
        decoder = DenseHead(self.decoder, features.shape[1], name="decoder")
        reconstruction = nn.sigmoid(decoder(only_capsule(intermediates["capsules"], labels)))
        return scores, intermediates | {
            "features": features,
            "primary": primary,
            "reconstruction": reconstruction,
        }

    @accepts_features
    def training_loss(self, windows: WindowBatch, labels: Labels) -> tuple[Losses, Scores]:
        scores, intermediates = self(windows, train=True, labels=labels)
        error = ((intermediates["reconstruction"] - intermediates["features"]) ** 2).sum(axis=1)
        margin = self.loss(scores, labels)
        return self.margin_weight * margin + (1 - self.margin_weight) * error, scores
