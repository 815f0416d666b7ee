"""Flax modules and their registry."""

from capsjax.models.base import Classifier
from capsjax.models.registry import MODELS, build_model, default_settings

__all__ = ["MODELS", "Classifier", "build_model", "default_settings"]
