"""Telling takes of brief gestures, which are largely rest, from takes of held ones."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from capsjax.signal.kinds import Kind
from capsjax.signal.normalisation import ZScore
from capsjax.signal.sliding import evenly_spaced, to_samples, window_views

_WINDOW_MS, _HOP_MS = 200, 50
_MOST_TAKES = 100
_ONSET_SHARE = 0.25  # of the way from the quietest level in any take to a take's own peak
_LONGEST_S = 1.5  # a held gesture is longer, however much rest was recorded round it
_LEAST_REST = 0.25  # of a take; one that was cut down to its movement has less


def rest_round_brief_gestures(
    takes: Sequence[Float[np.ndarray, "_time channels"]], rate: float | int, kind: Kind
) -> float:
    """Returns the share of the usual take that is rest, or 0 unless its gesture is brief.

    Only the louder half of the takes count, since the others may be of rest itself.
    """
    window, hop = (max(to_samples(ms, rate), 1) for ms in (_WINDOW_MS, _HOP_MS))
    levels = []
    for take in (takes[n] for n in evenly_spaced(np.arange(len(takes)), _MOST_TAKES)):
        if views := window_views([take], window, hop):
            as_recorded = ZScore(np.zeros(take.shape[1]), np.ones(take.shape[1]))
            windows = np.array(views, float)
            with np.errstate(invalid="ignore"):
                amplitudes = np.ma.masked_invalid(kind.amplitudes(windows, as_recorded))
            levels.append(amplitudes.mean(axis=1).filled(0))
    if not levels:
        return 0.0
    quietest = min(level.min() for level in levels)
    louder = sorted((level - quietest for level in levels), key=np.max)[len(levels) // 2 :]
    moving = [level >= _ONSET_SHARE * level.max() for level in louder]
    rest, windows_moving = np.median([(1 - m.mean(), m.sum()) for m in moving], axis=0)
    return float(rest) if rest > _LEAST_REST and windows_moving * hop < _LONGEST_S * rate else 0.0


def describe_brief(rest: float) -> str:
    """The warning for takes of which this share is rest."""
    return (
        f"The gestures are brief, and {rest:.0%} of the usual take is rest, so accuracy over"
        " windows understates how well they can be told apart; decode them with fit --events."
    )
