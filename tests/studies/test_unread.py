import copy
import json

import pytest
from ml_collections import ConfigDict

from capsjax import InputError
from capsjax.compat.runs import set_since
from capsjax.config import _shipped, edited_fields, flat_fields, load_config
from capsjax.data import DATASETS, Split, dataset_from
from capsjax.studies import STUDIES, run_study
from capsjax.studies.core import unread
from capsjax.studies.core.watching import watched
from capsjax.studies.core.workdir import open_workdir


def small(name, flags):
    config = load_config(f"{name}:data=simulated,size=cpu", flags)
    config.data.simulation.update(subjects=2, gestures=3, channels=6, rate=200.0, hold_ms=400.0)
    config.report = False
    return config


def warnings_of(config, caplog):
    unread.described(STUDIES[config.study], config)
    return [r.getMessage() for r in caplog.records if r.name == unread.__name__]


@pytest.mark.parametrize(
    ("name", "models", "field", "value", "remedy"),
    [
        ("compare", "mlp", "train.learning_rate", "0.1", r"mean train_on_signal\.learning_rate"),
        ("compare", "covcaps", "train_on_signal.steps", "7", r"mean train\.steps"),
        ("compare", "mlp", "settings.cnn.dense", "7", r"mean settings\.mlp\.dense"),
        ("compare", "lda_td,svm", "train.steps", "7", "no use to lda_td, svm"),
        ("compare", "lda_td", "precision", "bfloat16", "no use to lda_td"),
        ("compare", "covcaps", "preprocess.rectify", "false", "no use to covcaps"),
        ("compare", "covcaps", "train.settle_batches", "7", "no use to covcaps"),
        ("compare", "covcaps", "train.stop_on", "accuracy", r"needs train\.patience above 0"),
        ("compare", "covcaps", "split.validation_repetitions", "3", "serves select and early"),
        ("db2_dilated_lstm", "cnn", "settings.svm.penalty", "7", "no use to cnn"),
        ("db5_emgcaps", "svm", "train.epochs", "7", "no use to svm"),
        ("fficaps_shift", "dnn", "repeats", "7", "no use to dnn"),
        ("transfer", "lda_cov", "transfer.top5.sources", "7", "no use to lda_cov"),
    ],
)
def test_an_idle_field_is_not_swept_and_warns_if_set(name, models, field, value, remedy, caplog):
    flags = {"models": models} | ({"references": ""} if name == "db2_dilated_lstm" else {})
    with pytest.raises(InputError, match=f"reads {field}, .*{remedy}"):
        warnings_of(small(name, flags | {f"sweep.{field}": value}), caplog)
    if field in ("train.steps", "precision", "repeats"):  # the same rules decide both
        (warning,) = warnings_of(small(name, flags | {field: value}), caplog)
        assert f"reads {field}, so it has no effect" in warning


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("demo_sweep", {}),
        ("fficaps_shift", {"models": "caps", "sweep.settings.caps.squash": "sabour,early"}),
        ("compare", {"train.steps": "7", "settings.covcaps.shrinkage": "0.2", "seed": "3"}),
        ("compare", {"sweep.models": "lda_td/mlp", "sweep.train_on_signal.steps": "7,8"}),
        ("compare", {"models": "cnn", "train_on_signal.settle_batches": "7"}),
    ],
)
def test_fields_that_act_pass_in_silence(name, flags, caplog):
    assert not warnings_of(small(name, flags), caplog)


def test_a_sweep_that_misses_one_network_says_so(caplog):
    config = small("compare", {"models": "covcaps,mlp,lda_td", "sweep.train.steps": "7,8"})
    assert warnings_of(config, caplog) == [
        "The sweep of train.steps does not reach mlp; sweep train_on_signal.steps too."
    ]


def test_a_run_that_began_with_an_idle_sweep_still_resumes(tmp_path, caplog):
    config = small("compare", {"models": "lda_td", "sweep.train.learning_rate": "0.1,0.2"})
    with pytest.raises(InputError, match="Nothing in this run reads"):
        run_study(config, tmp_path)
    with open_workdir(tmp_path, config) as folder:
        folder.claim({})
        folder.checkpoints.mkdir()
    assert len(run_study(config, tmp_path)) == 4 and "has no effect" in caplog.text


@pytest.mark.parametrize(
    "use",
    [
        *(lambda c: c.a.x, lambda c: c["a.x"], lambda c: c.a.get("x"), lambda c: dict(**c.a)),
        *(lambda c: c.a.to_dict(), lambda c: ConfigDict(c.a), lambda c: copy.deepcopy(c).a.x),
        lambda c: json.loads(c.a.to_json()),
    ],
)
def test_every_way_of_reading_a_field_is_noticed(use):
    config, read = watched(ConfigDict({"a": {"x": 1}, "b": 2}).lock())
    use(config)
    assert read == {"a.x"}


def test_an_unknown_field_gets_a_few_near_names():
    with pytest.raises(
        InputError, match=r"the nearest are .*train_on_signal\.learning_rate"
    ) as refusal:
        load_config("compare", {"sweep.adam_options.learning_rate": "0.1"})
    assert len(str(refusal.value)) < 250


def test_a_users_dataset_suits_every_shipped_config(monkeypatch):
    monkeypatch.setitem(DATASETS, "db_mine", dataset_from(list, [1], Split((1,), (2,))))
    configs = [load_config(f"{name}:data=db_mine").to_dict() for name in _shipped()]
    assert not any(config["data"]["rest"] for config in configs)  # which it would refuse
    assert not any(map(edited_fields, configs[:2]))
    monkeypatch.delitem(DATASETS, "db_mine")  # as when only its run is at hand
    older = {name: value for name, value in configs[0].items() if name != "select"}
    assert set_since(flat_fields(older), flat_fields(configs[0] | {"select": "all"})) == ["select"]
