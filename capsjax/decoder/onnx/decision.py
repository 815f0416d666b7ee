"""What a stream does with a window that has no bad channel, as one function that JAX can trace.

The networks are traced as they are. The steps that a stream takes in NumPy, and the logarithm of
a covariance, are restated here, and tests/decoder/test_onnx.py holds them to the stream's results.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from capsjax.decoder.confidence import LEAST_TRUST, SHARPENING, STEEPNESS
from capsjax.decoder.guards.first_format import RefittedLDA
from capsjax.decoder.guards.linear_model import Distances, Projection, band_bins
from capsjax.decoder.onnx.covariances import band_covariances, whitened_logarithm
from capsjax.decoder.state import DecoderState, Guards
from capsjax.models import Classifier
from capsjax.models.base import FITTED
from capsjax.models.discriminants import CovarianceLDA
from capsjax.signal.interference import sources
from capsjax.training.step import Variables

Window = Float[Array, "time channels"]
PerClass = Float[Array, "classes"]


def decision_function(state: DecoderState) -> Callable[[Window], PerClass]:
    """Returns the function from one window, in the recording's units, to its probabilities."""
    guards, mixed = state.guards, not np.array_equal(state.mix, np.eye(len(state.mix)))
    around = mixed and state.ignored.any()  # as in `Scorer`
    refitted = RefittedLDA(state, tuple(state.ignored)) if around and not guards else None

    def network_scores(window: Window) -> PerClass:
        window = window @ state.mix.T if mixed else window
        window = window if state.alignment is None else window @ state.alignment.T
        return _scores(state.network, state.variables, jnp.abs(window) if state.rectify else window)

    def probabilities(window: Window) -> PerClass:
        if refitted:
            scores = _scores(refitted._model, refitted._variables, window)
            return _softmax(scores, refitted.temperature)
        if guards is None:
            return _softmax(network_scores(window), state.temperature)
        distances = _distances(state, guards, window)
        scores, temperature = (
            (-distances, guards.temperature)
            if around
            else (network_scores(window), state.temperature)
        )
        if state.levels.envelope:
            return _softmax(scores, temperature)
        return _wary_probabilities(scores, temperature, distances, guards)

    def decide(raw: Window) -> PerClass:
        window = _z_scored(state, raw)
        # A comparison would swallow a sample that is not finite, and give a plausible answer.
        return probabilities(_cleaned(state, window)) + (0 * window).sum()

    return decide


def _z_scored(state: DecoderState, raw: Window) -> Window:
    mean, gain = (array[None] for array in state.z_score)
    # The mean is taken off in two parts, since an amplifier's offset can dwarf the signal.
    coarse = mean.astype(np.float32)
    return jnp.where(state.ignored[None], 0, (raw - coarse - (mean - coarse)) * gain)


def _cleaned(state: DecoderState, window: Window) -> Window:
    if state.limits is None:
        return window
    shapes = sources(state.window, state.rate)
    power = jnp.square(shapes.probes @ window)
    found = (shapes.own @ power) / (shapes.around @ power + 1e-30) > state.limits[:, None]
    for source, basis in enumerate(shapes.removed):
        window = window - basis @ ((basis.T @ window) * found[source][None])
    return window


def _scores(network: Classifier, variables: Variables, window: Window) -> PerClass:
    if isinstance(network, CovarianceLDA) and type(network).encode is CovarianceLDA.encode:
        window = _tangent_vectors(network, variables[FITTED]["statistics"]["encoder"], window)
        network = network.clone(encoded=True)
    return network.apply(jax.tree.map(jnp.asarray, variables), window[None])[0][0]


def _tangent_vectors(
    network: CovarianceLDA, whitener: np.ndarray, window: Window
) -> Float[Array, "1 features"]:
    """Computes `CovarianceLDA.encode`."""
    (samples, channels), (groups, _, size, _) = window.shape, whitener.shape
    edges = (edge * min(1000 / network.rate, 1) for edge in network.band_edges)
    bins = [samples // 2 + 1 if edge >= 1 else math.ceil(edge * samples / 2) for edge in edges]
    covariances = [
        band_covariances(window[:, first : first + size], bins, min(size / samples / 4, 0.5))
        for first in np.linspace(0, channels - size, groups).round().astype(int)
    ]
    real, imaginary = map(jnp.stack, zip(*covariances, strict=True))
    real, imaginary = whitened_logarithm(real, imaginary, np.asarray(whitener))
    upper, above = np.triu_indices(size), np.triu_indices(size, 1)
    parts = [(real * np.sqrt(2 - np.eye(size))[None, None])[..., *upper]]
    if network.phase:
        parts.append(math.sqrt(2) * imaginary[..., *above])
    return jnp.concatenate(parts, axis=-1).reshape(1, -1)


def _distances(state: DecoderState, guards: Guards, window: Window) -> PerClass:
    """Computes `Distances.__call__`, without the ignored channels."""
    bins, shrinkage = band_bins(state.window, state.rate), min(2.5 / state.window, 0.5)

    def of_group(group: Projection) -> PerClass:
        covariances = band_covariances(window[:, group.channels], bins, shrinkage)
        real, imaginary = whitened_logarithm(*covariances, group.whitener)
        features, directions = (real + imaginary).reshape(1, -1), group.directions.T
        explained = jnp.square(features @ directions - group.means @ directions).sum(axis=1)
        return (jnp.square(features - group.means).sum(axis=1) - explained) / group.residual

    groups = Distances(guards.model, state.rate, len(state.mix)).projections(state.ignored)
    return jnp.where(guards.model.present, sum(map(of_group, groups)) / len(groups), jnp.inf)


def _softmax(scores: PerClass, temperature: float) -> PerClass:
    return jax.nn.softmax((scores - scores.max()) / temperature)


def _wary_probabilities(
    scores: PerClass, temperature: float, distances: PerClass, guards: Guards
) -> PerClass:
    present = guards.model.present
    winner = jnp.where(np.arange(len(scores)) == scores.argmax(), distances, 0).sum()
    mean = jnp.where(present, distances, 0).sum() / present.sum()
    familiarity = jnp.maximum(jnp.log((mean + 1e-9) / (jnp.abs(winner) + 1e-9)), 1e-9)
    trust = jnp.maximum(1 / (1 + (guards.familiar / familiarity) ** STEEPNESS), LEAST_TRUST)
    return trust * _softmax(scores, SHARPENING * temperature) + (1 - trust) / len(scores)
