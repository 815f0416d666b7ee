"""Models by name, and the wrapper that makes a model of any ordinary Flax module.

A new model is one file, imported here, and one entry in `MODELS`.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from flax import linen as nn

from capsjax.arguments import asked_for
from capsjax.errors import InputError, look_up
from capsjax.models.base import Classifier, Model, Scored, SignalNetwork, WindowBatch
from capsjax.models.capsules import CapsNet
from capsjax.models.discriminants import CovarianceLDA, TimeDomainLDA
from capsjax.models.emgcaps import EMGCaps
from capsjax.models.estimators import LDA, SVM, Estimator, Forest, Ridge
from capsjax.models.featured import CNN1D, FCN
from capsjax.models.feedforward import CNN, MLP
from capsjax.models.fficaps import FFiCAPS, MapCNN, PlainCaps, TDACaps
from capsjax.models.high_density import CNN3D, CapsNet3D
from capsjax.models.ours.armband import ArmbandCaps, DilatedEffCaps, EffCaps
from capsjax.models.ours.cov_lstm import CovLSTM
from capsjax.models.ours.covcaps import CovCaps
from capsjax.models.recurrent import LSTM, HybridLSTM, UndilatedHybrid

# The models that `build_model` and configs can name. To add one, assign a Flax module's class,
# or a function that returns an instance from `classes` and settings: `MODELS["toy"] = Toy`.
MODELS: dict[str, Callable[..., nn.Module]] = {
    "dilated_eff_caps": DilatedEffCaps,
    "eff_caps": EffCaps,
    "capsnet": CapsNet,
    "dilated_lstm": HybridLSTM,
    "lstm": LSTM,
    "hybrid": UndilatedHybrid,
    "cnn": CNN,
    "mlp": MLP,
    "capsnet_3d": CapsNet3D,
    "cnn_3d": CNN3D,
    "emgcaps": EMGCaps,
    "fcn": FCN,
    "cnn_1d": CNN1D,
    "fficaps": FFiCAPS,
    "caps": PlainCaps,
    "tdacaps": TDACaps,
    "map_cnn": MapCNN,
    "armband_caps": ArmbandCaps,
    "covcaps": CovCaps,
    "cov_lstm": CovLSTM,
    "lda_cov": CovarianceLDA,
    "lda_td": TimeDomainLDA,
}
BUILT_IN_MODELS = dict(MODELS)  # tells a user's entries from these
ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "svm": SVM,
    "forest": Forest,
    "lda": LDA,
    "ridge": Ridge,
}
CLASS_FIELDS = ("classes", "num_classes")


def model_settings(model: Any) -> dict[str, Any]:
    """Returns a model's settings by name, without the fields that capsjax sets."""
    set_by_capsjax = ("parent", "name", "rate", "encoded", "classes")
    if isinstance(model, PlainNetwork):  # no config can hold an activation or a dtype
        inner = model_settings(model.network).items()
        own = {name: v for name, v in inner if not (callable(v) or name in CLASS_FIELDS)}
        return {"pool_ms": model.pool_ms} | own
    names = [field.name for field in dataclasses.fields(model) if field.name not in set_by_capsjax]
    return {name: getattr(model, name) for name in names}


def build_model(name: str, classes: int, **settings: Any) -> Classifier:
    """Builds a model by name.

    Args:
        name: A key of `MODELS`.
        classes: The number of gestures to tell apart.
        **settings: Values for the model's fields: any that `default_settings` lists, and `rate`,
            the sampling rate in Hz. Give sequences as tuples.

    Returns:
        The Flax module, which holds no weights.

    Raises:
        InputError: If `name` is unknown.
    """
    builder = look_up("model", name, MODELS)
    if not _makes_plain_module(builder):
        return as_classifier(builder(classes=classes, **settings))
    outer = {field: settings.pop(field) for field in ("rate", "pool_ms") if field in settings}
    inner = asked_for(builder, **dict.fromkeys(CLASS_FIELDS, classes), **outer)
    if "pool_ms" in inner:  # it pools by itself
        del outer["pool_ms"]
    return as_classifier(builder(**inner, **settings), **outer)


def build_any(name: str, classes: int, **settings: Any) -> Classifier | Estimator:
    """A model or a scikit-learn baseline, either of which a study can train."""
    look_up("model", name, {**MODELS, **ESTIMATORS})
    if name in ESTIMATORS:
        return ESTIMATORS[name](classes=classes, **settings)
    return build_model(name, classes, **settings)


def lacked_settings(name: str, settings: Iterable[str]) -> list[str]:
    """Returns those of `settings` that the model of this name does not have."""
    if not (builder := {**MODELS, **ESTIMATORS}.get(name)):
        return []
    parameters = inspect.signature(builder).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return []
    known = {"name", *parameters, *(["pool_ms"] if _makes_plain_module(builder) else [])}
    return [setting for setting in settings if setting not in known]


def _makes_plain_module(builder: Callable[..., Any]) -> bool:
    kind = getattr(builder, "func", builder)  # through a `functools.partial`
    return isinstance(kind, type) and issubclass(kind, nn.Module) and not issubclass(kind, Model)


def default_settings(name: str) -> dict[str, Any]:
    """Returns a model's settings with their defaults, which are the paper's size.

    Args:
        name: A key of `MODELS`, or a scikit-learn baseline: "svm", "forest", "lda" or "ridge".

    Returns:
        The settings by name, as a config holds them. `classes`, `rate`, `grids` and `rings` are
        left out, since a study takes them from the recordings.

    Raises:
        InputError: If `name` is unknown.
    """
    return {
        field: v
        for field, v in model_settings(build_any(name, 2)).items()
        if field not in ("grids", "rings")
    }


class PlainNetwork(SignalNetwork):
    """Runs a module that maps `(batch, time, channels)` to logits, and knows nothing of capsjax.

    Its layers keep their own names, so its variables also serve the module alone.
    """

    network: Any = None

    def setup(self) -> None:
        nn.share_scope(self, self.network)

    def __call__(self, windows: WindowBatch, *, train: bool = False) -> Scored:
        modes = dict.fromkeys(("train", "training", "is_training"), train)
        mode = asked_for(type(self.network).__call__, **modes, deterministic=not train)
        result = self.network(self.pooled(windows), **mode)
        return result if isinstance(result, tuple) else (result, {})


def as_classifier(module: nn.Module, **settings: Any) -> Classifier:
    """Returns a `Classifier` as it is, and any other module in a `PlainNetwork` of `settings`."""
    if isinstance(module, Classifier):
        return module
    for field in CLASS_FIELDS:
        if hasattr(module, field):
            return PlainNetwork(getattr(module, field), network=module, **settings)
    raise InputError(
        f"{type(module).__name__} must be a Flax module with a field named classes or num_classes."
    )
