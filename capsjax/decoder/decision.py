"""The decision: a pure function from a decoder's state and a batch of windows to probabilities.

It computes in NumPy around one compiled network. Given JAX's arrays it can be traced as a whole,
which is how the ONNX file is made. `decide` is its two halves, between which a stream looks for
noisy channels.
"""

import numpy as np
from jaxtyping import Array, Float

from capsjax.decoder.confidence import softmax, wary_softmax
from capsjax.decoder.shapes import AnyBatch, ChannelMarks, PerClass
from capsjax.decoder.state import DecoderState
from capsjax.signal.interference import without_interference
from capsjax.signal.normalisation import ZScore
from capsjax.training.step import score


def decide(state: DecoderState, windows: AnyBatch, bad: ChannelMarks) -> PerClass:
    """Returns each gesture's probability, for windows in the recording's units."""
    return probabilities(state, prepared(state, windows, bad)[0], bad)


def prepared(
    state: DecoderState, windows: AnyBatch, bad: ChannelMarks | bool = False
) -> tuple[AnyBatch, Float[np.ndarray | Array, "batch sources channels"] | None]:
    """Z-scores the windows, zeroes their bad channels, and removes hum and sway.

    Returns:
        The windows, and the prominence of each source of interference, if any is looked for.
    """
    windows = z_scored(state.z_score, windows, bad | state.ignored)
    if state.limits is None:
        return windows, None
    return without_interference(windows, state.interference, state.limits)


def z_scored(z_score: ZScore, windows: AnyBatch, dead: ChannelMarks) -> AnyBatch:
    """Z-scores the windows in single precision, and zeroes their dead channels."""
    xp, (mean, gain) = windows.__array_namespace__(), z_score
    # The mean is taken off in two parts, since an amplifier's offset can dwarf the signal.
    coarse = mean.astype(np.float32)
    centred = windows - coarse - (mean - coarse).astype(np.float32)
    return xp.where(dead[..., None, :], 0, centred * gain.astype(np.float32))


def probabilities(state: DecoderState, windows: AnyBatch, bad: ChannelMarks) -> PerClass:
    """Returns each gesture's probability, for `prepared` windows that share their bad channels."""
    xp, dead = windows.__array_namespace__(), bad | state.ignored
    fallback, familiar = state.guards.fallback, state.guards.familiar
    # The network has learnt to do without an ignored channel only where that channel was.
    if fallback and (bad.any() or (state.is_moved and dead.any())):
        distances = fallback(windows, dead)
        scores, temperature = -distances, state.guards.temperature
    else:
        scores = network_scores(state, windows @ state.to_training.T if state.is_moved else windows)
        # NumPy measures these while JAX is still computing the scores.
        distances = fallback(windows, dead) if fallback and familiar else None
        scores, temperature = xp.asarray(scores), state.network.temperature
    if familiar is None:
        return softmax(scores, temperature)
    return wary_softmax(scores, temperature, distances, familiar, state.thresholds)


def network_scores(state: DecoderState, windows: AnyBatch) -> Float[Array, "batch classes"]:
    """Returns the network's scores, for `prepared` windows as the armband sat in training."""
    return score(state.model, state.placed_variables, state.network_input(windows))
