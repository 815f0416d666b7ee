"""A trained CovLSTM with its preprocessing: how one is trained, stored, and followed hop by hop."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from capsjax.decoder.faults import fill_gaps
from capsjax.decoder.guards.wrong_signal import FAINT, LOUD
from capsjax.decoder.shapes import Batch
from capsjax.decoder.storage import Tree, require
from capsjax.decoder.thresholds import Thresholds
from capsjax.errors import InputError, listing
from capsjax.models.base import FITTED
from capsjax.models.ours.cov_lstm import CovLSTM
from capsjax.models.registry import model_settings
from capsjax.segment import Layout, Segment
from capsjax.signal.normalisation import ZScore
from capsjax.signal.sliding import window_views
from capsjax.training import Cohort, Member, Outcome, Recipe, step
from capsjax.training.tasks import Task
from capsjax.windowing import StreamWindowing, Windowing, shuffled

_MARGIN = 5  # how many times a level must lie outside training's to be a fault
_QUIETEST_PERCENT = 0.1

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """All that turns a stream's windows into the outputs of `windowing.task`.

    Attributes:
        lowest, highest: Each channel's range of levels in training, in z-scored windows.
        busiest: The highest level there of a window's quietest channel. It shows wrong units even
            at rest, since no movement uses every muscle.
    """

    model: CovLSTM
    windowing: Windowing
    layout: Layout
    z_score: ZScore
    lowest: Float[np.ndarray, "channels"]
    highest: Float[np.ndarray, "channels"]
    busiest: Float[np.ndarray, ""]
    variables: step.Variables = dataclasses.field(default_factory=dict)

    @classmethod
    def untrained(cls, model: Any, windowing: Windowing, segments: Sequence[Segment]) -> Self:
        """Fits the preprocessing to `segments`."""
        signal = np.concatenate([fill_gaps(segment.signal) for segment in segments])
        z_score, size = windowing.kind.fit_z_score(signal), windowing.window
        if not z_score.gain.any():
            raise InputError("Every channel is flat or NaN; check the recordings.")
        if len(flat := np.flatnonzero(z_score.gain == 0)):
            log.warning("Channel %s is flat, so the decoder ignores it.", listing(flat + 1))
        windows = np.stack(window_views([z_score(signal)], size, size))
        levels = abs(windowing.kind.amplitudes(windows, z_score))
        lowest, highest = np.percentile(levels, [_QUIETEST_PERCENT, 100], axis=0)
        busiest = levels[:, z_score.gain > 0].min(axis=1).max()
        return cls(
            model, windowing, segments[0].layout, z_score, lowest, highest, np.asarray(busiest)
        )

    def train(
        self, settings: Mapping[str, Any], seed: int, *sets: Sequence[Sequence[Segment]]
    ) -> list[Outcome]:
        """Trains on from its weights, once for each pair of a training set and any test set."""
        recipe: Tree = dict(settings, model=self.model, window=self.windowing.window)
        fields = {name: recipe.pop(name) for name in ("steps", "learning_rate")}
        fields |= {"seed": seed, "variables": self.variables or None}

        def cut(segments: Sequence[Segment]) -> Any:
            return self.windowing.cut(lambda s: self.z_score(fill_gaps(s.signal)), segments)

        members = [
            Member(str(n), "", cut(shuffled(train)), test=cut(test) if test else None, **fields)
            for n, (train, test) in enumerate(sets)
        ]
        outcomes = list(Cohort(Recipe(**recipe, task=self.windowing.task)).train(members))
        if any(outcome.diverged for outcome in outcomes):
            raise InputError("Training turned NaN; look for huge values in the recordings.")
        return sorted(outcomes, key=lambda outcome: outcome.member.name)

    def with_weights(self, outcome: Outcome) -> Self:
        return dataclasses.replace(self, variables=outcome.variables)

    def features(self, z_scored: Any) -> Float[Any, "windows 1 features"]:
        return self.model.encode(self.variables[FITTED]["statistics"], z_scored)[:, None]

    def advance(self, features: Any, state: Any) -> tuple[Float[Any, "windows outputs"], Any]:
        """The outputs for a stream's next `features`, and the state after them."""
        model, variables = self.model.clone(encoded=True), jax.tree.map(jnp.array, self.variables)
        scores, state = step.advance(model, variables, features, state)
        return self.windowing.task.reported(model, variables, scores), state

    @functools.cached_property
    def compiled(self) -> Callable[..., Any]:
        return jax.jit(self.advance)

    @property
    def fresh_state(self) -> tuple[np.ndarray, ...]:
        return (np.zeros((1, self.model.units), np.float32),) * 2

    def stored(self) -> tuple[Tree, Tree]:
        """Its settings and its arrays, for `storage.write`."""
        w, names = self.windowing, ("lowest", "highest", "busiest", "variables")
        settings: Tree = {
            "model": model_settings(self.model),
            "layout": dataclasses.asdict(self.layout),
        }
        settings |= {"rate": w.rate, "window": w.window, "hop": w.hop, "outputs": w.classes}
        arrays = {name: getattr(self, name) for name in names} | self.z_score._asdict()
        return settings | {"names": w.titles([])}, {"network": arrays}

    @classmethod
    def from_stored(cls, settings: Tree, arrays: Tree, task: Task) -> Self:
        """Builds one for `storage.read`, and checks it."""
        own, layout = dict(arrays["network"]), Layout.from_json(settings["layout"])
        window, hop, rate, outputs = (settings[n] for n in ("window", "hop", "rate", "outputs"))
        model = CovLSTM(len(outputs), rate, **settings["model"])
        names = dict(zip(outputs, settings["names"], strict=True))
        windowing = StreamWindowing(
            window, hop, tuple(outputs), False, names, rate, envelope=model.envelope, task=task
        )
        network = cls(model, windowing, layout, ZScore(own.pop("mean"), own.pop("gain")), **own)
        limits = np.array([network.z_score.gain, network.lowest, network.highest])
        sizes_are_whole = all(type(size) is int and size > 0 for size in (window, hop))
        require({"window, hop or rate": sizes_are_whole and 0 < rate < math.inf})
        require({"z-score": limits.shape == (3, layout.channels) and limits.min() >= 0})
        silence = network.z_score(np.zeros((1, window, layout.channels)))
        found, _ = network.compiled(network.features(silence), network.fresh_state)
        require({"model": found.shape == (1, len(names)) and np.isfinite(found).all()})
        return network


