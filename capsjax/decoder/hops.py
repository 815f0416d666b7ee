"""Cutting a signal into windows as it arrives."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

_MOST_VALUES = 2**21  # in the windows that are prepared at once


class Hops:
    """Keeps less than one window between chunks. Unless `batched`, it gives windows one by one."""

    def __init__(self, window: int, hop: int, channels: int, batched: bool) -> None:
        self._window, self._hop, self._next_end, self._seen = window, hop, window, 0
        self._at_once = max(_MOST_VALUES // (window * channels), 1) if batched else 1
        self._kept = np.empty((0, channels), np.float32)

    def __call__(
        self, chunk: Float[np.ndarray, "time channels"]
    ) -> Iterator[tuple[range, Float[np.ndarray, "windows window channels"]]]:
        """Yields the windows that a chunk completes, with the number of samples at each's end."""
        signal, self._seen = np.concatenate([self._kept, chunk]), self._seen + len(chunk)
        first = self._seen - len(signal)  # the number of the first of these samples
        self._kept = signal[max(len(signal) - self._window + 1, 0) :].copy()
        while ends := range(self._next_end, self._seen + 1, self._hop)[: self._at_once]:
            self._next_end = ends[-1] + self._hop
            yield ends, np.stack([signal[end - first - self._window : end - first] for end in ends])
