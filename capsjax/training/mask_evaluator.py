"""Scoring one trained model under many shifts and masks, with one of them on each device."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from capsjax.models import Classifier
from capsjax.signal.augmentation import apply_patches
from capsjax.training.encoding import map_windows
from capsjax.training.hardware.devices import DeviceLayout, Resources, usable_devices
from capsjax.training.recipe import Recipe
from capsjax.training.step import Variables, score, score_windows
from capsjax.training.windows import Windows, power_of_two


class MaskedPatch(NamedTuple):
    """A test condition: a patch of channels, some of them zeroed, and the windows to score.

    Attributes:
        patch: The channels that the model reads.
        mask: True where an electrode is zeroed, in every grid.
        first: The first window to score.
        stride: The step from one scored window to the next.
    """

    patch: Int[np.ndarray, "grids electrodes"]
    mask: Bool[np.ndarray, "electrodes"]
    first: int = 0
    stride: int = 1

    def rows(self, windows: Windows) -> Int[np.ndarray, "rows"]:
        count = int(windows.count)
        return np.arange(self.first % count, count, self.stride)

    def masked(self, windows: Windows) -> Windows:
        """Returns `windows` with only the patch's channels, and the masked ones zeroed."""
        masked, dropped = windows.of_channels(self.patch), np.tile(self.mask, len(self.patch))
        return dataclasses.replace(masked, signal=np.where(dropped, np.float32(0), masked.signal))

    def scores(
        self, model: Classifier, window: int, variables: Variables, test: Windows
    ) -> Float[np.ndarray, "rows classes"]:
        """Scores the chosen test windows outside `pmap`, cutting them on the host."""
        masked = self.masked(test).take(self.rows(test))
        return map_windows(functools.partial(score, model, variables), window, masked)


class MaskEvaluator:
    """Scores a trained model under many masked patches, one on each device at a time."""

    def __init__(self, recipe: Recipe, resources: Resources) -> None:
        self._device_layout = DeviceLayout(len(usable_devices(resources)), 1)
        self._program = self._device_layout.map(functools.partial(_score, recipe))

    def scores(
        self, variables: Variables, test: Windows, masked_patches: Sequence[MaskedPatch]
    ) -> Iterator[Float[np.ndarray, "rows classes"]]:
        """Yields the scores of each masked patch's rows, in order."""
        device_layout, capacity = self._device_layout, power_of_two(int(test.count))
        padded = test.padded(power_of_two(len(test.signal)), capacity)
        shared = device_layout.place([(variables, padded)])

        def arguments_of(masked_patch: MaskedPatch) -> tuple[np.ndarray, ...]:
            starts = np.asarray(test.starts)[masked_patch.rows(test)]
            count = np.asarray(len(starts), np.int32)
            return np.resize(starts, capacity), count, masked_patch.patch, masked_patch.mask

        for at in range(0, len(masked_patches), device_layout.size):
            group = masked_patches[at : at + device_layout.size]
            placed = self._program(
                *shared,
                *device_layout.place([arguments_of(masked_patch) for masked_patch in group]),
            )
            for masked_patch, scores in zip(
                group, device_layout.fetch(placed, len(group)), strict=True
            ):
                yield scores[: len(masked_patch.rows(test))]


def _score(
    recipe: Recipe,
    variables: Variables,
    test: Windows,
    starts: Int[Array, "windows"],
    count: Int[Array, ""],
    patch: Int[Array, "grids electrodes"],
    mask: Bool[Array, "electrodes"],
) -> Float[Array, "windows classes"]:
    signal = apply_patches(jnp.asarray(test.signal)[None], patch[None], mask[None])[0]
    masked = dataclasses.replace(test, signal=signal, starts=starts, count=count)
    return score_windows(recipe, variables, masked)
