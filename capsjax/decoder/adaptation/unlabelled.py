"""Following an armband that was put on again, from a recording without labels."""

import dataclasses
import logging
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from capsjax.decoder.adaptation import polarity, self_training
from capsjax.decoder.adaptation.alignment import Alignment, Turn, align, covariances
from capsjax.decoder.adaptation.matching import UNSURE
from capsjax.decoder.adaptation.polarity import Signs
from capsjax.decoder.faults import fill_gaps, lasting_faults, window_views
from capsjax.decoder.guards.derivation import guarded
from capsjax.decoder.state import DecoderState, Memory
from capsjax.errors import listing
from capsjax.signal.normalisation import ZScore
from capsjax.signal.windows import evenly_spaced

_LEAST_SECONDS = 5.0
_LEAST_ACTIVE_SECONDS = 3.0
_LEAST_GESTURE_SHARE = 0.6
# Re-centring brings any recording closer, and does a little harm where nothing has moved.
_LEAST_GAIN_IF_TURNED, _LEAST_GAIN = 0.15, 0.5
_MOST_WINDOWS = 600  # to align
_MOST_LEARNT, _MOST_VALUES = 2000, 2**24  # windows to learn from, and values in them
_KEPT_REST = 12  # windows of each rest
# Learning gains little where the gestures are as they were, and a wrong label can cost much.
_LEAST_MOVE = 1.75
# Where many gestures are lacking, the rest are often matched wrongly, and take over their places.
_MOST_LACKING = 0.2
_REST_RATIO = 3.0  # rest has at most a third of the power of the usual gesture

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """What `Decoder.adapt` found.

    Attributes:
        changed: Whether the decoder that came with it differs from the original.
        turns: For each ring of electrodes, how it has turned since training. It is empty if the
            recording was not enough to tell.
        message: The finding in words, to show to the user.
        reversed_channels: The channels, from 0, whose leads are the other way round than in
            training.
        learnt_gestures: How many gestures the decoder learnt afresh from the recording.
    """

    changed: bool
    turns: tuple[Turn, ...]
    message: str
    reversed_channels: tuple[int, ...] = ()
    learnt_gestures: int = 0


