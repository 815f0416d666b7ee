"""A trained model in use: fit, predict, stream, adapt and calibrate.

Names are imported on first use, so that `faults` loads without JAX, and `fit` without scikit-learn.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from capsjax.decoder.adaptation.alignment import Turn
    from capsjax.decoder.adaptation.unlabelled import Adaptation
    from capsjax.decoder.api import Decision, Decoder, HeldOut, Stream, fit, load
    from capsjax.decoder.classifier import WindowClassifier
    from capsjax.decoder.stateful.events import EventDecoder, fit_events
    from capsjax.decoder.stateful.targets import Estimate, TargetDecoder, fit_targets
    from capsjax.decoder.thresholds import Training
else:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'api')}"), name)


_MODULES = {
    "Adaptation": "adaptation.unlabelled",
    "Training": "thresholds",
    "Turn": "adaptation.alignment",
    "WindowClassifier": "classifier",
    **dict.fromkeys(("EventDecoder", "fit_events"), "stateful.events"),
    **dict.fromkeys(("Estimate", "TargetDecoder", "fit_targets"), "stateful.targets"),
}
__all__ = [
    "Adaptation",
    "Decision",
    "Decoder",
    "Estimate",
    "EventDecoder",
    "HeldOut",
    "Stream",
    "TargetDecoder",
    "Training",
    "Turn",
    "WindowClassifier",
    "fit",
    "fit_events",
    "fit_targets",
    "load",
]
