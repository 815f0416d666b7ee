"""Checks that recordings for `calibrate` hold what their labels say, before they are learnt."""

import logging
from collections.abc import Iterator

import numpy as np

from capsjax.decoder.adaptation.self_training import GestureSpace
from capsjax.decoder.effort import find_quiet
from capsjax.decoder.guards.wrong_signal import NOISE, wrong_throughout
from capsjax.decoder.shapes import Mix
from capsjax.decoder.state import DecoderState, Memory
from capsjax.errors import listing
from capsjax.ops.discriminant import class_means

log = logging.getLogger(__name__)


def objections(state: DecoderState, new: Memory, mix: Mix | None) -> Iterator[str]:
    """Yields what cannot be right at any effort, gain or turn, and warns of what is only odd.

    `mix` is the one that the labels suggest, or None if the decoder knows no wearer yet.
    """
    names, given, t = state.names, np.unique(new.labels), state.thresholds
    amplitudes = np.asarray(state.amplitudes(new.windows))
    medians = np.stack([np.median(amplitudes[new.labels == k], axis=0) for k in given])
    moves, suspects = given != state.rest, {} if mix is None else _lookalikes(state, new, mix)
    calmest = medians.min(axis=0) if moves.all() else medians[~moves]
    # A light movement can be as quiet as rest, but then a mix brings it back to what was taught.
    like_rest = np.isin(given, [k for k, other in suspects.items() if other == state.rest])
    is_idle = (medians[moves] <= t.alike_ratio * calmest).all() or (
        2 * like_rest.sum() > moves.sum()
        and medians[like_rest].mean() <= t.loud_rest_ratio * calmest.mean()
    )
    wrong = moves.any() and wrong_throughout(state, new.windows[new.labels != state.rest])
    if len(given) > 1 and is_idle:
        yield f"The arm seems to be at rest for gesture {listing(names[k] for k in given[moves])}"
    elif wrong == NOISE:
        yield f"In these recordings {wrong}"
    elif wrong:  # a new amplifier can be calibrated to
        log.warning("In these recordings %s.", wrong)

    if len(suspects) >= min(len(given), 2):  # on a later day, one among many may just have moved
        found = listing(f"{names[k]} looks like {names[other]}" for k, other in suspects.items())
        log.warning("Gesture %s; check that the labels are not mixed up.", found)
    quiet = find_quiet(new.windows, new.labels, t)[0]
    of_rest, of_quietest = medians[~moves].sum(), medians[given == quiet].sum()
    if quiet is not None and of_rest > t.loud_rest_ratio * of_quietest:
        shifted = f"Gesture {names[quiet]} is far quieter than {names[state.rest or 0]}"
        if 2 * len(suspects) > len(given):  # a turn changes what a gesture is like, not its power
            yield f"{shifted}, so the labels are shifted or mixed up"
        else:
            log.warning("%s, which is rest; the labels may be shifted.", shifted)


def _lookalikes(state: DecoderState, new: Memory, mix: Mix) -> dict[int, int]:
    """Maps a gesture to any other that it lies far nearer to than `mix` brings it to its own."""
    space, given = GestureSpace(state), np.unique(new.labels)
    as_worn, mixed = (
        space.distances(class_means(space.features(new.windows @ m.T), new.labels))
        for m in (state.to_training, mix)
    )
    own = np.minimum(as_worn, mixed)[range(len(given)), given]
    suspect = as_worn.min(axis=1) < state.thresholds.mislabelled_share * own
    return dict(zip(given[suspect], as_worn.argmin(axis=1)[suspect], strict=True))
