"""What `make demo` runs: Dilated Eff-Caps with and without transfer, with nothing to download.

    python launch/train.py --config=configs/demo_capsnet.py

It is our transfer study on a little simulated data, beside an LDA. Simulated figures are no
evidence of accuracy; docs/results/transfer.md has the real ones.
"""

from ml_collections import ConfigDict

from capsjax.config import load_config, parse_arguments


def get_config(arguments: str = "") -> ConfigDict:
    chosen = parse_arguments(arguments, data="simulated", size="cpu")
    config = load_config("transfer:data={data},size={size}".format(**chosen))
    if config.data.name == "simulated":
        config.data.simulation.update(
            subjects=8, gestures=17, channels=8, rate=200.0, hold_ms=600.0
        )
    config.preprocess.update(window_ms=200.0, hop_ms=25.0)
    config.models = ("dilated_eff_caps", "lda_cov")
    config.transfer.update(folds=2, repetitions=(1, 3), methods=("none", "aligned"))
    return config
