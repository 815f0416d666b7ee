"""What the decoders of targets and of events share."""

import abc
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from capsjax.decoder import fitting, storage
from capsjax.decoder.hops import Hops
from capsjax.decoder.stateful.network import Follower, Network
from capsjax.decoder.streaming import as_signal
from capsjax.errors import InputError
from capsjax.models.ours.cov_lstm import CovLSTM
from capsjax.segment import Label, Segment
from capsjax.signal.envelopes import holds_envelopes
from capsjax.training.tasks import Task
from capsjax.windowing import StreamWindowing

Answer = Callable[[range, np.ndarray], Iterable[Any]]  # from windows' ends and outputs


class StatefulStream:
    """Decodes samples as they arrive. It holds less than one window, and the model's state."""

    def __init__(self, network: Network, answer: Answer, batched: bool) -> None:
        windowing, self._channels = network.windowing, network.layout.channels
        self._hops = Hops(windowing.window, windowing.hop, self._channels, batched)
        self._follow, self._answer = Follower(network), answer
        silence = np.zeros((1, windowing.window, self._channels), np.float32)
        network.compiled(network.features(silence), network.fresh_state)  # before samples wait

    def push(self, samples: ArrayLike) -> list[Any]:
        """Adds one sample or a chunk, and returns what is new, however the signal is cut up."""
        hops = self._hops(as_signal(samples, self._channels))
        return [a for ends, raw in hops for a in self._answer(ends, self._follow(ends, raw))]


class StatefulDecoder(abc.ABC):
    """The base of the decoders whose model carries state.

    Attributes:
        rate, channels, layout: As for `Decoder`.
        hop_rate: The hops in a second.
        envelope: Whether it reads envelopes, and not raw EMG.
    """

    kind: str  # as a saved one names it
    output: str  # as an ONNX file names it
    held_out: Any = None

    def __init__(self, network: Network) -> None:
        self._network, windowing = network, network.windowing
        self.rate, self.hop_rate = windowing.rate, windowing.rate / windowing.hop
        self.layout, self.channels = network.layout, network.layout.channels
        self.envelope = windowing.envelope

    def adapt(self, *signals: ArrayLike) -> NoReturn:
        """Refuses, since only a decoder of held gestures can follow an armband that has moved.

        Args:
            *signals: Unused.
        """
        raise InputError(f"A decoder of {self.kind} cannot adapt without labels; fit it again.")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the decoder to a folder, which `load` reads.

        Args:
            path: A folder that is new or empty.
            overwrite: Whether `path` may instead hold another decoder, which is then replaced.
        """
        settings, arrays = self._stored()
        storage.write(Path(path).expanduser(), {"kind": self.kind} | settings, arrays, overwrite)

    def export_onnx(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes one hop as an ONNX file, which takes and returns the state. See docs/onnx.md.

        Args:
            path: The file to write.
            overwrite: Whether a file that is already there is replaced.
        """
        from capsjax.decoder.onnx.file import export, stateful_model

        settings = self._stored()[0]
        export(Path(path), overwrite, lambda: stateful_model(self._network, self.output, settings))

    def _stored(self) -> tuple[storage.Tree, storage.Tree]:
        return self._network.stored()


def untrained_network(
    segments: Sequence[Segment],
    task: Task,
    outputs: Sequence[Label],
    window_ms: float,
    hop_ms: float,
    envelope: bool | None,
) -> Network:
    """A network with its preprocessing fitted to `segments`, and the task's usual settings."""
    rate, signals = float(segments[0].rate), [segment.signal for segment in segments]
    window, hop = fitting.window_and_hop(window_ms, hop_ms, rate)
    if sum(map(len, signals)) < (least := window + 2 * task.training["stretch"] * hop):
        raise InputError(f"The recordings must last {least / rate:g} s or more; check the rate.")
    if envelope is None:
        fitting.state_the_kind(envelope := holds_envelopes(signals, rate))
    windowing = StreamWindowing(
        window, hop, tuple(outputs), False, rate=rate, envelope=envelope, task=task
    )
    model = CovLSTM(len(outputs), rate, envelope=envelope, **task.settings)
    return Network.untrained(model, windowing, segments)
