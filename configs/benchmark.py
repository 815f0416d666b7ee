"""Any models over ten public datasets, each under one fixed protocol, with one report.

    python launch/train.py --config=configs/benchmark.py --config.data.path=DIR
    python launch/train.py --config=configs/benchmark.py --config.data.path=DIR \\
        --config.datasets=unibo,db1 --config.models=covcaps,mlp,lda_td

DIR holds the datasets as folders or zip archives, and those that it lacks are skipped. Without a
path they are downloaded. See docs/benchmark.md.
"""

from ml_collections import ConfigDict

from capsjax.config import load_config, parse_arguments

_SAME_SESSION = ("3dc", "biopatrec", "db1", "db5", "flexemg", "myo25", "unibo")


def get_config(arguments: str = "") -> ConfigDict:
    chosen = parse_arguments(arguments, data="folder", size="cpu")
    config = load_config("compare:data={data},size={size}".format(**chosen)).unlock()
    del config.protocol, config.score_takes, config.preprocess.band_hz
    config.study = "benchmark"
    config.datasets = (*_SAME_SESSION, "longterm", "myo_readings", "ciil")
    if chosen["data"] != "folder":
        config.datasets = (chosen["data"],)
    config.most_subjects = 0  # of each dataset; 0 for all
    config.models = ("covcaps", "armband_caps", "lda_td", "lda_cov")
    config.reference = ""  # empty: the last of the models
    config.settings.covcaps.update(turns=1, effort_drift=1.0)  # as `fit` has them
    if config.size == "cpu":
        config.train_on_signal.update(steps=1200, batch_size=32, weight_decay=0.1, settle_batches=0)
    return config
