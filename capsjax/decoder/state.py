"""Everything that a decoder holds, as plain data."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from capsjax.data import Layout, Segment
from capsjax.decoder import steadiness
from capsjax.decoder.effort import Strengths, fit_strengths, with_varied_effort
from capsjax.decoder.faults import Levels, fill_gaps, lasting_faults
from capsjax.decoder.folds import repetitions_by_gesture
from capsjax.decoder.shapes import AnyBatch, Batch, Labels, Marks, Mix, PerChannel, Signals
from capsjax.decoder.thresholds import Thresholds, Training
from capsjax.models import Classifier, build_model
from capsjax.segment import Label
from capsjax.signal import window_starts
from capsjax.signal.interference import Sources, sources
from capsjax.signal.kinds import Kind
from capsjax.signal.normalisation import ZScore
from capsjax.signal.sliding import evenly_spaced
from capsjax.training import Recipe, Windows
from capsjax.training.step import Variables
from capsjax.windowing import Windowing

_MEMORY_VALUES = 2**24  # 64 MiB


class Memory(NamedTuple):
    """Z-scored training windows, from which a decoder adapts and decodes around dead channels."""

    windows: Batch
    labels: Labels
    repetitions: Labels

    def take(self, rows: np.ndarray) -> "Memory":
        return Memory(*(array[rows] for array in self))

    def joined(self, *others: "Memory") -> "Memory":
        return Memory(*map(np.concatenate, zip(self, *others, strict=True)))

    def thinned(self, most: int) -> "Memory":
        """Returns the memory cut down to the size that a decoder keeps."""
        return self.take(_rows_to_keep(self.labels, self.windows[0].size, most))

    def as_windows(self) -> Windows:
        count, window, channels = self.windows.shape
        signal = self.windows.reshape(-1, channels)
        starts = np.arange(count) * window
        alike = np.zeros(count, np.int32)  # a decoder knows one person, and no sessions
        return Windows.of(signal, starts, self.labels, subjects=alike, sessions=alike)


class Guards(NamedTuple):
    """What a decoder derives from its memory, to meet bad channels and untaught movements.

    Attributes:
        fallback: Decides while channels are bad. From windows and their dead channels, it gives
            the distance to each gesture. Its `saved` names the arrays that a decoder stores.
        temperature: That of the fallback's distances.
        familiar: As in `wary_softmax`. None doubts no window for being unfamiliar.
        patterns: The channels' log powers that are not noise. None looks for no noise.
        habits: What the steady filter has learnt, if anything.
    """

    fallback: Any = None
    temperature: float = 1.0
    familiar: float | None = None
    patterns: Float[np.ndarray, "efforts patterns channels"] | None = None
    habits: steadiness.Habits | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A decoder's model, its weights, and how it is tuned.

    Attributes:
        model: The registry's `name`, and the constructor's other arguments.
        layer_rates: Each layer's share of the learning rate when it is tuned, as in `Recipe`.
        any_effort: Whether it trains on its windows at varied efforts.
        taught: The weights as labels last left them, if `adapt` has changed `variables` since.
        calibrated: Whether `temperature` comes from windows that the network had not seen.
        pretrained: Whether it is pretrained, and not yet calibrated to a wearer. Its memory is then
            noise with a template's covariances, and `calibrate` tunes by `training`.
        to_template: Takes this person's channels to those on which it was pretrained.
    """

    model: Mapping[str, Any]
    training: Training
    layer_rates: tuple[tuple[str, float], ...] = ()
    any_effort: bool = False
    variables: Variables = dataclasses.field(default_factory=dict)
    taught: Variables | None = None
    temperature: float = 1.0
    calibrated: bool = False
    pretrained: bool = False
    to_template: Mix | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class DecoderState:
    """A decoder's weights, preprocessing and settings. `decision` says how they are used.

    Attributes:
        windowing: The window, the hop, the gestures, and any band-pass filter and rectifying.
        to_training: Takes the armband as it is worn now to the armband as it was in training.
        rest: The index of the gesture that is rest, if any is.
        limits: The prominence above which each source of interference is removed; None for never.
        background: Everyday activity, in windows like the remembered ones, which is taught as rest.
    """

    rate: float
    layout: Layout
    windowing: Windowing
    thresholds: Thresholds
    z_score: ZScore
    levels: Levels
    to_training: Mix
    network: Network
    memory: Memory
    rest: int | None
    limits: Float[np.ndarray, "sources"] | None = None
    guards: Guards = dataclasses.field(default_factory=Guards)
    background: Batch | None = None

    def with_network(self, **changes: Any) -> "DecoderState":
        return dataclasses.replace(self, network=dataclasses.replace(self.network, **changes))

    def network_input(self, signal: Float[np.ndarray | Array, "*time channels"]) -> Any:
        if self.network.to_template is not None:
            signal = signal @ self.network.to_template.T
        return abs(signal) if self.windowing.rectify else signal

    def augmented(self, memory: Memory, seed: int, noise_from: Marks | bool = True) -> Memory:
        """Returns the windows as the network and the guards are trained on them."""
        if not self.network.any_effort:
            return memory
        varied = with_varied_effort(
            memory.windows, memory.labels, seed, self.thresholds, noise_from
        )
        return memory._replace(windows=varied)

    def with_background(self, memory: Memory, as_worn: bool = False) -> Memory:
        """Returns windows to train on, followed by as many of any everyday activity, as rest."""
        if self.background is None:
            return memory
        rows = np.linspace(0, len(self.background) - 1, len(memory.labels)).astype(int)
        windows = self._as_worn(self.background[rows]) if as_worn else self.background[rows]
        rest = np.full_like(memory.labels, self.rest)
        return memory.joined(Memory(windows * ~self.ignored, rest, 0 * rest))

    def lasting_faults(self, signals: Signals) -> dict[int, str]:
        return lasting_faults(signals, self.window, self.levels, self.kind, self.thresholds)

    @property
    def kind(self) -> Kind:
        return self.windowing.kind

    @property
    def names(self) -> list[str]:
        return self.windowing.titles([])

    @property
    def window(self) -> int:
        return self.windowing.window

    @property
    def gestures(self) -> tuple[Label, ...]:
        """The label of each output."""
        return self.windowing.classes

    @functools.cached_property
    def model(self) -> Classifier:
        return build_model(classes=len(self.gestures), rate=self.rate, **self.network.model)

    @functools.cached_property
    def placed_variables(self) -> Variables:
        with jax.ensure_compile_time_eval():  # or a trace would leave its tracers in the cache
            return jax.device_put(self.network.variables)

    @functools.cached_property
    def is_moved(self) -> bool:
        return not np.array_equal(self.to_training, np.eye(self.layout.channels))

    @functools.cached_property
    def ignored(self) -> Bool[np.ndarray, "channels"]:
        """The channels that were dead in training."""
        return self.z_score.gain == 0

    @functools.cached_property
    def interference(self) -> Sources:
        t = self.thresholds
        return sources(self.window, self.rate, t.sway_hz, t.wander, t.neighbours_hz)

    @property
    def memory_as_worn(self) -> Memory:
        """The remembered windows as the electrodes would see them where they sit now."""
        return self.memory._replace(windows=self._as_worn(self.memory.windows))

    def _as_worn(self, windows: Batch) -> Batch:
        return windows @ np.linalg.pinv(self.to_training).astype(np.float32).T

    def amplitudes(self, windows: AnyBatch) -> PerChannel:
        return self.kind.amplitudes(windows, self.z_score)

    @functools.cached_property
    def taught_amplitudes(self) -> Float[np.ndarray, "windows channels"]:
        return np.asarray(self.amplitudes(self.memory_as_worn.windows))

    @functools.cached_property
    def strengths(self) -> Strengths:
        amplitudes, labels = self.taught_amplitudes, self.memory.labels
        floor = self.kind.silence(amplitudes)
        return fit_strengths(amplitudes, labels, len(self.gestures), self.rest, floor)

    def steady_filter(self, slowness: float) -> steadiness.Filter:
        hop_s, t, count = self.windowing.hop / self.rate, self.thresholds, len(self.gestures)
        habits = self.guards.habits or steadiness.Habits(t.doubt, np.zeros((count, count)))
        if self.kind.rises_slowly:
            habits = habits._replace(doubt=t.envelope_doubt)
        return steadiness.design(habits, self.rest, hop_s, slowness, t)

    @property
    def effort_weight(self) -> float:
        """The weight of the newest window in the smoothed effort."""
        return -math.expm1(-self.windowing.hop / self.rate / self.thresholds.effort_s)

    @property
    def recipe(self) -> Recipe:
        training = self.network.training
        return Recipe(
            self.model,
            self.window,
            training.batch_size,
            training.weight_decay,
            round_steps=training.steps,
            settle_batches=training.settle_batches,
            layer_rates=self.network.layer_rates,
        )


