"""Models by name. A new model takes one file and one line here."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from capsjax.errors import look_up
from capsjax.models.base import Classifier
from capsjax.models.covcaps import CovCaps
from capsjax.models.discriminants import CovarianceLDA, TimeDomainLDA
from capsjax.models.efficient_capsnet import EfficientCapsNet

MODELS: dict[str, Callable[..., Classifier]] = {
    "dilated_eff_caps": partial(EfficientCapsNet, dilated=True),
    "eff_caps": partial(EfficientCapsNet, dilated=False),
    "covcaps": CovCaps,
    "lda_cov": CovarianceLDA,
    "lda_td": TimeDomainLDA,
}


def model_settings(model: Classifier) -> dict[str, Any]:
    """The constructor's arguments that are a user's to choose."""
    decided = ("parent", "name", "classes", "rate", "encoded")
    names = [field.name for field in dataclasses.fields(model) if field.name not in decided]
    return {name: getattr(model, name) for name in names}


def build_model(name: str, classes: int, **settings: Any) -> Classifier:
    return look_up("model", name, MODELS)(classes=classes, **settings)
