"""The original CapsNet (Sabour et al., 2017): one convolution, capsules, and a decoder."""

from flax import linen as nn
from jaxtyping import Array, Float, Int

from capsjax import ops
from capsjax.errors import InputError
from capsjax.models.base import SignalNetwork
from capsjax.models.layers import ClassCapsules, Convolution, DenseHead, only_capsule


class CapsNet(SignalNetwork):
    """The decoder redraws the window from one class's capsule, which regularises training.

    Its output is linear, since a z-scored signal is not bounded as pixels are.
    """

    features: int = 256
    primary_capsules: int = 4
    primary_dim: int = 4
    class_dim: int = 16
    routing_rounds: int = 3
    decoder: tuple[int, ...] = (512, 1024)
    reconstruction_weight: float = 0.392  # Sabour's 0.0005 on a sum over 784 pixels, as a mean

    @nn.compact
    def __call__(
        self,
        windows: Float[Array, "batch time channels"],
        *,
        train: bool = False,
        labels: Int[Array, "batch"] | None = None,
    ) -> tuple[Float[Array, "batch classes"], dict[str, Array]]:
        """The decoder sees the capsule of `labels`, or else the longest."""
        self.require_sizes(
            features=self.features,
            capsules=(self.primary_capsules, self.primary_dim, self.class_dim),
        )
        windows = self.pooled(windows)
        if min(windows.shape[1:]) < 5:
            raise InputError("The CapsNet needs windows of at least 5 samples and 5 channels.")
        x = nn.relu(Convolution(self.features, name="conv")(windows[..., None]))
        x = Convolution(self.primary_capsules * self.primary_dim, stride=2, name="primary")(x)
        primary = ops.squash(x.reshape(len(x), -1, self.primary_dim))
        capsules, couplings = ClassCapsules(
            self.classes, self.class_dim, self.routing_rounds, name="capsules"
        )(primary)
        masked = only_capsule(capsules, labels)
        drawn = DenseHead(self.decoder, windows[0].size, name="decoder")(masked)
        return ops.length(capsules), {
            "primary": primary,
            "capsules": capsules,
            "couplings": couplings,
            "reconstruction": drawn.reshape(windows.shape),
        }

    def loss(
        self, scores: Float[Array, "batch classes"], labels: Int[Array, "batch"]
    ) -> Float[Array, "batch"]:
        return ops.margin_loss(scores, labels)

    def training_loss(
        self, windows: Float[Array, "batch time channels"], labels: Int[Array, "batch"]
    ) -> tuple[Float[Array, "batch"], Float[Array, "batch classes"]]:
        scores, intermediates = self(windows, train=True, labels=labels)
        error = ((intermediates["reconstruction"] - self.pooled(windows)) ** 2).mean(axis=(1, 2))
        return self.loss(scores, labels) + self.reconstruction_weight * error, scores
