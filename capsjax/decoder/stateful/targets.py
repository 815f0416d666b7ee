"""The decoder of continuous targets, such as how far each finger moves."""

import dataclasses
import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from capsjax.analysis.metrics import regression_row
from capsjax.decoder.api import as_segments
from capsjax.decoder.stateful.base import StatefulDecoder, StatefulStream, untrained_network
from capsjax.decoder.stateful.network import Network
from capsjax.decoder.storage import Tree
from capsjax.decoder.streaming import as_signal
from capsjax.errors import InputError, listing
from capsjax.segment import Layout, Segment
from capsjax.training import Regression
from capsjax.windowing import shuffled, target_names

_PIECE_S = 15  # a longer recording is held out in pieces, since its movements may come in blocks
_FOLDS = 5

log = logging.getLogger(__name__)


class Estimate(NamedTuple):
    """The targets' values at one hop.

    Attributes:
        time_s: When the window ends, in seconds from the start of the recording or stream.
        values: One for each target, in its own units. All are NaN where the signal is faulty.
    """

    time_s: float
    values: Float[np.ndarray, "outputs"]


class HeldOutScores(NamedTuple):
    r2: float
    correlation: float
    rmse: float
    jitter: float
    windows: float

    def __str__(self) -> str:
        scores = f"R2 {self.r2:.3f}, correlation {self.correlation:.3f}, RMSE {self.rmse:.4g}"
        return f"On a fifth of the recordings, which was held out: {scores}."


class TargetDecoder(StatefulDecoder):
    """Turns EMG into a value for each target at every hop. Get one from `fit_targets` or `load`.

    Args:
        network: The weights and the preprocessing.
        held_out: The attribute of that name.

    Attributes:
        held_out: From `fit_targets`, the `r2`, `correlation`, `rmse` and `jitter` of a model that
            trained without a fifth of the recordings, on that fifth. Otherwise it is None.
    """

    kind, output = "targets", "values"

    def __init__(self, network: Network, held_out: HeldOutScores | None = None) -> None:
        super().__init__(network)
        self.held_out = held_out

    @property
    def targets(self) -> tuple[str, ...]:
        """The name of each of an estimate's values."""
        return tuple(self._network.windowing.titles([]))

    def predict(self, signal: ArrayLike) -> list[Estimate]:
        """Decodes a whole recording from a fresh state, as a stream would but for rounding.

        Args:
            signal: The samples, of shape (time, channels).
        """
        return StatefulStream(self._network, self._estimates, batched=True).push(signal)

    def stream(self) -> StatefulStream:
        """Returns a stream with a fresh state, whose `push(samples)` gives the new estimates."""
        return StatefulStream(self._network, self._estimates, batched=False)

    def calibrate(self, *recordings: Any, **options: Any) -> NoReturn:
        """Refuses, since labels of gestures say nothing of targets.

        Args:
            *recordings: Unused.
            **options: Unused.
        """
        raise InputError("A decoder of targets cannot be calibrated on gestures; fit it again.")

    @classmethod
    def _from_stored(cls, settings: Tree, arrays: Tree) -> Self:
        return cls(Network.from_stored(settings, arrays, Regression()))

    def _estimates(self, ends: range, values: np.ndarray) -> Iterator[Estimate]:
        return map(Estimate, (end / self.rate for end in ends), values)


def fit_targets(
    signals: Sequence[ArrayLike],
    targets: Sequence[ArrayLike],
    rate: float,
    *,
    names: Sequence[str] = (),
    layout: Layout | None = None,
    window_ms: float = 200.0,
    hop_ms: float = 50.0,
    seed: int = 0,
    envelope: bool | None = None,
) -> TargetDecoder:
    """Trains a decoder of continuous values on one person's recordings.

    Args:
        signals: An array of shape (time, channels) for each recording, in any units.
        targets: For each, an array of shape (time, outputs), in any units. NaN is left out.
        rate: The sampling rate of both, in Hz.
        names: The name of each output. By default they are numbered.
        layout, window_ms, hop_ms, seed, envelope: As for `fit`.

    Returns:
        A decoder trained on all the recordings, whose `held_out` has its scores.
    """
    if len(signals) != len(targets) or not len(signals) or np.ndim(signals[0]) < 2:
        raise InputError("Give a list of one or more signals, and a list of as many targets.")
    segments, found = [], as_segments(signals, [0] * len(signals), None, rate, layout)
    for segment, values in zip(found, targets, strict=True):
        table = as_signal(np.column_stack([values]))
        segments.append(dataclasses.replace(segment, targets=table, target_names=tuple(names)))
    outputs = target_names(segments)
    known = np.any([np.isfinite(np.asarray(s.targets)).any(axis=0) for s in segments], axis=0)
    if not known.all():
        raise InputError(f"The target {listing(np.array(outputs)[~known])} is NaN throughout.")
    network = untrained_network(segments, Regression(), outputs, window_ms, hop_ms, envelope)
    longest = min(round(_PIECE_S * rate), sum(len(s.signal) for s in segments) // _FOLDS)
    pieces = shuffled([piece for segment in segments for piece in _pieces(segment, longest)])
    held = pieces[: len(pieces) // _FOLDS]
    sets = [(segments, held[:0]), (pieces[len(held) :], held)]
    if sum(len(piece.signal) for piece in held) < 2 * network.windowing.window:
        log.warning("The recordings are too short to hold a part out, so R2 is unknown.")
        sets.pop()
    outcomes: list[Any] = network.train(Regression.training, seed, *sets)
    scores = (
        HeldOutScores(**regression_row(o.scores, o.member.test.targets)) for o in outcomes[1:]
    )
    return TargetDecoder(network.with_weights(outcomes[0]), next(scores, None))


def _pieces(segment: Segment, longest: int) -> Iterator[Segment]:
    count = -(-len(segment.signal) // longest)
    cuts = np.linspace(0, len(segment.signal), count + 1).astype(int)
    return itertools.starmap(segment.crop, itertools.pairwise(cuts))
