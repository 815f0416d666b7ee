"""Opens the decoders that older releases saved, so that they decide as they did.

Format 3 did not say which gesture is rest. Format 2 stored no thresholds. Format 1 had no guards
either, and removed no hum.

Under each format's number, thresholds.json has the values that steered it, and those before it,
without being stored. They stay as they are when a default is tuned. Formats up to 3 look for no
noise on every lead, since that could change a decision.
"""

import functools
import importlib.resources
import json
from typing import Any

import numpy as np
from flax import traverse_util

from capsjax.decoder.confidence import fit_temperature
from capsjax.decoder.effort import guess_rest
from capsjax.decoder.guards.derivation import rows_to_hold_out
from capsjax.decoder.state import DecoderState, Memory
from capsjax.decoder.thresholds import Thresholds
from capsjax.models.base import FITTED
from capsjax.models.discriminants import CovarianceLDA
from capsjax.training import encoding

_LACKING_IN_FORMAT_2: dict[str, Any] = {
    "pretrained": False,
    "layer_rates": (),
    "band_hz": (),
    "any_effort": False,
}


def upgraded(settings: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict, dict]:
    """Returns the contents of a decoder's folder as they would be saved today."""
    version, thresholds = settings["format_version"], settings.get("thresholds", {})
    unstored = importlib.resources.files(__package__) / "thresholds.json"
    for last_version, values in json.loads(unstored.read_bytes()).items():
        if version <= int(last_version):
            thresholds = values | thresholds
    settings = settings | {"thresholds": thresholds}
    if version < 3:
        settings = _LACKING_IN_FORMAT_2 | settings
        arrays = arrays | {"to_training": arrays["mix"], "to_template": arrays.get("alignment")}
        if "guards" in arrays and arrays["levels"].get("envelope"):  # the others were never used
            arrays["guards"] = {name: arrays["guards"][name] for name in ("model", "temperature")}
    if version < 4:
        arrays["levels"].setdefault("envelope", False)
        if settings["model"].get("envelope"):
            arrays = _counted_from_the_floor(arrays)
            if settings["model"]["name"] == "covcaps":
                settings["model"] = settings["model"] | {"envelope_units": 0}
        windows, labels, _ = Memory(**arrays["memory"])
        settings["rest"] = guess_rest(windows, labels, settings["names"], Thresholds(**thresholds))
    return settings, arrays


def _counted_from_the_floor(arrays: dict[str, Any]) -> dict[str, Any]:
    """Format 3 kept an envelope's floor in the model, and four unwhitened features of six."""
    flat = traverse_util.flatten_dict(arrays, sep="/")
    encoder = "variables/fitted/statistics/encoder"
    floor, gain = flat[encoder], flat["z_score/gain"]
    flat["z_score/mean"] = flat["z_score/mean"] + floor / np.where(gain, gain, 1)
    flat["memory/windows"] = flat["memory/windows"] - floor
    flat[encoder] = np.eye(6 * len(floor), dtype=np.float32)
    for name, axes in (("centre", [1]), ("weights", [1]), ("within", [1, 2])):
        old = flat[key := encoder.replace("encoder", name)]
        flat[key] = np.pad(old, [(0, 2 * len(floor) * (n in axes)) for n in range(old.ndim)])
    if (kernel := "variables/params/primary/kernel") in flat:
        flat[kernel] = np.pad(flat[kernel] / 4, [(0, 2 * len(floor)), (0, 0)])
    return traverse_util.unflatten_dict(flat, sep="/")


class RefittedLDA:
    """The fallback of format 1: an LDA on the remembered windows, as live electrodes see them."""

    saved = ()

    def __init__(self, state: DecoderState) -> None:
        self._state, self._fitted_without = state, functools.lru_cache(8)(self._fit)
        self._model = CovarianceLDA(
            len(state.gestures),
            state.rate,
            shrinkage=0.5,
            band_edges=(0.03, 0.2, 0.45, 1.0),
            group_channels=16,
            phase=True,
            gain_drift=0.6,
        )

    def __call__(self, windows: Any, dead: np.ndarray) -> Any:
        fitted, temperature = self._fitted_without(tuple(dead))
        features = self._model.encode(fitted["encoder"], windows * ~dead)
        return -self._model.logits(fitted, features) / np.float64(temperature)

    def _fit(self, dead: tuple[bool, ...]) -> tuple[Any, float]:
        state, model = self._state, self._model
        windows, labels, repetitions = state.memory_as_worn
        live = Memory(windows * ~np.array(dead), labels, repetitions).as_windows()
        variables, encoded = encoding.fit_statistics(model, state.window, live)
        fitted, held = variables[FITTED]["statistics"], rows_to_hold_out(state)
        features = np.reshape(encoded.signal, (len(labels), *fitted["centre"].shape))
        trial = model.fit_readout(features[~held], labels[~held])
        return fitted, fit_temperature(model.logits(trial, features[held]), labels[held])
