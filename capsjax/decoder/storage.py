"""A decoder's folder: settings in JSON, and arrays in a NumPy archive that holds no pickles.

`write` and `read` serve any kind of decoder. `save` and `load` give them the gesture decoder's
fields, and `compat.decoders` upgrades what older releases saved.
"""

import contextlib
import dataclasses
import io
import json
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from flax import traverse_util

import capsjax
from capsjax.compat.decoders import RefittedLDA, upgraded
from capsjax.data import Layout
from capsjax.data.cache import locks
from capsjax.data.folders import check_writable, visible_names
from capsjax.decoder.faults import Levels
from capsjax.decoder.guards.covariance_gaussians import CovarianceGaussians
from capsjax.decoder.guards.envelope_gaussians import EnvelopeGaussians
from capsjax.decoder.state import DecoderState, Guards, Memory, Network
from capsjax.decoder.steadiness import Habits
from capsjax.decoder.thresholds import Thresholds, Training
from capsjax.errors import InputError
from capsjax.models.registry import model_settings
from capsjax.segment import as_tuples
from capsjax.signal.normalisation import ZScore
from capsjax.windowing import Windowing

T = TypeVar("T")
Tree = dict[str, Any]

FORMAT_VERSION = 5
_SETTINGS, _ARRAYS = "decoder.json", "arrays.npz"
_LOCK, _SAVING, _OLD = ".capsjax-lock", ".capsjax-saving-", "old"
_WINDOWING = ("window", "hop", "rectify", "band_hz")
_NETWORK = ("layer_rates", "any_effort", "temperature", "calibrated", "pretrained")
_NETWORK_ARRAYS = ("variables", "taught", "to_template")
_ARRAY_GROUPS: dict[str, Any] = {"z_score": ZScore, "levels": Levels, "memory": Memory}


def check_target(path: Path, overwrite: bool) -> None:
    """Refuses a path unless it is new, an empty folder or, with `overwrite`, another decoder."""
    _check_names(path, _between_saves(path, _names), overwrite)
    check_writable(path)


def write(path: Path, settings: Tree, arrays: Tree, overwrite: bool) -> None:
    """Writes a decoder's two files whole, and leaves the folder and all else in it as they are.

    It waits for any other save to the folder. `arrays` may be nested, and None is left out.
    """
    check_target(path, overwrite)
    settings = {"format_version": FORMAT_VERSION, "capsjax": capsjax.__version__} | settings
    flat = {k: v for k, v in traverse_util.flatten_dict(arrays, sep="/").items() if v is not None}
    (folder := path.resolve()).mkdir(parents=True, exist_ok=True)
    with locks.acquire(folder / _LOCK):
        _check_names(path, _names(folder), overwrite)  # another save may have come first
        _replace_files(folder, settings, flat)


