"""Following an armband that was put on again, from a recording without labels."""

import dataclasses
import logging
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Int

from capsjax.decoder import decision
from capsjax.decoder.adaptation import polarity, self_training
from capsjax.decoder.adaptation.alignment import Alignment, Known, Turn, align, covariances
from capsjax.decoder.adaptation.matching import UNSURE
from capsjax.decoder.adaptation.polarity import Signs
from capsjax.decoder.adaptation.self_training import GestureSpace
from capsjax.decoder.batches import on_every_core
from capsjax.decoder.effort import find_quiet, power_of
from capsjax.decoder.faults import fill_gaps
from capsjax.decoder.guards.derivation import guarded
from capsjax.decoder.guards.wrong_signal import wrong_throughout
from capsjax.decoder.shapes import Batch, ChannelMarks, Labels, Marks, Mix, Signals
from capsjax.decoder.state import DecoderState, Memory
from capsjax.decoder.thresholds import Thresholds
from capsjax.errors import listing
from capsjax.signal.normalisation import ZScore
from capsjax.signal.sliding import evenly_spaced, window_views

_MOST_VALUES = 2**24  # in the windows that are learnt from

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


def adapt(state: DecoderState, signals: Signals) -> tuple[DecoderState, Adaptation]:
    """Returns the state fitted to unlabelled `signals`, with its guards, and a report.

    It starts from what labels taught, and from no earlier adaptation, so errors cannot add up.
    """
    if not state.kind.is_linear:
        return _unchanged(state, "adapt cannot align envelopes, so nothing changed; use calibrate.")
    signals = [signal for signal in signals if len(signal) >= state.window]
    seconds, t = sum(map(len, signals)) / state.rate, state.thresholds
    if seconds < t.least_seconds:
        return _refuse(state, f"is too short ({seconds:.1f} s of the {t.least_seconds:g} s needed)")
    dead = state.ignored.copy()
    dead[list(state.lasting_faults(signals))] = True
    if dead.mean() > t.most_bad_share:
        bad = f"{dead.sum()} of {len(dead)} channels are bad; check their contact, and the units"
        return _unchanged(state, f"The decoder is unchanged, since {bad}.")

    z_score = recentred(state.z_score, signals)
    adapted = dataclasses.replace(self_training.as_taught(state), z_score=z_score)
    hop = max(state.window // 2, 1)
    views = window_views(signals, state.window, hop)

    def prepared(rows: Int[np.ndarray, "rows"]) -> Batch:
        raw = np.stack([views[row] for row in rows])
        return on_every_core(lambda some: decision.prepared(adapted, fill_gaps(some))[0], raw)

    batches = np.array_split(np.arange(len(views)), math.ceil(len(views) / t.most_aligned))
    power = np.concatenate([power_of(prepared(rows)[..., ~dead]) for rows in batches])
    known = state.memory
    rest_label, rest_power = find_quiet(known.windows[..., ~state.ignored], known.labels, t)
    resting = power < rest_power
    active = np.flatnonzero(~resting)
    if len(active) * hop / state.rate < t.least_active_seconds:
        return _refuse(state, "is nearly all rest")
    # Rest is cut to one gesture's share, or it would be taken for the centre of them all.
    rest = evenly_spaced(np.flatnonzero(resting), len(active) // max(len(state.gestures) - 1, 1))
    rows = evenly_spaced(np.concatenate([active, rest]), _most_aligned(state))
    sample = prepared(rows)
    if wrong := wrong_throughout(state, sample):
        return _unchanged(state, f"The decoder is unchanged, since {wrong}.")
    found, alignment, signs = align_to_memory(state, sample, dead)
    if not has_enough_gestures(state, found):
        return _refuse(state, f"seems to hold only {found.gestures} of the gestures")

    kept = ~resting if rest_label is None else _without_long_rests(resting, len(rest), t)
    rows = evenly_spaced(np.flatnonzero(kept), min(t.most_learnt, _MOST_VALUES // views[0].size))
    # A pretrained decoder remembers only noise, against which no hold can be matched.
    space = None if state.network.pretrained else GestureSpace(state)
    successive, is_mixed = prepared(rows), not np.array_equal(alignment.mix, np.diag(signs))
    if space and is_mixed and not _is_clear(state, alignment, space, successive * ~dead, signs):
        doubt = "may hold untaught movements or lack some gestures"
        return _refuse(state, f"shows no clear turn of the armband, and {doubt}")
    adapted, learnt, remark = dataclasses.replace(adapted, to_training=alignment.mix), 0, ""
    if lost := np.flatnonzero(dead & ~state.ignored).tolist():
        remark = f"Nothing was learnt, since channel {listing(c + 1 for c in lost)} is bad."
        log.warning(remark)
    elif space:
        # Even a slight correction helps the matching, unless its turn is not believed.
        closest = found if found.turns == alignment.turns else alignment
        adapted, learnt, remark = _learnt(adapted, space, successive, closest.mix)

    # If nothing could be learnt and the armband has not moved, the last adaptation stays.
    if remark and not learnt and state.network.taught and _sits_as_last_worn(state, sample, dead):
        return state, Adaptation(False, (), f"{remark} The decoder is unchanged.")

    sentences = [
        "The armband sits as it did in training."
        if np.array_equal(adapted.to_training, np.diag(signs))
        else _describe(alignment.turns, state.layout.rings),
        polarity.describe(signs),
        remark,
    ]
    unchanged = not any(s.network.taught or s.is_moved for s in (state, adapted))
    message, flipped = " ".join(filter(None, sentences)), tuple(np.flatnonzero(signs < 0).tolist())
    report = Adaptation(not unchanged, alignment.turns, message, flipped, learnt)
    if unchanged:
        return state, report
    return adapted if learnt else guarded(adapted), report


def _is_clear(
    state: DecoderState, alignment: Alignment, space: GestureSpace, windows: Batch, signs: Signs
) -> bool:
    """Whether the evidence for an alignment is more than untaught movements could give.

    A far turn or a mirror must bring the windows much closer to the gestures. No mix is believed
    if some movements fit well without it, or far better than most do with it.
    """
    t = state.thresholds
    is_near = all(
        not mirrored and abs(electrodes) <= max(t.near_turn * len(ring), 1)
        for (electrodes, mirrored), ring in zip(alignment.turns, state.layout.rings, strict=True)
    )
    if not is_near and alignment.gain < t.far_turn_gain / math.sqrt(alignment.gestures):
        return False
    before, after = (
        space.misfits(space.features(mixed))
        for mixed in (windows * signs, windows @ alignment.mix.T)
    )
    if np.percentile(before, t.best_percentile, method="lower") < t.least_misfit:
        return False
    return bool(np.median(after) <= t.most_misfit_ratio * np.percentile(before, t.best_percentile))


def _learnt(
    state: DecoderState, space: GestureSpace, windows: Batch, closest_mix: Mix
) -> tuple[DecoderState, int, str]:
    """Returns the state tuned on successive `windows`, its count of new gestures, and a remark."""
    t, features = state.thresholds, space.features(windows @ closest_mix.T)
    labels = space.label(features)
    if (sure := labels != UNSURE).any():
        labels[np.isin(labels, space.strays(features[sure], labels[sure]))] = UNSURE
    if not np.array_equal(closest_mix, state.to_training):
        features = space.features(windows @ state.to_training.T)
    if np.median(space.misfits(features)) < t.least_misfit:
        return state, 0, ""
    windows, features, labels = (x[labels != UNSURE] for x in (windows, features, labels))
    held, known = len(np.unique(labels)), len(np.unique(state.memory.labels))
    if held and space.move(features, labels) < t.least_move:
        return state, 0, ""
    if (known - held) / known >= t.most_lacking:
        remark = (
            f"Nothing was learnt, since only {held} of the {known} gestures seem to be held; hold"
            " every gesture for a few seconds, and no other movement."
        )
        log.warning(remark)
        return state, 0, remark
    new = Memory(windows, labels, 0 * labels)
    recent = new.take(self_training.balanced(labels, state.memory))
    mixed = new._replace(windows=windows @ state.to_training.T)
    with ThreadPoolExecutor(1) as thread:  # the guards need no weights
        with_guards = thread.submit(guarded, state, recent)
        variables = self_training.retrained(state, mixed)
    state = with_guards.result().with_network(variables=variables, taught=state.network.variables)
    return state, held, f"The gestures have changed, and {held} of {known} were learnt afresh."


def _sits_as_last_worn(state: DecoderState, windows: Batch, dead: ChannelMarks) -> bool:
    _, believed, _ = align_to_memory(state, windows @ state.to_training.T, dead)
    return np.array_equal(believed.mix, np.eye(len(dead)))


def _most_aligned(state: DecoderState) -> int:
    t = state.thresholds
    affordable = t.most_aligned * t.aligned_channels**2 // state.layout.channels**2
    return min(max(affordable, t.least_aligned * len(state.gestures)), t.most_aligned)


def align_to_memory(
    state: DecoderState, windows: Batch, dead: ChannelMarks, labels: Labels | None = None
) -> tuple[Alignment, Alignment, Signs]:
    """Aligns z-scored `windows`, less their `dead` channels, to the remembered training windows.

    Returns the closest alignment, the one to believe, and the channels' signs, which both include.
    Unless the closest gains enough, the one to believe only corrects signs.
    """
    t, rings, rows = state.thresholds, state.layout.rings, np.arange(len(state.memory.labels))
    memory = state.memory.take(evenly_spaced(rows, _most_aligned(state)))
    known = Known(covariances(memory.windows, state.ignored, t), memory.labels)
    new = covariances(windows, dead, t)
    signs = polarity.find_signs(known, new, rings, t, labels)
    found = align(known, new * np.outer(signs, signs), rings, t, labels)
    found = found._replace(mix=(found.mix * signs).astype(np.float32))
    unturned = (Turn(),) * len(rings)
    if found.gain >= (t.least_gain if found.turns == unturned else t.least_gain_if_turned):
        return found, found, signs
    return found, found._replace(mix=np.diag(signs), turns=unturned), signs


def has_enough_gestures(state: DecoderState, alignment: Alignment) -> bool:
    """Whether the recording holds enough of the gestures for its alignment to be trusted.

    A free mix of channels can make any one or two gestures look like any others.
    """
    known = len(np.unique(state.memory.labels))
    return alignment.gestures >= max(math.ceil(state.thresholds.least_gesture_share * known), 2)


def recentred(z_score: ZScore, signals: Signals) -> ZScore:
    """Returns the z-score with the channel means of `signals`.

    An electrode's offset changes whenever it is put on.
    """
    sums = sum(fill_gaps(signal).sum(axis=0, dtype=np.float64) for signal in signals)
    return z_score._replace(mean=np.asarray(sums) / sum(map(len, signals)))


def _without_long_rests(resting: Marks, share: int, t: Thresholds) -> Marks:
    """Marks the active windows and the start of each rest, with at least `share` of the latter."""
    index = np.arange(len(resting))
    rested = index - np.maximum.accumulate(np.where(resting, -1, index))
    return rested <= np.sort(rested[resting])[:share].max(initial=t.kept_rest)


def _refuse(state: DecoderState, reason: str) -> tuple[DecoderState, Adaptation]:
    advice = "record every gesture for a few seconds"
    return _unchanged(state, f"The recording {reason}, so the decoder is unchanged; {advice}.")


def _unchanged(state: DecoderState, message: str) -> tuple[DecoderState, Adaptation]:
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
