"""Pure array functions. They know nothing of models, data or training."""

from capsjax.ops.convolution import convolve
from capsjax.ops.losses import margin_loss
from capsjax.ops.noise import dropout
from capsjax.ops.routing import attention_routing, routing_by_agreement
from capsjax.ops.squashes import SQUASHES, e_squash, length, mazzia_squash, squash

__all__ = [
    "SQUASHES",
    "attention_routing",
    "convolve",
    "dropout",
    "e_squash",
    "length",
    "margin_loss",
    "mazzia_squash",
    "routing_by_agreement",
    "squash",
]
