"""How far each finger moves: continuous targets, from 200 ms windows every 50 ms.

    python launch/train.py --config=configs/regression.py:data=db5
    python launch/train.py --config=configs/regression.py:data=db1 --config.models=cov_lstm,cnn

NinaPro's targets are its glove's sensors in exercise 1. For `data=folder`, name their columns in
`data.targets`. The default takes about two minutes for five subjects on a CPU; see
docs/regression.md.
"""

from ml_collections import ConfigDict

from capsjax.config import load_config, parse_arguments
from capsjax.models import default_settings
from capsjax.training import Regression

_NINAPRO = ("db1", "db2", "db3", "db4", "db5", "db7")


def get_config(arguments: str = "") -> ConfigDict:
    chosen = parse_arguments(arguments, data="db5", size="cpu")
    # The papers' window networks come with the sizes and the training that they have there.
    config = load_config(f"compare:data={chosen['data']},size={chosen['size']}").unlock()
    del config.protocol
    config.update(study="regression", models=("cov_lstm",), references=("ridge", "forest"))
    if chosen["data"] in _NINAPRO:
        config.data.update(targets=("glove",), exercises=(1,))
    config.settings.update({name: default_settings(name) for name in ("cov_lstm", "ridge")})
    config.settings.forest = default_settings("forest") | dict(trees=100, feature_share=0.3)
    config.train.update(Regression.training)
    return config
