"""Our transfer study with CovCaps, in a minute or two on simulated data, with nothing to download.

    python launch/train.py --config=configs/demo_transfer.py

The gestures are many and brief, on purpose: one repetition is then too little to learn them from,
so the models differ and transfer helps. Simulated figures are no evidence of accuracy.
"""

from ml_collections import ConfigDict

from capsjax.config import load_config, parse_arguments


def get_config(arguments: str = "") -> ConfigDict:
    chosen = parse_arguments(arguments, data="simulated", size="cpu")
    config = load_config("transfer:data={data},size={size}".format(**chosen))
    if config.data.name == "simulated":
        config.data.simulation.update(
            subjects=8, gestures=24, channels=8, rate=200.0, hold_ms=300.0
        )
    config.preprocess.update(window_ms=100.0, hop_ms=25.0)
    config.models = ("covcaps", "lda_cov", "lda_td")
    config.train.steps = 200
    config.transfer.update(folds=2, repetitions=(1, 3), methods=("none", "aligned"))
    return config
