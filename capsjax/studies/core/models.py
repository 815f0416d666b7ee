"""A study's models, each with all that the config says about training it."""

import dataclasses
import logging
import math
from collections.abc import Collection, Mapping
from typing import Any

from ml_collections import ConfigDict

from capsjax.errors import InputError, listing
from capsjax.models.base import Classifier, Model
from capsjax.models.estimators import Estimator
from capsjax.models.registry import build_any, lacked_settings
from capsjax.studies.core.watching import only_checking
from capsjax.training import Recipe
from capsjax.training.recipe import COMMON_SETTINGS
from capsjax.windowing import Windowing, for_recordings

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class ModelSpec:
    """A model and how it trains. Jobs that share one train together, in one compiled program."""

    name: str
    settings: Mapping[str, Any]  # with the registry's `name` for the model
    model: Classifier | Estimator
    windowing: Windowing
    recipe: Recipe | None  # scikit-learn's baselines have none
    section: str  # of the config, which holds its learning rate
    steps: int
    learning_rate_ratio: float
    stops_early: bool
    validation_windows: int
    choices: Mapping[str, Any]  # its optimiser, schedule and augmentation, as the config has them

    @property
    def reads(self) -> str:
        """What the model is given, in words."""
        if (stage := self.model.feature_stage) and stage.replaces_windows:
            return "features of signed windows"
        return "rectified windows" if self.windowing.rectify else "signed windows"

    def steps_times(self, ratio: float) -> int:
        return math.ceil(ratio * self.steps)

    def with_recipe(self, **changes: Any) -> "ModelSpec":
        return dataclasses.replace(
            self, recipe=self.recipe and dataclasses.replace(self.recipe, **changes)
        )


def model_spec(config: ConfigDict, name: str, windowing: Windowing, **changes: Any) -> ModelSpec:
    """Reads a model's settings and training from a config.

    Args:
        config: Its `settings` and `variants` describe the model. It trains by `train`, or by
            `train_on_signal` or `train_on_features` where the config has the one that suits it.
        name: A model in `capsjax.models.MODELS`, a scikit-learn baseline, or one of `variants`.
        windowing: From `load_subjects`. Only a `SignalNetwork` or a plain Flax module gets
            rectified windows.
        **changes: Settings of the model that replace the config's.

    Returns:
        What a `Job` takes as its `model`.
    """
    settings = settings_of(config, name, **changes)
    model = build_any(classes=len(windowing.classes), rate=windowing.rate, **settings)
    if taken := for_recordings(model, windowing):
        settings, model = settings | taken, dataclasses.replace(model, **taken)
    windowing.task.admit(model, name)
    if "model" in config and name == config.model.name:
        _warn_of_the_main_model(config, model, windowing)
    section = "train_on_signal" if model.reads_samples else "train_on_features"
    section = section if section in config else "train"
    train, recipe = config[section], None
    if isinstance(model, Classifier):
        fields = {f.name: train[f.name] for f in dataclasses.fields(Recipe) if f.name in train}
        fields |= {"precision": config.precision, "task": windowing.task}
        recipe = Recipe(model, windowing.window, **fields)
    return ModelSpec(
        name,
        settings,
        model,
        dataclasses.replace(windowing, rectify=windowing.rectify and model.takes_rectified),
        recipe,
        section,
        train.steps,
        learning_rate_ratio=config.get("learning_rate_ratios", {}).get(settings["name"], 1.0),
        stops_early=bool(train.get("patience")),
        validation_windows=train.get("validation_windows", 0),
        choices={name: train.get(name, getattr(Recipe, name)) for name in COMMON_SETTINGS},
    )


def _warn_of_the_main_model(config: ConfigDict, model: Model, windowing: Windowing) -> None:
    """Says how a model that takes the paper's place is not given what the paper's was."""
    name = config.model.name
    if lacked := lacked_settings(name, config.model):
        log.warning("%s lacks these settings of config.model: %s.", name, listing(lacked))
    if windowing.rectify and not model.takes_rectified:
        is_bare = not (model.reads_samples or model.feature_stage)
        log.warning(
            "preprocess.rectify is set, but %s reads signed windows; %s.",
            name,
            "subclass SignalNetwork to have them rectified" if is_bare else "it needs their signs",
        )


def settings_of(config: ConfigDict, name: str, /, **changes: Any) -> dict[str, Any]:
    """Returns a model's settings, with the name that it has in the registry."""
    if "model" in config and name == config.model.name:
        # The section was written for the paper's model, and another takes what it can of it.
        return _beneath(changes, config.model, lacked_settings(name, config.model))
    variant = {"name": name} | _beneath(changes, config.get("variants", {}).get(name, {}))
    settings = _beneath(variant, config.get("settings", {}).get(variant["name"], {}))
    if lacked := lacked_settings(settings["name"], settings):
        raise InputError(f"{name} has no setting named {listing(lacked)}; correct the config.")
    return settings


def _beneath(
    changes: Mapping[str, Any], section: Any, lacked: Collection[str] = ()
) -> dict[str, Any]:
    """A section's fields with `changes`. Those replaced go unread, and so count as idle."""
    kept = ConfigDict(
        {field: section[field] for field in section if field not in {*changes, *lacked}}
    )
    return kept.to_dict() | dict(changes)


@only_checking()
def unfitted_model(config: ConfigDict, name: str, **changes: Any) -> Classifier | Estimator:
    """Builds a model without any data, so that mistakes are refused before files are read."""
    return build_any(classes=2, **settings_of(config, name, **changes))
