"""What every capsule network shares: its last layer, its scores and its loss."""

from jaxtyping import Array, Float, Int

from capsjax import ops
from capsjax.models.base import Classifier
from capsjax.models.layers import ClassCapsules, SquashChoice


class CapsuleNetwork(Classifier):
    """Primary capsules are routed to one capsule per class, whose length is its score."""

    primary_capsules: int = 4
    primary_dim: int = 4
    class_dim: int = 16
    routing_rounds: int = 3

    def primary_features(self) -> int:
        """The width of the layer that makes the primary capsules."""
        self.require_sizes(capsules=(self.primary_capsules, self.primary_dim, self.class_dim))
        return self.primary_capsules * self.primary_dim

    def as_capsules(self, x: Float[Array, "batch *rest"]) -> Float[Array, "batch inputs dim"]:
        return x.reshape(len(x), -1, self.primary_dim)

    def routed(
        self,
        primary: Float[Array, "batch inputs dim"],
        squash: SquashChoice = "sabour",
        routing: str = "agreement",
    ) -> tuple[Float[Array, "batch classes"], dict[str, Array]]:
        capsules, couplings = ClassCapsules(
            self.classes, self.class_dim, self.routing_rounds, routing, squash, name="capsules"
        )(primary)
        seen = {"primary": primary, "capsules": capsules, "couplings": couplings}
        return ops.length(capsules), seen

    def loss(
        self, scores: Float[Array, "batch classes"], labels: Int[Array, "batch"]
    ) -> Float[Array, "batch"]:
        return ops.margin_loss(scores, labels)
