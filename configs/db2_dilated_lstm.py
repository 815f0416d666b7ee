"""Temporal dilation of deep LSTMs (Sun et al., IEEE RA-L, 2021): Tables I to V.

    python launch/train.py --config=configs/db2_dilated_lstm.py
    python launch/train.py --config=configs/db2_dilated_lstm.py:data=3dc,size=cpu

On NinaPro DB2 the paper reports a median of 82.0% at third order and 80.4% without dilation, and
convergence in 4 epochs against 29. Paper size is for accelerators; `size=cpu` takes about 40
minutes for ten subjects. docs/dilated_lstm.md says which settings are the paper's.
"""

from ml_collections import ConfigDict

from capsjax.config import base_config, parse_arguments
from capsjax.models import default_settings

# (layers, order of dilation)
_HYBRIDS = ((4, 0), (4, 1), (4, 2), (4, 3), (3, 0), (3, 2))  # Table II's models 1 to 6
_PURE = ((4, 0), (4, 1), (4, 2), (4, 3), (2, 0), (1, 0))  # Table V's


def get_config(arguments: str = "") -> ConfigDict:
    config = base_config("dilated_lstm", **parse_arguments(arguments, data="db2", size="paper"))
    config.preprocess = dict(transient_ms=0.0, window_ms=300.0, hop_ms=10.0, rectify=False)
    config.preprocess.band_hz = ()
    variants = {
        f"{family}_{layers}" + (f"_order_{order}" if order else ""): dict(
            name=name, layers=layers, order=order
        )
        for family, name, shapes in (("hybrid", "dilated_lstm", _HYBRIDS), ("lstm", "lstm", _PURE))
        for layers, order in shapes
    }
    config.variants = variants
    config.models = (*variants, "cnn", "mlp", "svm", "lda_td")
    config.references = ("lda_cov", "mlp_rectified")
    config.shorter_windows = dict(
        ms=(100.0, 200.0), models=("hybrid_4", "hybrid_4_order_3", "svm", "lda_td")
    )
    config.settings = {
        name: default_settings(name) for name in ("dilated_lstm", "lstm", "cnn", "mlp", "svm")
    }
    for family in (config.settings.dilated_lstm, config.settings.lstm):
        del family.layers, family.order  # each variant has its own
    config.settings.cnn.update(filters=(16, 24), kernel=(15, 5), pool=2, dense=())
    config.settings.cnn.padded = config.size != "paper"  # unpadded, it has the paper's size
    config.settings.mlp.dense = (24,)
    # An epoch is `round_steps` batches: one pass over three of a DB2 subject's repetitions.
    config.train = dict(
        steps=200 * 375,
        round_steps=375,
        batch_size=64,
        learning_rate=1e-3,
        schedule="constant",
        weight_decay=0.0,
        patience=30,
        stop_on="accuracy",
        validation_windows=0,
        settle_batches=0,
    )
    config.learning_rate_ratios = dict(lstm=1.0, cnn=1.0, mlp=1.0)

    if config.size == "colab":
        # Fewer models, so that the undilated one still trains for 30 passes over its windows.
        config.models = ("hybrid_4", "hybrid_4_order_3", "cnn", "mlp", "svm", "lda_td")
        config.shorter_windows.ms = ()
        config.preprocess.hop_ms = 50.0
        config.settings.dilated_lstm.update(units=64, filters=(32,) * 7)
        config.settings.cnn.filters = (8, 12)
        config.train.update(steps=30 * 75, round_steps=75, validation_windows=320)
        config.train.update(learning_rate=3e-3, schedule="cosine")
        config.resources.subjects_per_device = 8  # a group's signals must fit in Colab's RAM
    if config.size == "cpu":
        config.preprocess.hop_ms = 50.0
        config.settings.dilated_lstm.update(units=32, filters=(24,) * 7)
        config.settings.lstm.units = 24
        config.settings.cnn.filters = (4, 6)
        config.train.update(steps=24 * 25, round_steps=25, batch_size=16, validation_windows=320)
        config.train.update(learning_rate=3e-3, schedule="cosine")
        config.learning_rate_ratios.update(lstm=3.0)
    return config
