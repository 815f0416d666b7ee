"""Records a release: its public interface, and what it stores when given simulated recordings.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/releases/record.py NAME

That writes NAME.json and NAME.zip beside this file, and test_releases.py holds today's code to
them. They are never recorded again, so an older release's archive may hold less.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from flax import traverse_util
from scipy.ndimage import uniform_filter1d

import capsjax
from capsjax import decoder
from capsjax.cli import main
from capsjax.commands import flags
from capsjax.config import load_config, locate
from capsjax.data import Selection, Simulation, open_recordings
from capsjax.models import MODELS, default_settings
from capsjax.studies import run_study, summarise, write_report

MODULES = ("cli", "config", "studies", "decoder", "data", "models", "training", "signal", "ops")
PATTERN = "{session}/S{subject}_G{gesture}_R{repetition}.csv"
TOY = """\
from flax import linen as nn

from capsjax.config import load_config
from capsjax.models import MODELS, Classifier


class Toy(Classifier):
    @nn.compact
    def __call__(self, windows, *, train=False):
        return nn.Dense(self.classes)(windows.std(axis=1)), {}


MODELS["released_toy"] = Toy


def get_config(arguments=""):
    return load_config(f"compare:{arguments}", {"models": "released_toy"})
"""
COMMON = (
    f"data.path=recordings data.pattern={PATTERN} data.rate=200 data.subjects=1,2 train.steps=20"
    " split.train_repetitions=1,3 split.test_repetitions=2 preprocess.window_ms=100"
    " preprocess.hop_ms=100 report=false"
)
CAPSULES = "model.filters=2,2 model.primary_capsules=1 model.routing_rounds=1 train.round_steps=10"
RUNS = {
    "transfer": f"db2_top5 {CAPSULES} segmentation.percents=50,100 export=true",
    "killed": f"db2_top5 {CAPSULES} segmentation.percents=100 data.subjects=1 train.steps=60",
    "compare": "compare:protocol=calibration models=lda_td sweep.seed=0,1"
    " sweep.preprocess.hop_ms=100,50 split.train_repetitions=1",
    "dilated_lstm": "db2_dilated_lstm models=lstm_1,svm settings.lstm.units=2 train.round_steps=5"
    " shorter_windows.ms=50 data.subjects=1",
    "emgcaps": "db5_emgcaps models=svm features.windows=rms features.movements=multirms"
    " tuning.svm.sharpness=1",
    "fficaps": "fficaps_subjects models=caps squashes.caps=e_squash repeats=1 train.round_steps=10"
    " settings.caps.filters=2 settings.caps.primary_capsules=1 settings.caps.routing_rounds=1",
    "hd_dropout": "hd65_dropout models=cnn_3d,covcaps regimes=drop_50 grids=1,4,4 patch=3,4"
    " masks.percents=50 masks.test=2 masks.train=2 masks.test_stride=1 preprocess.band_hz="
    " settings.cnn_3d.filters=2 settings.cnn_3d.dense=4 settings.covcaps.group_channels=2"
    " settings.covcaps.band_edges=0.03,1 train_on_features.steps=5 data.subjects=1",
    "own_model": "toy.py data.subjects=1",
    "aligned": "transfer models=dilated_eff_caps,covcaps transfer.methods=none,aligned export=true"
    " transfer.targets=2 transfer.repetitions=1 train_on_signal.steps=20 preprocess.hop_ms=20"
    " settings.dilated_eff_caps.filters=4,4 settings.dilated_eff_caps.envelope_ms=50",
    "selected": "compare models=lda_td sweep.preprocess.window_ms=100,200 select=subject",
}
RECORD = (
    "record --from=replay:simulated --rate=200 --gestures=rest,fist --out=takes"
    " --rest-s=0.1 --reaction-s=0.1 --hold-s=0.5"
)


def interface():
    modules = [capsjax, *(importlib.import_module(f"capsjax.{name}") for name in MODULES)]
    names = {}
    for module in modules:
        for name in module.__all__:
            names |= _described(f"{module.__name__}.{name}", getattr(module, name))
    configs = {
        f"{path.stem}:size={size}": traverse_util.flatten_dict(
            load_config(f"{path.stem}:size={size}").to_dict(), sep="."
        )
        for path in sorted(locate("demo")[0].parent.glob("*.py"))
        for size in ("paper", "cpu")
    }
    models = {name: default_settings(name) for name in MODELS}
    described = {"names": names, "commands": _commands(), "configs": configs, "models": models}
    return json.loads(json.dumps(described))


def _described(name, value):
    """A function's parameters, a registry's keys, or a class's attributes and methods."""
    if isinstance(value, Mapping):
        return {f"{name}[{key}]": [] for key in value}
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return {name: []}
    described = {name: [_parameter(p) for p in inspect.signature(value).parameters.values()]}
    if inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        described |= {f"{name}.{field.name}": [] for field in fields}
        private = [base for base in value.__bases__ if base.__name__.startswith("_")]
        for attribute, member in (
            pair for kind in (*private, value) for pair in vars(kind).items()
        ):
            if not attribute.startswith("_") and attribute not in ("scope", "parent", "name"):
                member = getattr(member, "__func__", member)
                is_method = inspect.isfunction(member)
                described |= _described(f"{name}.{attribute}", member if is_method else None)
    return described


