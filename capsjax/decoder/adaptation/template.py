"""Bringing several people's armbands into one frame, so that a model can learn from them all.

A template holds each gesture's mean covariance over people. It is the only thing, beside the
weights, that a pretrained decoder keeps of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from capsjax.data import Segment
from capsjax.decoder.adaptation.alignment import Known, Matrices, Matrix, Rings, align, covariances
from capsjax.decoder.faults import fill_gaps
from capsjax.decoder.state import Memory
from capsjax.decoder.thresholds import Thresholds
from capsjax.ops.covariance import logarithm, of_eigenvalues, whitener_of
from capsjax.ops.discriminant import class_means
from capsjax.signal.normalisation import fit_z_score
from capsjax.signal.sliding import evenly_spaced, window_views
from capsjax.windowing import Windowing

_DEFAULTS = Thresholds()


class Template(NamedTuple):
    """Each gesture's log-Euclidean mean covariance, for one person or for many."""

    means: Matrices
    labels: Int[np.ndarray, "gestures"]


class Person(NamedTuple):
    """What alignment needs of one person's z-scored training signal."""

    template: Template
    covariance: Matrix  # over all of it


def measure(segments: Sequence[Segment], windowing: Windowing, t: Thresholds = _DEFAULTS) -> Person:
    signals = [fill_gaps(segment.signal) for segment in segments]
    z_score = fit_z_score(np.concatenate(signals))
    signals, dead = [z_score(signal) for signal in signals], z_score.gain == 0
    labels = np.array([windowing.classes.index(segment.gesture) for segment in segments])
    logs = []
    for label in np.unique(labels):
        of_gesture = [signals[index] for index in np.flatnonzero(labels == label)]
        windows = window_views(of_gesture, windowing.window, max(windowing.window // 4, 1))
        kept = np.stack(
            [windows[i] for i in evenly_spaced(np.arange(len(windows)), t.template_windows)]
        )
        logs.append(logarithm(covariances(kept, dead & ~dead.all(), t)).mean(axis=0))
    template = Template(of_eigenvalues(np.exp, np.stack(logs)), np.unique(labels))
    return Person(template, np.atleast_2d(np.cov(np.concatenate(signals).T, bias=True)))


def fit_template(people: Sequence[Person], rings: Rings) -> Template:
    """Aligns everyone to the one with most gestures, and then to the mean of them all."""
    template = _whitened(max((person.template for person in people), key=lambda t: len(t.labels)))
    for _ in range(_DEFAULTS.template_rounds):
        mixes = [_mix(template, person, rings, _DEFAULTS) for person in people]
        means = [mix @ p.template.means @ mix.T for mix, p in zip(mixes, people, strict=True)]
        logs = logarithm(np.concatenate(means))
        labels = np.concatenate([person.template.labels for person in people])
        mean_logs = class_means(logs, labels)
        template = _whitened(Template(of_eigenvalues(np.exp, mean_logs), np.unique(labels)))
    return template


def mix_to(template: Template, person: Person, rings: Rings, t: Thresholds = _DEFAULTS) -> Matrix:
    """Returns the matrix that turns, mirrors and whitens a person's z-scored channels.

    The mixed channels have unit variance again.
    """
    mix = _mix(template, person, rings, t)
    deviation = np.sqrt(np.diag(mix @ person.covariance @ mix.T))
    return (mix / np.maximum(deviation, 1e-3)[:, None]).astype(np.float32)


def noise_memory(template: Template, window: int) -> Memory:
    """Returns windows of random noise that have the template's covariances, and no one's EMG."""
    count = _DEFAULTS.pretrained_windows
    shape = (len(template.labels), count, window, template.means.shape[1])
    noise = np.random.default_rng(0).normal(size=shape)
    noise -= noise.mean(axis=2, keepdims=True)
    white = noise @ of_eigenvalues(lambda w: np.maximum(w, 1e-3) ** -0.5, noise.mT @ noise / window)
    windows = white @ of_eigenvalues(np.sqrt, template.means)[:, None]
    labels = np.repeat(template.labels, count).astype(np.int32)
    return Memory(windows.reshape(-1, *shape[2:]).astype(np.float32), labels, 0 * labels)


def template_in(memory: Memory) -> Template:
    """Returns the template from which `noise_memory` made these windows."""
    labels, firsts = np.unique(memory.labels, return_index=True)
    windows = memory.windows[firsts].astype(np.float64)
    means = of_eigenvalues(lambda w: np.maximum(w, 1e-4), windows.mT @ windows / windows.shape[1])
    return Template(means, labels)


def _mix(template: Template, person: Person, rings: Rings, t: Thresholds) -> Matrix:
    means, labels = person.template
    if not (shared := np.isin(labels, template.labels)).any():
        return np.eye(means.shape[1])
    return align(Known(*template), means[shared], rings, t, labels[shared]).mix


def _whitened(template: Template) -> Template:
    whitener = whitener_of(logarithm(template.means).mean(axis=0))
    return template._replace(means=whitener @ template.means @ whitener)
