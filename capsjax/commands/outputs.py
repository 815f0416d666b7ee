"""How each kind of decoder takes a command's flags, and how its answers are written."""

from argparse import Namespace
from typing import Any

import numpy as np

from capsjax import decoder as api
from capsjax.analysis.csv_text import as_text
from capsjax.commands.recordings import expected_of
from capsjax.errors import InputError

_DEFAULTS: dict[str, Any] = {
    "vote": 1,
    "reject": 0.0,
    "steady": False,
    "steadiness": None,
    "effort": False,
}


class GestureOutput:
    """The output of a decoder of held gestures, and the base of the other two.

    Attributes:
        options: Those of the decoder's `predict` and `stream`, as the flags give them.
        expected: What the decoder expects of a file or a stream.
        columns: The CSV's, which `row` fills.
    """

    flags: tuple[str, ...] = tuple(_DEFAULTS)  # those that apply
    carries_state = False

    def __init__(self, decoder: Any, flags: Namespace) -> None:
        given = {name: getattr(flags, name, default) for name, default in _DEFAULTS.items()}
        for name in (n for n in given if given[n] != _DEFAULTS[n] and n not in self.flags):
            raise InputError(f"--{name} does not apply to a decoder of {decoder.kind}; remove it.")
        given["steady"] = given["steadiness"] or given["steady"]
        self.options = {n: given[n] for n in ("vote", "reject", "steady") if n in self.flags}
        self.decoder, targets = decoder, getattr(decoder, "targets", ())
        self.expected = expected_of(decoder.layout, decoder.rate, targets)
        self._labels = targets or ("gesture", "confidence", "effort")[: 2 + given["effort"]]
        self.columns = ("time_s", *map(as_text, self._labels))

    def row(self, d: Any) -> tuple[str, ...]:
        cells = f"{d.time_s:.3f}", as_text(self._name(d)), f"{d.confidence:.4f}", f"{d.effort:.3f}"
        return cells[: len(self.columns)]

    def channels(self) -> list[str]:
        """The labels of an LSL stream's channels, which `sample` fills."""
        return [label for label in self._labels if label != "confidence"]

    def sample(self, d: Any) -> list[Any]:
        return [self._name(d), f"{d.effort:.3f}"][: len(self.channels())]

    def in_silence(self, time_s: float) -> list[Any]:
        """What to send when the source falls silent."""
        return [api.Decision(time_s, None, 0.0, ())]

    def _name(self, decision: api.Decision) -> str:
        return self.decoder.gestures.get(decision.gesture, "")


class EventOutput(GestureOutput):
    flags, carries_state = ("reject",), True

    def in_silence(self, time_s: float) -> list[Any]:
        return []


class TargetOutput(GestureOutput):
    flags, carries_state = (), True

    def row(self, d: Any) -> tuple[str, ...]:
        return f"{d.time_s:.3f}", *("" if np.isnan(value) else f"{value:.6g}" for value in d.values)

    def channels(self) -> list[str]:
        return list(self._labels)

    def sample(self, d: Any) -> list[Any]:
        return d.values.tolist()

    def in_silence(self, time_s: float) -> list[Any]:
        return [api.Estimate(time_s, np.full(len(self._labels), np.nan))]


def output_of(flags: Namespace) -> GestureOutput:
    """Loads the decoder that the flags name."""
    decoder = api.load(flags.decoder)
    kinds = {"gestures": GestureOutput, "events": EventOutput, "targets": TargetOutput}
    return kinds[decoder.kind](decoder, flags)
