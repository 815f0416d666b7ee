"""Filters, which run once on the host."""

import numpy as np
from jaxtyping import Float

_TOP = 0.45  # of the rate: a Butterworth edge must lie below half of it


def usable_band(low_hz: float, high_hz: float, rate: float) -> tuple[float, float]:
    return low_hz, min(high_hz, _TOP * rate)


def band_pass(
    signal: Float[np.ndarray, "time channels"], rate: float, low_hz: float, high_hz: float
) -> Float[np.ndarray, "time channels"]:
    """A 4th-order Butterworth filter, run forwards only, as a prosthesis would have to run it."""
    import scipy.signal  # slow to import

    band = usable_band(low_hz, high_hz, rate)
    sections = scipy.signal.butter(4, band, "bandpass", fs=rate, output="sos")
    # As if the first sample had always been there, or an amplifier's offset would ring.
    with np.errstate(invalid="ignore"):
        centred = signal.astype(np.float64) - signal[:1]
    return np.ascontiguousarray(scipy.signal.sosfilt(sections, centred, axis=0), np.float32)
