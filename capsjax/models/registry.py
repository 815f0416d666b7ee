"""Models by name. A new model takes one file and one line here."""

from collections.abc import Callable
from functools import partial
from typing import Any

from capsjax.errors import look_up
from capsjax.models.base import Classifier
from capsjax.models.efficient_capsnet import EfficientCapsNet

MODELS: dict[str, Callable[..., Classifier]] = {
    "dilated_eff_caps": partial(EfficientCapsNet, dilated=True),
    "eff_caps": partial(EfficientCapsNet, dilated=False),
}


def build_model(name: str, classes: int, **settings: Any) -> Classifier:
    return look_up("model", name, MODELS)(classes=classes, **settings)
