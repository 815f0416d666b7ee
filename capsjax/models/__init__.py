"""Flax modules and their registry. Every entry of `MODELS` is a class that can be subclassed."""

from capsjax.models.base import Classifier, SignalNetwork, StatefulNetwork
from capsjax.models.capsules import CapsNet
from capsjax.models.emgcaps import EMGCaps
from capsjax.models.feedforward import CNN, MLP
from capsjax.models.fficaps import FFiCAPS
from capsjax.models.high_density import CapsNet3D
from capsjax.models.layers import ClassCapsules, ConvolutionBlock
from capsjax.models.ours.armband import ArmbandCaps, DilatedEffCaps, EffCaps
from capsjax.models.ours.covcaps import CovCaps
from capsjax.models.recurrent import LSTM, HybridLSTM
from capsjax.models.registry import MODELS, build_model, default_settings

__all__ = [
    "CNN",
    "LSTM",
    "MLP",
    "MODELS",
    "ArmbandCaps",
    "CapsNet",
    "CapsNet3D",
    "ClassCapsules",
    "Classifier",
    "ConvolutionBlock",
    "CovCaps",
    "DilatedEffCaps",
    "EMGCaps",
    "EffCaps",
    "FFiCAPS",
    "HybridLSTM",
    "SignalNetwork",
    "StatefulNetwork",
    "build_model",
    "default_settings",
]