def adapt(
    state: DecoderState, signals: Sequence[Float[np.ndarray, "time channels"]]
) -> tuple[DecoderState, Adaptation]:
    """Returns the state fitted to unlabelled `signals`, with its guards, and a report.

    It starts from what labels taught, and from no earlier adaptation, so errors cannot add up.
    """
    signals = [signal for signal in signals if len(signal) >= state.window]
    seconds = sum(map(len, signals)) / state.rate
    if seconds < _LEAST_SECONDS:
        return _refuse(state, f"is too short ({seconds:.1f} s of the {_LEAST_SECONDS:g} s needed)")
    dead = state.ignored.copy()
    dead[list(lasting_faults(signals, state.window, state.levels))] = True
    if dead.mean() > 0.5:
        return _refuse(state, f"has {dead.sum()} bad channels of {len(dead)}")

    z_score = recentred(state.z_score, signals)
    hop = max(state.window // 2, 1)
    views = window_views(signals, state.window, hop)

    def prepared(rows: Int[np.ndarray, "rows"]) -> Float[np.ndarray, "rows time channels"]:
        return state.cleaned(np.stack([z_score(fill_gaps(views[row])) for row in rows]))

    batches = np.array_split(np.arange(len(views)), math.ceil(len(views) / _MOST_WINDOWS))
    power = np.concatenate([prepared(b)[..., ~dead].var(axis=1).mean(axis=1) for b in batches])
    rest_power, knows_rest = _rest_power(state)
    resting = power < rest_power
    active = np.flatnonzero(~resting)
    if len(active) * hop / state.rate < _LEAST_ACTIVE_SECONDS:
        return _refuse(state, "is nearly all rest")
    # Rest is cut to one gesture's share, or it would be taken for the centre of them all.
    rest = evenly_spaced(np.flatnonzero(resting), len(active) // max(len(state.gestures) - 1, 1))
    rows = evenly_spaced(np.concatenate([active, rest]), _MOST_WINDOWS)
    sample = prepared(rows)
    found, signs = align_to_memory(state, sample, dead)
    if not has_enough_gestures(state, found):
        return _refuse(state, f"seems to hold only {found.gestures} of the gestures")

    alignment = unmixed_unless_worthwhile(found, signs)
    taught = self_training.as_taught(state)
    adapted, recent = dataclasses.replace(taught, mix=alignment.mix, z_score=z_score), None
    lesson = ""
    if lost := np.flatnonzero(dead & ~state.ignored).tolist():
        lesson = f"Nothing was learnt, since channel {listing(c + 1 for c in lost)} is bad."
        log.warning(lesson)
    elif not state.pretrained:  # whose memory is no one's gestures
        rows = np.flatnonzero(_without_long_rests(resting, len(rest)) if knows_rest else ~resting)
        rows = evenly_spaced(rows, min(_MOST_LEARNT, _MOST_VALUES // views[0].size))
        # Even a slight correction helps the matching, unless its turn is not believed.
        closest = found if found.turns == alignment.turns else alignment
        adapted, recent, lesson = _learnt(adapted, prepared(rows), closest.mix.astype(np.float32))

    # A recording that cannot be learnt from is no reason to forget one that could.
    if lesson and recent is None and state.taught and _sits_as_last_worn(state, sample, dead):
        return state, Adaptation(False, (), f"{lesson} The decoder is unchanged.")

    learnt = 0 if recent is None else len(np.unique(recent.labels))
    sentences = [
        "The armband sits as it did in training."
        if np.array_equal(adapted.mix, np.diag(signs))
        else _describe(alignment.turns, state.layout.rings),
        polarity.describe(signs),
        lesson,
    ]
    unchanged = all(s.taught is None and _is_unmixed(s) for s in (state, adapted))
    report = Adaptation(
        not unchanged,
        alignment.turns,
        " ".join(filter(None, sentences)),
        polarity.reversed_channels(signs),
        learnt,
    )
    return state if unchanged else guarded(adapted, recent), report


def _learnt(
    state: DecoderState,
    windows: Float[np.ndarray, "windows time channels"],
    closest_mix: Float[np.ndarray, "channels channels"],
) -> tuple[DecoderState, Memory | None, str]:
    """Returns the state tuned on successive `windows`, those that it learnt, and a sentence."""
    space = self_training.GestureSpace(state)
    labels = space.label(windows @ closest_mix.T)
    windows, labels = windows[labels != UNSURE], labels[labels != UNSURE]
    held, known = len(np.unique(labels)), len(np.unique(state.memory.labels))
    if held and space.move(windows @ state.mix.T, labels) < _LEAST_MOVE:
        return state, None, ""
    if (known - held) / known >= _MOST_LACKING:
        lesson = (
            f"Nothing was learnt, since only {held} of the {known} gestures seem to be held; hold"
            " every gesture for a few seconds."
        )
        log.warning(lesson)
        return state, None, lesson
    recent = self_training.balanced(windows, labels, state.memory)
    mixed = recent._replace(windows=recent.windows @ state.mix.T)
    state = dataclasses.replace(
        state, variables=self_training.retrained(state, mixed), taught=state.variables
    )
    return state, recent, f"The gestures have changed, and {held} of {known} were learnt afresh."


def _sits_as_last_worn(
    state: DecoderState,
    windows: Float[np.ndarray, "windows time channels"],
    dead: Bool[np.ndarray, "channels"],
) -> bool:
    mix = unmixed_unless_worthwhile(*align_to_memory(state, windows @ state.mix.T, dead)).mix
    return np.array_equal(mix, np.eye(len(mix)))


def _is_unmixed(state: DecoderState) -> bool:
    return np.array_equal(state.mix, np.eye(len(state.mix)))


def align_to_memory(
    state: DecoderState,
    windows: Float[np.ndarray, "windows time channels"],
    dead: np.ndarray,
    labels: Int[np.ndarray, "windows"] | None = None,
) -> tuple[Alignment, Signs]:
    """Aligns z-scored `windows`, less their `dead` channels, to the remembered training windows.

    The alignment's mix includes the channels' signs.
    """
    memory = state.memory.take(evenly_spaced(np.arange(len(state.memory.labels)), _MOST_WINDOWS))
    known, new = covariances(memory.windows, state.ignored), covariances(windows, dead)
    rings = state.layout.rings
    signs = polarity.find_signs(known, memory.labels, new, rings, labels)
    found = align(known, memory.labels, new * np.outer(signs, signs), rings, labels)
    return found._replace(mix=found.mix * signs), signs


def has_enough_gestures(state: DecoderState, alignment: Alignment) -> bool:
    """Whether the recording holds enough of the gestures for its alignment to be trusted.

    A free mix of channels can make any one or two gestures look like any others.
    """
    known = len(np.unique(state.memory.labels))
    return alignment.gestures >= max(math.ceil(_LEAST_GESTURE_SHARE * known), 2)


def unmixed_unless_worthwhile(alignment: Alignment, signs: Signs) -> Alignment:
    """Returns the alignment if it gains enough, and otherwise one that only corrects signs."""
    unturned = tuple(Turn() for _ in alignment.turns)
    if alignment.gain >= (_LEAST_GAIN if alignment.turns == unturned else _LEAST_GAIN_IF_TURNED):
        return alignment._replace(mix=alignment.mix.astype(np.float32))
    return alignment._replace(mix=np.diag(signs), turns=unturned)


def recentred(z_score: ZScore, signals: Sequence[Float[np.ndarray, "time channels"]]) -> ZScore:
    """Returns the z-score with the channel means of `signals`.

    An electrode's offset changes whenever it is put on.
    """
    sums = sum(fill_gaps(signal).sum(axis=0, dtype=np.float64) for signal in signals)
    return z_score._replace(mean=np.asarray(sums) / sum(map(len, signals)))


def _rest_power(state: DecoderState) -> tuple[float, bool]:
    """Returns the power below which a window is rest, and whether rest is one of the gestures."""
    memory = state.memory
    known = memory.windows[:, :, ~state.ignored].var(axis=1).mean(axis=1)
    quietest, *others = sorted(
        np.median(known[memory.labels == k]) for k in np.unique(memory.labels)
    )
    if others and quietest * _REST_RATIO < np.median(others):
        return min(np.sqrt(quietest * np.median(others)), _REST_RATIO * quietest), True
    return quietest / _REST_RATIO, False


def _without_long_rests(
    resting: Bool[np.ndarray, "windows"], share: int
) -> Bool[np.ndarray, "windows"]:
    """Marks the active windows and the start of each rest, with at least `share` of the latter."""
    index = np.arange(len(resting))
    rested = index - np.maximum.accumulate(np.where(resting, -1, index))
    return rested <= np.sort(rested[resting])[:share].max(initial=_KEPT_REST)


def _refuse(state: DecoderState, reason: str) -> tuple[DecoderState, Adaptation]:
    message = (
        f"The recording {reason}, so the decoder is unchanged; record every gesture for a few"
        " seconds."
    )
    log.warning(message)
    return state, Adaptation(False, (), message)


def _describe(turns: Sequence[Turn], rings: Sequence[Sequence[int]]) -> str:
    sentences = [
        f"{'The armband' if len(rings) == 1 else f'Ring {number}'} is"
        f" {'mirrored and' if turn.mirrored else 'not mirrored, and'} turned by"
        f" {turn.electrodes:+g} electrodes ({360 * turn.electrodes / len(ring):+.0f} degrees)."
        for number, (turn, ring) in enumerate(zip(turns, rings, strict=True), start=1)
    ]
    return " ".join([*sentences, "The channels were re-centred."])