def read(path: Path, build: Callable[[Tree, Tree], T]) -> T:
    """Returns `build(settings, arrays)` of what `write` wrote, once every array is found finite.

    `build` need only fail on what it cannot use: any error becomes one sentence.
    """
    try:
        text, archive = _between_saves(path, _contents)
        if text is None:
            raise InputError(f"{path} is not a decoder, which is a folder that holds {_SETTINGS}.")
        settings = json.loads(text)
        if (version := settings["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} has decoder format {version}, from a newer capsjax; upgrade.")
        require({"format_version": _is_number(version, 1), _ARRAYS: archive})
        arrays = dict(np.load(io.BytesIO(archive or b""), allow_pickle=False))
        require({f"array {name}": np.isfinite(array).all() for name, array in arrays.items()})
        return build(settings, traverse_util.unflatten_dict(arrays, sep="/"))
    except InputError:
        raise
    except Exception as error:  # an edited field can fail anywhere in NumPy, JAX or Flax
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise InputError(f"The decoder {path} is damaged ({cause}); fit it again.") from error


def require(is_sound: dict[str, Any]) -> None:
    """Tells `read` of the first field, by name, whose check is false."""
    for name, sound in is_sound.items():
        if not sound:
            raise ValueError(f"its {name} is impossible, or does not fit the rest")


def _between_saves(folder: Path, look: Callable[[Path], T]) -> T:
    """Looks at a folder while no save is changing it, and adds no file to it."""
    if not (lock := folder / _LOCK).exists():
        seen = look(folder)
        if not lock.exists():  # which a save would have made first
            return seen
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # the folder may be read-only
            held.enter_context(locks.acquire(lock))
        return look(folder)


def _contents(folder: Path) -> list[bytes | None]:
    return [file.read_bytes() if file.is_file() else None for file in _files(folder)]


def _names(folder: Path) -> set[str]:
    names = visible_names(folder) if folder.is_dir() else set()
    if not any(folder.glob(f"{_SAVING}*")):
        return names
    # A save was killed.
    return (names - {_ARRAYS}) | ({_SETTINGS, _ARRAYS} if _files(folder)[0].exists() else set())


def _check_names(path: Path, names: set[str], overwrite: bool) -> None:
    if (path.exists() and not path.is_dir()) or names not in (set(), {_SETTINGS, _ARRAYS}):
        raise InputError(f"{path} exists and holds something other than a decoder; choose another.")
    if names and not overwrite:
        raise InputError(f"{path} already holds a decoder; choose another, or ask to --overwrite.")


def _replace_files(folder: Path, settings: Tree, arrays: Tree) -> None:
    """Replaces both files or neither, even if the process is killed.

    The folder itself may be a mount point, which cannot be renamed. So the old files are set aside
    within it, and they stay the decoder until the new settings, which come last, are in place.
    """
    _put_back(folder)
    saving = folder / f"{_SAVING}{uuid.uuid4().hex[:8]}"
    (saving / _OLD).mkdir(parents=True)
    try:
        (saving / _SETTINGS).write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
        np.savez(saving / _ARRAYS, **arrays)
        if (folder / _SETTINGS).exists():
            for name in (_SETTINGS, _ARRAYS):
                (folder / name).replace(saving / _OLD / name)
        for name in (_ARRAYS, _SETTINGS):
            (saving / name).replace(folder / name)
    finally:
        _put_back(folder)
        for left in folder.glob(f"{_SAVING}*"):
            shutil.rmtree(left, ignore_errors=True)


def _files(folder: Path) -> tuple[Path, Path]:
    """The decoder's settings and arrays, which an unfinished save may have set aside."""
    settings, arrays = folder / _SETTINGS, folder / _ARRAYS
    if not settings.exists():
        settings = next(folder.glob(f"{_SAVING}*/{_OLD}/{_SETTINGS}"), settings)
    beside = settings.with_name(_ARRAYS)
    return settings, beside if beside.exists() else arrays


def _put_back(folder: Path) -> None:
    """Undoes an unfinished save, if there is one."""
    settings, arrays = _files(folder)
    if not settings.exists():
        arrays.unlink(missing_ok=True)
        return
    for file in (arrays, settings):
        if file.parent != folder:
            file.replace(folder / file.name)


def save(state: DecoderState, path: Path, overwrite: bool) -> None:
    """Writes a gesture decoder."""
    network = state.network
    settings = {
        # Every field, so that a later change of a default cannot change a stored decoder.
        "model": {"name": network.model["name"], **model_settings(state.model)},
        "training": dataclasses.asdict(network.training),
        "layout": dataclasses.asdict(state.layout),
        "rate": state.rate,
        "gestures": state.gestures,
        "rest": state.rest,
        "names": state.names,
        **{name: getattr(state.windowing, name) for name in _WINDOWING},
        **{name: getattr(network, name) for name in _NETWORK},
        "thresholds": dataclasses.asdict(state.thresholds),
    }
    tree = {name: getattr(state, name)._asdict() for name in _ARRAY_GROUPS}
    tree |= {name: getattr(network, name) for name in _NETWORK_ARRAYS}
    tree |= {"to_training": state.to_training, "limits": state.limits}
    tree["background"] = state.background
    tree["levels"]["envelope"] = state.windowing.envelope
    guards = state.guards._asdict()
    if (fallback := guards.pop("fallback")) and fallback.saved:
        guards["model"] = {name: getattr(fallback, name) for name in fallback.saved}
        tree["guards"] = guards | {"habits": guards["habits"] and guards["habits"]._asdict()}
    write(path, settings, tree, overwrite)


def load(path: Path) -> DecoderState:
    """Reads a gesture decoder."""
    return read(path, gesture_state)


def gesture_state(stored: Tree, arrays: Tree) -> DecoderState:
    """Builds a gesture decoder's state for `read`, and checks it."""
    stored, arrays = upgraded(stored, arrays)
    model, thresholds, settings = (
        {name: as_tuples(value) for name, value in part.items()}
        for part in (stored["model"], stored["thresholds"], stored)
    )
    _check_settings(settings)
    state = DecoderState(
        rate=settings["rate"],
        layout=Layout.from_json(stored["layout"]),
        windowing=Windowing(
            classes=settings["gestures"],
            envelope=bool(arrays["levels"].pop("envelope")),
            names=dict(zip(settings["gestures"], settings["names"], strict=True)),
            **{name: settings[name] for name in _WINDOWING},
        ),
        thresholds=_numbers(Thresholds, thresholds, "threshold"),
        network=Network(
            model,
            _numbers(Training, stored["training"], "training setting"),
            **{name: settings[name] for name in _NETWORK},
            **{name: arrays[name] for name in _NETWORK_ARRAYS if name in arrays},
        ),
        rest=settings["rest"],
        to_training=arrays["to_training"],
        limits=arrays.get("limits"),
        background=arrays.get("background"),
        **{name: kind(**arrays[name]) for name, kind in _ARRAY_GROUPS.items()},
    )
    state = dataclasses.replace(state, guards=_guards(state, arrays.get("guards")))
    _check_arrays(state)
    return state


def _guards(state: DecoderState, stored: Tree | None) -> Guards:
    if not stored:
        return Guards(RefittedLDA(state))
    fitted, habits = stored["model"], stored.get("habits")
    return Guards(
        EnvelopeGaussians(**fitted)
        if "within" in fitted
        else CovarianceGaussians(**fitted, rate=state.rate, thresholds=state.thresholds),
        float(stored["temperature"]),
        float(stored["familiar"]) if "familiar" in stored else None,
        stored.get("patterns"),
        Habits(float(habits["doubt"]), habits["confusions"]) if habits else None,
    )


def _is_number(value: Any, least: float, whole: bool = True) -> bool:
    return type(value) in ((int,) if whole else (int, float)) and least <= value < np.inf


def _numbers(kind: Any, stored: Tree, what: str) -> Any:
    """Fills a dataclass of numbers by name, so that today's default never stands in for one."""
    field: Any
    for field in dataclasses.fields(kind):
        value = stored[field.name]
        each = value if isinstance(value, tuple) else [value]
        sound = all(_is_number(number, 0, whole=field.type is int) for number in each)
        require({f"{what} {field.name}": sound and np.shape(value) == np.shape(field.default)})
    return kind(*(stored[field.name] for field in dataclasses.fields(kind)))


def _check_settings(s: Tree) -> None:
    gestures, band, layout = s["gestures"], s["band_hz"], Layout.from_json(s["layout"])
    placed = [*np.ravel(layout.grids), *(channel for ring in layout.rings for channel in ring)]
    require({name: _is_number(s[name], 1) for name in ("window", "hop")})
    require({name: _is_number(s[name], 1e-9, whole=False) for name in ("rate", "temperature")})
    flags = ("rectify", "any_effort", "calibrated", "pretrained")
    require({name: s[name] in (True, False) for name in flags})
    require(
        {
            "list of gestures": len(set(gestures)) == len(gestures) == len(s["names"])
            and all(isinstance(gesture, int | str) for gesture in gestures),
            "list of names": s["names"] == tuple(map(str, s["names"])),
            "rest": s["rest"] is None or (_is_number(s["rest"], 0) and s["rest"] < len(gestures)),
            "band_hz": band == () or (len(band) == 2 and 0 <= band[0] < band[1]),
            "layer_rates": all(_is_number(share, 0, whole=False) for _, share in s["layer_rates"]),
            "layout": _is_number(layout.channels, 1)
            and set(placed) <= set(range(layout.channels))
            and {len(layout.names), len(layout.units)} <= {0, layout.channels},
        }
    )


def _check_arrays(state: DecoderState) -> None:
    channels, count, network = state.layout.channels, len(state.gestures), state.network
    fallback, temperature, familiar, patterns, habits = state.guards
    (windows, labels, repetitions), mixes = state.memory, (state.to_training, network.to_template)
    require(
        {
            "z-score": np.shape(state.z_score) == (2, channels) and state.z_score.gain.min() >= 0,
            "array of levels": np.shape(state.levels) == (2, channels),
            "memory": windows.shape == (len(labels), state.window, channels)
            and labels.shape == repetitions.shape
            and set(labels) <= set(range(count)),
            "background": state.background is None
            or (state.background.shape[1:] == windows.shape[1:] and state.rest is not None),
            "mix of channels": all(
                m is None or (m.shape == (channels,) * 2 and m.any()) for m in mixes
            ),
            "array of limits": state.limits is None
            or (
                state.limits.shape == np.shape(Thresholds.prominence_limits)
                and state.limits.min() > 0
            ),
            "confidence": min(temperature, state.thresholds.sharpening) > 0
            and (familiar is None or familiar > 0),
            "array of patterns": patterns is None or patterns.shape[2:] == (channels,),
            "steady filter": habits is None
            or (
                habits.confusions.shape == (count, count)
                and min(habits.doubt, habits.confusions.min()) >= 0
            ),
        }
    )
    if fallback.saved:
        with np.errstate(all="ignore"):
            distances = fallback(windows[:1], state.ignored)
        require({"guard": distances.shape == (1, count) and distances.min() > -1})
    expected = _shapes(jax.eval_shape(state.model.init, jax.random.key(0), windows[:1]))
    weights = (network.variables, network.taught or network.variables)
    require({"model": all(_shapes(tree) == expected for tree in weights)})


def _shapes(tree: Any) -> Tree:
    return {path: leaf.shape for path, leaf in traverse_util.flatten_dict(tree).items()}
