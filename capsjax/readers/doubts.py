"""Warnings about a table that reads as electrodes, but may well be something else."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float32

from capsjax.readers.table import FEW_COLUMNS, Column, first_few

_ENDING = re.compile(r"(\D*\d+)[\W_]*([^\W\d_]{3,})")  # as in `Pod3FIST`


def doubts(
    electrodes: Sequence[Column], samples: Float32[np.ndarray, "time channels"], is_guess: bool
) -> Iterator[str]:
    """Yields a clause for each doubt. Those on the choice of electrodes need it to be a guess."""
    (rows, channels), last = samples.shape, samples[:, -1]
    if samples.min() >= 0 and 127 < samples.max() <= 255 and not (samples % 1).any():
        # Read rightly, a signal takes the shorter steps.
        signed = (samples + 128) % 256
        if 2 * np.abs(np.diff(signed, axis=0)).sum() < np.abs(np.diff(samples, axis=0)).sum():
            yield "the values wrap from 0 to 255 as signed bytes do; subtract 256 above 127"
    if not is_guess:
        return
    if FEW_COLUMNS < channels <= rows < 4 * channels and not electrodes[0].name:
        yield (
            f"each row is taken for a sample of {channels} channels, but with only {rows} rows it"
            " may be a trial or a channel; --channels-in settles that"
        )
    if channels > 1 and last[0] and last[0] % 1 == 0 and (last == last[0]).all():
        yield (
            f"{electrodes[-1]} is always {last[0]:g}; unless it is a dead electrode, name it with"
            " --label-column, or leave it out with --columns"
        )
    parts = [match for column in electrodes if (match := _ENDING.fullmatch(column.bare_name))]
    stems, endings = ([*dict.fromkeys(match[n] for match in parts)] for n in (1, 2))
    # Two endings are more likely a left and a right arm.
    if len(stems) * len(endings) == channels > len(endings) > 2:
        yield (
            f"the same electrodes come again for {first_few(endings, 4)}; if those are gestures,"
            " save each in a file of its own, or else keep them all with --columns"
        )