class Follower:
    """Runs a network over one stream. A faulty window gives NaN, and starts the state afresh."""

    def __init__(self, network: Network) -> None:
        self._network, self._state, self._warned = network, network.fresh_state, set[str]()
        self._live = network.z_score.gain > 0

    @np.errstate(all="ignore")  # huge samples overflow, and their windows are left out
    def __call__(self, ends: range, raw: Batch) -> Float[np.ndarray, "windows outputs"]:
        network, windowing = self._network, self._network.windowing
        windows = network.z_score(fill_gaps(raw))
        levels = abs(windowing.kind.amplitudes(windows, network.z_score))
        missing = (~np.isfinite(raw)).mean(axis=1) > Thresholds.missing_share
        outputs = np.full((len(raw), len(windowing.classes)), np.nan, np.float32)
        for row, features in enumerate(network.features(windows)):
            if not (fault := self._fault(levels[row], missing[row])):
                outputs[row], self._state = network.compiled(features[None], self._state)
                continue
            self._state = network.fresh_state
            if fault not in self._warned:
                self._warned.add(fault)
                log.warning("At %.2f s, %s. Nothing is decided.", ends[row] / windowing.rate, fault)
        return outputs

    def _fault(self, levels: Float[np.ndarray, "channels"], missing: np.ndarray) -> str:
        network, live = self._network, self._live
        if not levels[live].min() <= _MARGIN * network.busiest:
            return LOUD
        dead = live & (missing | (levels < network.lowest / _MARGIN))
        if 2 * (dead & (levels > 0) & ~missing).sum() > live.sum():
            return FAINT
        for marks, kind in ((dead, "dead"), (~(levels <= _MARGIN * network.highest), "too loud")):
            if marks.any():
                return f"channel {listing(np.flatnonzero(marks) + 1)} is {kind}; check its contact"
        return ""
