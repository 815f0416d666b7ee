"""Brief gestures as events among everyday activity, on people who are left out in turn.

    python launch/train.py --config=configs/events.py:data=myodisco

Eight people take about seven minutes on a CPU; see docs/events.md.
"""

from ml_collections import ConfigDict

from capsjax.config import base_config, parse_arguments
from capsjax.models import default_settings
from capsjax.training import Events


def get_config(arguments: str = "") -> ConfigDict:
    chosen = parse_arguments(arguments, data="myodisco", size="cpu")
    config = base_config("events", chosen["data"], chosen["size"])
    if chosen["data"] == "myodisco":
        config.split.test_repetitions = tuple(range(10))
    config.preprocess = dict(transient_ms=0.0, window_ms=100.0, hop_ms=50.0, rectify=False)
    config.update(rest="rest", background="everyday")  # the gestures that hold no event
    config.update(folds=2, validation_folds=4, repetitions=5, own_steps=600)
    # Each method's threshold is the lowest that keeps validation people's false events to these.
    config.false_per_minute = dict(own=1.0, others=0.5, tuned=1.0)
    config.model = {"name": "cov_lstm"} | default_settings("cov_lstm") | Events.settings
    config.train = dict(Events.training)
    config.tuning = {k: Events.tuning[k] for k in ("steps", "learning_rate", "tuned_layers")}
    config.references = ("window_steady", "whole_gesture")
    return config
