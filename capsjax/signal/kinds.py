"""The kinds of signal that sensors give: raw EMG, and envelopes.

Each has its own level, features and guards, so that a caller need not ask which one it has.
"""

import abc
from typing import Any

import numpy as np
from jaxtyping import Float

from capsjax.signal.normalisation import ZScore, fit_z_score
from capsjax.signal.sliding import Array

Signal = Float[np.ndarray, "time channels"]
Batch = Float[np.ndarray | Array, "windows time channels"]

_FLOOR_PERCENTILE = 0.5


class Kind(abc.ABC):
    """What follows from the kind of a signal.

    Attributes:
        faults: The faults of an electrode that can be told from a few of its windows.
        has_interference: Whether mains hum and cable sway are looked for, and removed.
        is_linear: Whether its channels can be re-centred, scaled and mixed, as is done to follow a
            turned armband or to vary the effort.
        rises_slowly: Whether a movement starts through levels that are like no gesture's.
    """

    faults: tuple[str, ...]
    has_interference: bool
    is_linear: bool
    rises_slowly: bool

    @abc.abstractmethod
    def fit_z_score(self, signal: Signal) -> ZScore:
        """Fits the z-score that models read it through."""

    @abc.abstractmethod
    def amplitudes(self, windows: Batch, z_score: ZScore) -> Any:
        """Returns each channel's strength, `(windows, channels)`, in z-scored windows."""

    @abc.abstractmethod
    def loudness(self, windows: np.ndarray, amplitudes: np.ndarray, share: float) -> np.ndarray:
        """Returns `(windows, measures)` that show the units. `share` of channels may be quiet."""

    @abc.abstractmethod
    def silence(self, amplitudes: np.ndarray) -> np.ndarray:
        """Returns each channel's amplitude without any activity, given those of many windows."""

    @abc.abstractmethod
    def feature_space(self, **settings: Any) -> Any:
        """Returns the `FeatureSpace` that a `CovarianceLDA` with these settings reads."""


class _Raw(Kind):
    """A waveform about its mean. Its information is in the channels' covariances."""

    faults = ("NaN", "flat", "saturated", "noisy")
    has_interference, is_linear, rises_slowly = True, True, False

    def fit_z_score(self, signal: Signal) -> ZScore:
        return fit_z_score(signal)

    def amplitudes(self, windows: Batch, z_score: ZScore) -> Any:
        centred = windows - windows.mean(axis=1, keepdims=True)
        return windows.__array_namespace__().sqrt((centred * centred).mean(axis=1))

    def loudness(self, windows: np.ndarray, amplitudes: np.ndarray, share: float) -> np.ndarray:
        return np.sort(amplitudes)[:, int(share * amplitudes.shape[1]), None]

    def silence(self, amplitudes: np.ndarray) -> np.ndarray:
        return np.zeros_like(amplitudes[0])

    def feature_space(self, **settings: Any) -> Any:
        from capsjax.signal.feature_spaces import Covariances  # loads JAX

        return Covariances(**settings)


class _Envelope(Kind):
    """A smoothed level. It may sit still at its floor or its top, so neither is a fault."""

    faults = ("NaN",)
    has_interference, is_linear, rises_slowly = False, False, True

    def fit_z_score(self, signal: Signal) -> ZScore:
        """Counts up from the floor, so that it stays a level, which rectifying leaves alone."""
        with np.errstate(invalid="ignore"):
            floor = np.percentile(signal, _FLOOR_PERCENTILE, axis=0).astype(np.float64)
        return fit_z_score(signal)._replace(mean=floor)

    def amplitudes(self, windows: Batch, z_score: ZScore) -> Any:
        return windows.mean(axis=1) + (z_score.mean * z_score.gain).astype(np.float32)[None]

    def loudness(self, windows: np.ndarray, amplitudes: np.ndarray, share: float) -> np.ndarray:
        """Rest can be a thousandth of a movement. Scaled up, it still shows by its jitter."""
        jitter = np.median(abs(np.diff(windows, 2, axis=1)), axis=(1, 2))
        return np.stack([abs(amplitudes).mean(axis=1), jitter], axis=1)

    def silence(self, amplitudes: np.ndarray) -> np.ndarray:
        return amplitudes.min(axis=0)

    def feature_space(self, **settings: Any) -> Any:
        from capsjax.signal.feature_spaces import EnvelopeLevels  # loads JAX

        return EnvelopeLevels()


RAW, ENVELOPE = _Raw(), _Envelope()


def kind_of(envelope: bool) -> Kind:
    """Returns the kind that a public `envelope` field or argument stands for."""
    return ENVELOPE if envelope else RAW
