"""The base of every capsule network (its last layer, scores and loss), and the original CapsNet."""

from flax import linen as nn
from jaxtyping import Array, Float

from capsjax import ops
from capsjax.errors import InputError
from capsjax.models.base import (
    Classifier,
    Labels,
    Losses,
    Scored,
    Scores,
    SignalNetwork,
    WindowBatch,
)
from capsjax.models.layers import (
    RELU_GAIN,
    ClassCapsules,
    Convolution,
    DenseHead,
    SquashChoice,
    only_capsule,
)


class CapsuleNetwork(Classifier):
    """The base of models that end in one capsule per class, whose length is the class's score.

    Attributes:
        primary_capsules: The number of primary capsules at each position.
        primary_dim: The dimension of a primary capsule.
        class_dim: The dimension of a class's capsule.
        routing_rounds: The iterations of routing by agreement.
        capsules_cls: A subclass may set it to its own kind of `ClassCapsules`.
        routing: A subclass may set it to another name in `capsjax.ops.ROUTINGS`.
    """

    primary_capsules: int = 4
    primary_dim: int = 4
    class_dim: int = 16
    routing_rounds: int = 3
    capsules_cls = ClassCapsules
    routing = "agreement"
    has_capsules = True

    def primary_features(self) -> int:
        """The width of the layer that makes the primary capsules."""
        self.require_sizes(capsules=(self.primary_capsules, self.primary_dim, self.class_dim))
        return self.primary_capsules * self.primary_dim

    def as_capsules(self, x: Float[Array, "batch *rest"]) -> Float[Array, "batch inputs dim"]:
        return x.reshape(len(x), -1, self.primary_dim)

    def routed(
        self, primary: Float[Array, "batch inputs dim"], squash: SquashChoice = "sabour"
    ) -> Scored:
        """Routes primary capsules to the classes, and returns the scores and intermediates."""
        capsules, couplings = self.capsules_cls(
            self.classes, self.class_dim, self.routing_rounds, self.routing, squash, name="capsules"
        )(primary)
        intermediates = {"primary": primary, "capsules": capsules, "couplings": couplings}
        return ops.length(capsules), intermediates

    def loss(self, scores: Scores, labels: Labels) -> Losses:
        return ops.margin_loss(scores, labels)

    @nn.nowrap
    def as_z_scores(self, scores: Float[Array, "*batch outputs"]) -> Float[Array, "*batch outputs"]:
        return 8 * scores - 4  # so that lengths from 0 to 1 span four deviations either way


class CapsNet(CapsuleNetwork, SignalNetwork):
    """The original CapsNet (Sabour et al., 2017): one convolution, capsules, and a decoder.

    The decoder reconstructs the window from one class's capsule, which regularises training. Its
    output is linear, since a z-scored signal is not bounded as pixels are.
    """

    filters: int = 256
    decoder: tuple[int, ...] = (512, 1024)
    reconstruction_weight: float = 0.392  # Sabour's 0.0005 on a sum over 784 pixels, as a mean

    @nn.compact
    def __call__(
        self, windows: WindowBatch, *, train: bool = False, labels: Labels | None = None
    ) -> Scored:
        """Scores windows, and reconstructs each from its label's capsule, or else the longest."""
        self.require_sizes(filters=self.filters)
        windows = self.pooled(windows)
        if min(windows.shape[1:]) < 5:
            raise InputError("The CapsNet needs windows of at least 5 samples and 5 channels.")
        x = nn.relu(Convolution(self.filters, gain=RELU_GAIN, name="conv")(windows[..., None]))
        x = Convolution(self.primary_features(), stride=2, gain=1.0, name="primary")(x)
        scores, intermediates = self.routed(ops.squash(self.as_capsules(x)))
        masked = only_capsule(intermediates["capsules"], labels)
        reconstruction = DenseHead(self.decoder, windows[0].size, name="decoder")(masked)
        return scores, intermediates | {"reconstruction": reconstruction.reshape(windows.shape)}

    def training_loss(self, windows: WindowBatch, labels: Labels) -> tuple[Losses, Scores]:
        scores, intermediates = self(windows, train=True, labels=labels)
        error = ((intermediates["reconstruction"] - self.pooled(windows)) ** 2).mean(axis=(1, 2))
        return self.loss(scores, labels) + self.reconstruction_weight * error, scores