def build_memory(
    segments: Sequence[Segment], z_score: ZScore, windowing: Windowing, most: int
) -> Memory:
    """Windows spread evenly over `segments`, as many as a decoder keeps."""
    window, gestures = windowing.window, windowing.classes
    repetition_of = {
        segment: number
        for repetitions in repetitions_by_gesture(segments).values()
        for number, repetition in enumerate(repetitions)
        for segment in repetition
    }
    places = [
        (segment, start, gestures.index(segment.gesture), repetition_of[segment])
        for segment in sorted(segments, key=repetition_of.__getitem__)
        for start in window_starts(len(segment.signal), window, max(window // 2, 1))
    ]
    labels, repetitions = np.array([place[2:] for place in places], np.int32).T
    rows = _rows_to_keep(labels, window * len(z_score.gain), most)
    windows = [
        z_score(fill_gaps(s.signal[at : at + window])) for s, at, *_ in (places[r] for r in rows)
    ]
    return Memory(np.stack(windows), labels[rows], repetitions[rows])


def _rows_to_keep(labels: Labels, values: int, most: int) -> Int[np.ndarray, "kept"]:
    """Picks an equal share of rows for each class, so that a long rest crowds no gesture out."""
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    share = math.ceil(min(most, _MEMORY_VALUES / values) / len(classes))
    return np.sort(np.concatenate([evenly_spaced(rows, share) for rows in classes]))
