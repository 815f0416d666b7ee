"""How far the arm has moved since a gesture began, which is what sets the transient's length."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from capsjax.data import Segment
from capsjax.signal import to_samples
from capsjax.studies.core.loading import open_data

_BIN_MS = 50

log = logging.getLogger(__name__)


def motion_table(config: ConfigDict) -> pd.DataFrame | None:
    """Returns the mean displacement over subjects, where the data has accelerometers."""
    recordings = open_data(config)
    rows = [
        {"gesture": recordings.gestures.get(segment.gesture, segment.gesture), **row}
        for subject in recordings.subjects
        for segment in recordings.read_motion(subject)
        for row in _displacement(segment)
    ]
    if not rows:
        log.info("These recordings have no accelerometer signal, so the report will not draw it.")
        return None
    by_time = pd.DataFrame(rows).groupby(["gesture", "repetition", "time_ms"], sort=False)
    return by_time.agg(rms=("rms", "mean"), subjects=("subject", "nunique")).reset_index()


def _displacement(segment: Segment) -> Iterator[dict[str, Any]]:
    """The RMS over axes of the change since the first bin. Gravity would swamp the plain RMS."""
    size = max(to_samples(_BIN_MS, segment.rate), 1)
    change = segment.signal.astype(np.float64) - segment.signal[:size].mean(axis=0)
    for index in range(len(change) // size):
        yield {
            "subject": segment.subject,
            "repetition": segment.repetition,
            "time_ms": _BIN_MS * (index + 1),
            "rms": np.sqrt(np.mean(change[index * size : (index + 1) * size] ** 2)),
        }