def _parameter(parameter):
    default = parameter.default
    plain = default is None or isinstance(default, bool | int | float | str | tuple)
    shown = "" if default is parameter.empty else f"={default!r}" if plain else "=..."
    return f"{parameter.kind.name.lower()} {parameter.name}{shown}"


def _commands():
    (commands,) = [a for a in flags._parser()._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        f"{name} {flag}": {"default": action.default, "required": action.required}
        for name, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _write_recordings():
    simulation = Simulation(2, 3, 3, channels=16, rate=200.0, hold_ms=600.0)
    for segment in (*simulation.segments(1), *simulation.segments(2)):
        path = Path("recordings", PATTERN.format(**vars(segment)))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, np.round(1e6 * segment.signal), "%d", ",")
    return simulation


def _write_run(name):
    spec, *pairs = RUNS[name].split()
    spec += ("," if ":" in spec else ":") + "data=folder,size=cpu"
    fields = dict(pair.split("=") for pair in (*COMMON.split(), *pairs))
    config, folder = load_config(spec, fields), Path("runs", name)
    if name == "killed":
        folder = Path("runs/uninterrupted")
        _kill_part_way(spec, fields, Path("runs", name))
    return {"spec": spec, "fields": fields, "summary": summarise(config, run_study(config, folder))}


def _kill_part_way(spec, fields, folder):
    fields = fields | {"resources.checkpoint_seconds": 0}
    command = [sys.executable, "-c", "from capsjax.cli import main; main()", "train"]
    command += [f"--config={spec}", f"--workdir={folder}"]
    with subprocess.Popen([*command, *(f"--config.{f}={v}" for f, v in fields.items())]) as process:
        while not list(folder.glob("checkpoints/scratch/all/*/step_30")):
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()


def _wear(simulation, channels, repetitions):
    """Each gesture and rest, in the files' units, as `(signals, gestures)`."""
    simulation = dataclasses.replace(simulation, channels=channels, hold_ms=1500.0, rest_ms=1500.0)
    pairs = [(s.signal, s.gesture) for s in simulation.segments(1) if s.repetition in repetitions]
    if channels != 16:  # the studies know no rest
        pairs += [(simulation.rest(np.random.default_rng(n)), "rest") for n in repetitions]
    return [np.round(1e6 * signal) for signal, _ in pairs], [gesture for _, gesture in pairs]


def _turned(signals):
    return [np.roll(signal, 2, axis=1) for signal in signals]


def _humming(signals):
    level = 3 * np.concatenate(signals).std()
    return [x + (level * np.sin(np.pi / 2 * np.arange(len(x))[:, None])).round() for x in signals]


