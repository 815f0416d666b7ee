"""Flax modules and their registry."""

from capsjax.models.base import Classifier
from capsjax.models.efficient_capsnet import EfficientCapsNet
from capsjax.models.registry import MODELS, build_model

__all__ = ["MODELS", "Classifier", "EfficientCapsNet", "build_model"]
