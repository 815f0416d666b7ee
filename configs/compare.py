"""Any list of models on any data, with 200 ms windows, a 50 ms hop and no voting.

    python launch/train.py --config=configs/compare.py:data=3dc
    python launch/train.py --config=configs/compare.py:data=db5,protocol=loso
    python launch/train.py --config=configs/compare.py --config.models=covcaps,dilated_eff_caps

`protocol` is `within` (a model per subject), `loso` (leave one subject out) or `calibration`. The
default models take a few minutes for ten subjects on two cores; see docs/covcaps.md.
"""

from ml_collections import ConfigDict

from capsjax.config import base_config, load_config, parse_arguments
from capsjax.models import default_settings

_ON_GRIDS = ("capsnet_3d", "cnn_3d")


def get_config(arguments: str = "") -> ConfigDict:
    chosen = parse_arguments(arguments, data="3dc", size="cpu", protocol="within")
    config = base_config("compare", chosen["data"], chosen["size"])
    config.protocol = chosen["protocol"]
    config.score_takes = False  # whether each whole test repetition is also decided
    config.models = ("covcaps", "lda_td", "lda_cov")
    config.preprocess = dict(transient_ms=0.0, window_ms=200.0, hop_ms=50.0, rectify=True)
    config.preprocess.band_hz = ()
    config.settings = {name: default_settings(name) for name in config.models}
    config.train = dict(
        steps=600, batch_size=64, learning_rate=4e-3, weight_decay=0.1, settle_batches=0
    )

    # `size` and `rectify` concern only the networks that read the signal itself.
    paper = load_config(f"db2_transient:size={config.size}")
    recurrent = load_config(f"db2_dilated_lstm:size={config.size}").settings
    networks = paper.settings.to_dict()
    networks["dilated_eff_caps"] = networks["eff_caps"]
    for name, settings in (recurrent.to_dict() | networks).items():
        config.settings[name] = settings | ({"pool_ms": 0.0} if "pool_ms" in settings else {})
    for study in ("db5_emgcaps", "fficaps_shift"):
        featured = load_config(f"{study}:size={config.size}").settings.to_dict()
        for name in sorted(featured.keys() - set(config.settings)):
            config.settings[name] = default_settings(name) | featured[name]
    config.settings.lda = default_settings("lda")
    on_grids = load_config(f"hd65_dropout:size={config.size}")
    config.settings.update({name: on_grids.settings[name].to_dict() for name in _ON_GRIDS})
    config.learning_rate_ratios = paper.learning_rate_ratios.to_dict()
    config.learning_rate_ratios.dilated_lstm = paper.learning_rate_ratios.hybrid
    config.learning_rate_ratios.update(on_grids.learning_rate_ratios.to_dict())
    config.train_on_signal = {field: paper.train[field] for field in config.train}
    for section in (config.train, config.train_on_signal):
        section.update(patience=0, stop_on="loss", round_steps=100)
    config.settings.armband_caps = default_settings("armband_caps")
    return config