def _enveloped(signals):
    return [uniform_filter1d(np.abs(signal), 20, axis=0).round(2) for signal in signals]


def _with_faults(signals):
    """The signals, then again with one electrode noisy, and with another dead at the end."""
    clean = np.concatenate(signals)
    noisy, dead = clean[::-1][:600].copy(), clean[:160].copy()
    noisy[:, 2] = np.random.default_rng(0).normal(0, 20 * clean.std(), len(noisy)).round()
    dead[:, 1] = 0
    return np.concatenate([clean, noisy, dead]).astype(np.float32)


def _write_decoders(simulation):
    train, (test, gestures) = _wear(simulation, 8, (1, 2)), _wear(simulation, 8, (3,))
    fitted = decoder.fit(*train, 200)
    adapted, found = fitted.adapt(*_turned(train[0]))
    assert found.changed
    made = {
        "fitted": (fitted, test),
        "lda_td": (decoder.fit(*train, 200, model="lda_td", any_effort=True), test),
        "humming": (
            decoder.fit(_humming(train[0]), train[1], 200, model="lda_cov"),
            _humming(test),
        ),
        "envelopes": (
            decoder.fit(_enveloped(train[0]), train[1], 200, envelope=True),
            _enveloped(test),
        ),
        "adapted": (adapted, _turned(test)),
        "calibrated": (fitted.calibrate(_turned(test), gestures), _turned(train[0][:4])),
    }
    train, (test, _) = _wear(simulation, 16, (1,)), _wear(simulation, 16, (3,))
    stored = {"runs/transfer/decoders/dilated_eff_caps/subject_1": test}
    for model in ("covcaps", "dilated_eff_caps"):
        stored[path := f"runs/aligned/decoders/{model}/pretrained"] = test
        made[f"{model}_from_pretrained"] = decoder.load(path).calibrate(*train), test
    for path, (one, signals) in made.items():
        one.save(path)
        stored[path] = signals
    expected = {"decisions": {}, "voted": {}, "steady": {}}
    for path, signals in stored.items():
        np.save(f"{path}.npy", signal := _with_faults(signals))
        expected["decisions"][path] = decoder.load(path).predict(signal)
        voted = decoder.load(path).predict(signal, vote=3, reject=0.7)
        expected["voted"][path] = [decision.gesture for decision in voted]
        steady = decoder.load(path).predict(signal, steady=True)
        expected["steady"][path] = [(decision.gesture, decision.effort) for decision in steady]
    return expected


def _write_stored(archive):
    simulation = _write_recordings()
    Path("toy.py").write_text(TOY)
    open_recordings(
        Selection("folder", "recordings", pattern=PATTERN, rate=200, cache="cache")
    ).read(1)
    expected = {"runs": {name: _write_run(name) for name in RUNS}}
    expected |= _write_decoders(simulation)
    assert main([*RECORD.split(), "--repetitions=2"]) == 0
    for name in RUNS.keys() - {"killed"}:
        write_report([f"runs/{name}"])
    for note in Path().rglob("commit_success.txt"):  # Orbax names the absolute path in it
        note.write_text(note.read_text().replace(f"{Path.cwd()}/", ""))
    Path("expected.json").write_text(json.dumps(expected, indent=1))
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
        for path in sorted(Path().rglob("*")):
            is_bulk = path.suffix in (".html", ".pdf", ".png", ".tex", ".pyc")
            if path.is_file() and not is_bulk and "tensorboard" not in path.parts:
                zipped.write(path)


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name(sys.argv[1])
    lines = (
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in own.items())
        for part, own in interface().items()
    )
    target.with_suffix(".json").write_text("{" + "\n},\n".join(lines) + "\n}}\n")
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as cache:
        os.environ["CAPSJAX_CACHE"] = cache
        os.chdir(scratch)
        _write_stored(target.with_suffix(".zip"))
