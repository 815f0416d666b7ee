"""How a decoder of format 1, which has no guards, decides while channels are dead."""

import numpy as np
from jaxtyping import Float

from capsjax.decoder.confidence import fit_temperature
from capsjax.decoder.guards.derivation import rows_to_hold_out
from capsjax.decoder.state import DecoderState
from capsjax.models.base import FITTED
from capsjax.models.covcaps import CovCaps
from capsjax.training import encoding
from capsjax.training.step import score


class RefittedLDA:
    """CovCaps' linear half, fitted to the remembered windows as the live electrodes see them."""

    def __init__(self, state: DecoderState, dead: tuple[bool, ...]) -> None:
        self._model = model = CovCaps(len(state.gestures), state.rate).linear_half()
        # Zeroed rather than dropped, so that every set of dead channels runs one compiled program.
        to_live = np.linalg.pinv(state.mix).T * ~np.array(dead)
        memory = state.memory._replace(windows=state.memory.windows @ to_live.astype(np.float32))
        self._variables, encoded = encoding.fit_statistics(model, state.window, memory.as_windows())
        groups, labels = len(self._variables[FITTED]["statistics"]["centre"]), memory.labels
        features = np.asarray(encoded.signal).reshape(len(labels), groups, -1)
        held = rows_to_hold_out(labels, memory.repetitions)
        fit = model.fit_readout(features[~held], labels[~held])
        # In NumPy: applying the model to a new shape would compile while a stream waits.
        logits = np.einsum("bgf,gfk->bk", features[held] - fit["centre"], fit["weights"])
        self.temperature = fit_temperature((logits + fit["bias"].sum(0)) / groups, labels[held])

    def scores(self, window: Float[np.ndarray, "time channels"]) -> Float[np.ndarray, "classes"]:
        return np.asarray(score(self._model, self._variables, window[None]))[0]
