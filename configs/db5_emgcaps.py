"""EMGCaps (Dhaouadi) against four baselines on six feature sets: Tables I to IV.

    python launch/train.py --config=configs/db5_emgcaps.py
    python launch/train.py --config=configs/db5_emgcaps.py:size=cpu --config.data.path=DIR

On all 53 classes of NinaPro DB5, the paper reports 77.85% on windows and 93.27% on whole
movements, each at its best test epoch. Paper size is for accelerators; `size=cpu` takes about 20
minutes for five subjects of one exercise. docs/emgcaps.md says which settings are the paper's.
"""

from ml_collections import ConfigDict

from capsjax.config import base_config, parse_arguments
from capsjax.models import default_settings

_NETWORKS = ("fcn", "cnn_1d", "emgcaps")


def get_config(arguments: str = "") -> ConfigDict:
    config = base_config("emgcaps", **parse_arguments(arguments, data="db5", size="paper"))
    is_ninapro = config.data.name.removeprefix("db").isdigit()
    config.data.update(paper_exercises="ABC", rest=is_ninapro)
    config.preprocess = dict(transient_ms=0.0, window_ms=200.0, hop_ms=100.0, rectify=False)
    config.preprocess.band_hz = ()
    config.protocols = ("pooled", "unseen")
    config.test_subjects = ()  # the paper's 8 and 10, or else the last two
    config.features = dict(
        windows=("rms", "hist", "multirms", "pmrms", "kmrms", "fourier"),
        movements=("rms", "multirms", "pmrms", "kmrms"),
    )
    config.models = ("forest", "svm", *_NETWORKS)
    config.references = ("lda_cov",)
    config.validation_curves = False  # true draws Figures 7 to 11
    config.tuning = {name: dict(learning_rate_ratio=(0.3, 1.0, 3.0)) for name in _NETWORKS}
    config.tuning.forest = dict(feature_share=(0.1, 0.3))
    config.tuning.svm = dict(penalty=(3.0, 30.0), sharpness=(0.3, 1.0, 3.0))
    config.settings = {name: default_settings(name) for name in config.models}
    for name, settings in config.settings.items():
        for decided_elsewhere in {"features", *config.tuning[name]}.intersection(settings):
            del settings[decided_elsewhere]
    config.settings.svm.update(variance=1.0, most_windows=30_000)
    # Training ends after `epochs` passes over the windows, or `steps` batches if that is sooner.
    config.train = dict(
        epochs=100,
        steps=300_000,
        batch_size=32,
        learning_rate=1e-3,
        schedule="epochs",
        optimiser="adam_l2",  # as its code has it; AdamW would make this decay 1e-8 a step
        weight_decay=1e-5,
        round_steps=2000,
        settle_batches=0,
    )

    if config.size == "colab":
        config.validation_curves = True
        config.settings.emgcaps.update(filters=128, primary_capsules=8)
        config.settings.cnn_1d.filters = 128
        # scikit-learn fits these on Colab's two CPU cores.
        config.settings.forest.update(trees=50, most_windows=10_000)
        config.settings.svm.most_windows = 5000
        config.train.update(steps=8000, schedule="cosine", round_steps=250)
    if config.size == "cpu":
        config.settings.emgcaps.update(filters=32, primary_capsules=2, decoder=(64, 128))
        config.settings.cnn_1d.update(filters=16, dense=(128, 64))
        config.settings.fcn.dense = (256, 128)
        config.settings.forest.trees = 100
        config.train.update(steps=1500, learning_rate=5e-3, schedule="cosine", round_steps=250)
    return config
