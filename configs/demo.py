"""The whole top-5 transfer study on a little simulated data, with nothing to download.

    python launch/train.py --config=configs/demo.py

It takes under a minute on two cores. Simulated figures are no evidence of accuracy.
"""

from ml_collections import ConfigDict

from capsjax.config import load_config, parse_arguments


def get_config(arguments: str = "") -> ConfigDict:
    chosen = parse_arguments(arguments, data="simulated", size="cpu")
    config = load_config("db2_top5:data={data},size={size}".format(**chosen))
    if config.data.name == "simulated":
        config.data.simulation.update(
            subjects=10, gestures=6, channels=8, rate=200.0, hold_ms=1500.0
        )
    config.segmentation.kinds = ("temporal",)
    config.references = ()  # a baseline on simulated data would say nothing
    config.train.steps = 150
    return config
