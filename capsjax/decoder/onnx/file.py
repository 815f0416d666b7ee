"""Writes a decoder's graph and metadata as an ONNX file."""

import collections
import json
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import capsjax
from capsjax.data.folders import check_writable
from capsjax.decoder.decision import prepared, probabilities, z_scored
from capsjax.decoder.effort import efforts
from capsjax.decoder.onnx.graph import Tensor, onnx
from capsjax.decoder.onnx.primitives import UnsupportedError
from capsjax.decoder.onnx.translation import to_graph
from capsjax.decoder.state import DecoderState
from capsjax.decoder.stateful.network import Network
from capsjax.errors import InputError
from capsjax.signal.filters import BandPass

_OPSET, _IR_VERSION = 18, 8  # ONNX 1.13's, so that older runtimes open the file


def export(path: Path, overwrite: bool, model: Callable[[], Any]) -> None:
    """Writes the file beside `path` and then renames it, so that a failure leaves nothing."""
    path = path.expanduser()
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file; name one, such as {path / 'decoder.onnx'}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another, or ask to --overwrite.")
    path = path.resolve()
    check_writable(path.parent)
    content = model().SerializeToString()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}.onnx")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def gesture_model(state: DecoderState, effort: bool) -> Any:
    def of_window(window: Any) -> Any:
        # This is NaN if any sample is not finite, and makes the outputs so rather than plausible.
        spoilt = (0 * window[:, ~state.ignored]).sum()
        bad = np.zeros_like(state.ignored)
        windows, _ = prepared(state, window[None], bad)
        results = collections.OrderedDict(probabilities=probabilities(state, windows, bad))
        if effort:
            results["effort"] = efforts(state.strengths, state.amplitudes(windows), state.ignored)
        return jax.tree.map(lambda result: result[0] + spoilt, results)

    windows = Tensor("windows", (state.window, state.layout.channels), np.dtype(np.float32))
    try:
        graph = to_graph(of_window, windows)
    except UnsupportedError as error:
        raise InputError(
            f"The model '{state.network.model['name']}' uses JAX's '{error}' in a way that"
            " capsjax cannot write as ONNX; export another model, such as covcaps."
        ) from error
    return _model(graph, _metadata(state))


def stateful_model(network: Network, output: str, settings: dict[str, Any]) -> Any:
    """One hop, from a window and the state to the `output` and the next state."""

    def of_window(window: Any, state: Any) -> Any:
        features = network.features(
            z_scored(network.z_score, window[None], network.z_score.gain == 0)
        )
        values, after = network.advance(features, (state[:1], state[1:]))
        return collections.OrderedDict({output: values[0], "next_state": jax.numpy.vstack(after)})

    shapes = {
        "windows": (settings["window"], network.layout.channels),
        "state": (2, network.model.units),
    }
    inputs = (Tensor(name, shape, np.dtype(np.float32)) for name, shape in shapes.items())
    metadata: dict[str, Any] = {
        k: settings[k] for k in ("names", "rate", "window", "hop", "thresholds") if k in settings
    }
    metadata |= {"electrodes": network.layout.names, "units": network.layout.units}
    return _model(to_graph(of_window, *inputs), metadata)


def _model(graph: Any, metadata: dict[str, Any]) -> Any:
    model = onnx.helper.make_model(
        graph,
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="capsjax",
        producer_version=capsjax.__version__,
    )
    onnx.helper.set_model_props(model, {k: json.dumps(v) for k, v in metadata.items()})
    onnx.checker.check_model(model, full_check=True)
    return model


def _metadata(state: DecoderState) -> dict[str, Any]:
    band, steady = state.windowing.band_hz, state.steady_filter(1.0)
    return {
        "gestures": state.names,
        "labels": state.gestures,
        "rate": int(state.rate) if float(state.rate).is_integer() else state.rate,
        "window": state.window,
        "hop": state.windowing.hop,
        "electrodes": state.layout.names,
        "units": state.layout.units,
        "band_pass": BandPass(state.rate, *band).sections.tolist() if band else [],
        "rest": state.rest,
        "steady": {name: np.asarray(value).tolist() for name, value in steady._asdict().items()},
        "effort_weight": state.effort_weight,
    }
