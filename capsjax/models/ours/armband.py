"""The Dilated Efficient CapsNet, cut to the sensors that people wear."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from capsjax.errors import InputError
from capsjax.models.base import WindowBatch
from capsjax.models.efficient_capsnet import EfficientCapsNet
from capsjax.models.layers import MOMENTUM, Convolution
from capsjax.signal import to_samples
from capsjax.signal.augmentation import gain, nudge
from capsjax.signal.envelopes import envelope_features

_FILTER_MS = 3.0  # one sample at 200 Hz, where a window is too short to spare any of its band


class DilatedEffCaps(EfficientCapsNet):
    """The Dilated Efficient CapsNet, whose blocks dilate by 1, 2, 4, 8.

    The attributes below are ours, for armbands. With their defaults it is the paper's model, whose
    forward pass is in `models/efficient_capsnet.py`.

    Attributes:
        wrap: Whether convolutions wrap round the armband, in place of padding its ends.
        rings: With `wrap`, how many equal rings the channels make. A study takes it from the
            recordings, and gives 0, which does not wrap, for any other layout.
        envelope_ms: Above 0, the first block is a `PowerBlock` over stretches this long, which
            reads the signal unrectified.
        residual: Whether a block that keeps its input's shape is added to that input.
        time_mean: Whether the primary capsules read the mean over time, one set for each electrode.
        effort_jitter: In training, each window's gain has this deviation in its logarithm.
        envelope: With `envelope_ms`, whether the signal is an envelope already, counted from its
            floor. The first block is then a `LevelBlock`. A study takes it from the recordings.
    """

    wrap: bool = False
    rings: int = 1
    envelope_ms: float = 0.0
    residual: bool = False
    time_mean: bool = False
    effort_jitter: float = 0.0
    envelope: bool = False

    @nn.nowrap
    def layout_settings(self, grids: tuple[Any, ...], rings: int) -> dict[str, Any]:
        return {"rings": rings} if self.wrap else {}

    def convolved(self, windows: WindowBatch, train: bool) -> Array:
        samples, channels = windows.shape[1:]
        if self.wrap and (self.rings < 0 or channels % (self.rings or 1)):
            raise InputError(f"{channels} channels do not make {self.rings} equal rings.")
        if train:
            windows = self.jittered(windows)
        if not (self.wrap or self.envelope_ms or self.residual or self.time_mean):
            return super().convolved(windows, train)
        if not self.envelope_ms:  # with it, every layer is padded
            self.require_window(samples, channels)
        ring = self.wrap and self.rings > 0
        x = windows.reshape(*windows.shape[:2], self.rings if ring else 1, -1).mT
        for depth, features in enumerate(self.filters):
            name, dilation = f"block_{depth + 1}", 2**depth if self.dilated else 1
            if self.envelope_ms and not depth:
                taps = max(to_samples(_FILTER_MS, self.rate), 1)
                stretch = to_samples(self.envelope_ms, self.rate)
                first = LevelBlock if self.envelope else functools.partial(PowerBlock, taps=taps)
                x = first(features, samples=stretch, ring=ring, name=name)(x, train=train)
                continue
            padding = "SAME" if dilation > 1 or self.envelope_ms else "VALID"
            if padding == "VALID" and x.shape[2] < 5 and not ring:
                x = jnp.pad(x, [(0, 0), (0, 0), (1, 1), (0, 0)])
            block = self.block_cls(features, dilation, padding, self.dropout, ring=ring, name=name)
            y = block(x, train=train)
            x = x + y if self.residual and x.shape == y.shape else y
        if self.time_mean:
            primary = Convolution(self.primary_features(), (1, 1), name="primary")
            return primary(x.mean(axis=1, keepdims=True))
        padding = "SAME" if self.envelope_ms else "VALID"
        return Convolution(self.primary_features(), (3, 3), 2, 1, padding, ring, name="primary")(x)

    def jittered(self, windows: WindowBatch) -> Array:
        """The windows as training sees them. Stored runs drew these numbers from dropout's keys."""
        if not self.effort_jitter:
            return windows
        effort = jax.random.normal(self.make_rng("dropout"), (len(windows), 1, 1))
        return windows * jnp.exp(self.effort_jitter * effort)


