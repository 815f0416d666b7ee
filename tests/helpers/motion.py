"""Simulated EMG of a hand that moves freely, and of brief gestures among other activity."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

RATE, CHANNELS = 200, 4


def moving_hand(seed, seconds=40):
    """Two joints, each of which follows the activity of a muscle, in units far apart."""
    random = np.random.default_rng(seed)
    drive = gaussian_filter1d(random.normal(size=(seconds * RATE, 2)), 80, axis=0)
    drive = 1 / (1 + np.exp(-2 * drive / drive.std()))
    levels = 0.1 + drive @ [[1, 0.5, 0, 0], [0, 0, 0.5, 1]]
    signal = 20 * levels * random.normal(size=levels.shape)
    return signal.astype(np.float32), (drive * [90, 0.5] + [10, -3]).astype(np.float32)


def take(gesture, seed, peak_s=None):
    """Two seconds, with a burst on channel `gesture` unless that is "rest"."""
    random = np.random.default_rng(seed)
    levels, time = np.ones((2 * RATE, CHANNELS)), np.arange(2 * RATE) / RATE
    if gesture != "rest":
        peak_s = peak_s or random.uniform(0.4, 1.0)
        levels[:, gesture] += 15 * np.exp(-(((time - peak_s) / 0.12) ** 2))
    return (levels * random.normal(size=levels.shape)).astype(np.float32)


def everyday(seed, seconds=20):
    """Bursts as strong as a gesture's, which reach every channel."""
    random = np.random.default_rng(seed)
    bursts = np.sin(np.arange(seconds * RATE) / 40 + random.uniform(0, 6)).clip(0) ** 4
    signal = (1 + 15 * bursts[:, None]) * random.normal(size=(len(bursts), CHANNELS))
    return signal.astype(np.float32)