class EffCaps(DilatedEffCaps):
    """The Efficient CapsNet without dilation, which the paper compares with."""

    dilated: bool = False


class ArmbandCaps(DilatedEffCaps):
    """A small Dilated Efficient CapsNet for any number of channels, in a ring or not.

    It reads raw EMG through learnt filters' powers, or an envelope through its levels.

    Attributes:
        contact_jitter: In training, each channel's gain has this deviation in its logarithm.
        nudged_share: The share of training windows whose rings are turned by part of an electrode.
    """

    filters: tuple[int, ...] = (32, 32, 32, 32)
    dropout: float = 0.2
    primary_capsules: int = 4
    primary_dim: int = 8
    class_dim: int = 16
    wrap: bool = True
    envelope_ms: float = 100.0
    residual: bool = True
    time_mean: bool = True
    effort_jitter: float = 0.2
    contact_jitter: float = 0.1
    nudged_share: float = 0.3
    reads_signs = True

    def convolved(self, windows: WindowBatch, train: bool) -> Array:
        # The residual blocks add up, and would start the steeper squashes saturated.
        return super().convolved(windows, train) / 2

    def jittered(self, windows: WindowBatch) -> Array:
        gain_key, nudge_key = jax.random.split(self.make_rng("dropout"))
        windows = gain(gain_key, windows, effort=0.0, contact=self.contact_jitter)
        if self.wrap and self.rings:
            rings = np.arange(windows.shape[2]).reshape(self.rings, -1).tolist()
            windows = nudge(nudge_key, windows, tuple(map(tuple, rings)), self.nudged_share)
        return super().jittered(windows)


class PowerBlock(nn.Module):
    """Learnt filters, then the log of each one's power over stretches of `samples`, and batch norm.

    The power of a sum of electrodes holds their covariance, which rectifying would throw away.
    """

    features: int
    taps: int  # in time; the filters span seven electrodes
    samples: int
    ring: bool

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch time electrodes features_in"], *, train: bool
    ) -> Float[Array, "batch stretches electrodes features"]:
        filters = Convolution(self.features, (self.taps, 7), 1, 1, "SAME", self.ring, name="conv")
        power = jnp.square(_stretches(filters(x), self.samples)).mean(axis=2)
        norm = nn.BatchNorm(momentum=MOMENTUM, name="norm")
        return norm(jnp.log(power + 1e-3), use_running_average=not train)


class LevelBlock(nn.Module):
    """An envelope's features over stretches of `samples`, mixed over seven electrodes."""

    features: int
    samples: int
    ring: bool

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch time electrodes features_in"], *, train: bool
    ) -> Float[Array, "batch stretches electrodes features"]:
        stretches = _stretches(x, max(self.samples, 2))
        batch, count, size, electrodes, _ = stretches.shape
        levels = envelope_features(stretches.reshape(batch * count, size, -1))
        x = jnp.reshape(levels.mT, (batch, count, electrodes, -1))
        x = nn.BatchNorm(momentum=MOMENTUM, name="level_norm")(x, use_running_average=not train)
        x = Convolution(self.features, (1, 7), padding="SAME", ring=self.ring, name="conv")(x)
        return nn.BatchNorm(momentum=MOMENTUM, name="norm")(x, use_running_average=not train)


def _stretches(x: Float[Array, "batch time *rest"], samples: int) -> Array:
    """Splits time in two axes, dropping the earliest samples that do not fill a stretch."""
    batch, time, *rest = x.shape
    size = max(min(samples, time), 1)
    return x[:, time % size :].reshape(batch, -1, size, *rest)
