"""Fitting scikit-learn baselines to the cohort's members, one after another, on the host."""

import functools
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from capsjax.models.estimators import Estimator
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.encoding import map_windows
from capsjax.training.members import Final, Member, Outcome
from capsjax.training.monitor import Monitor


class EstimatorCohort:
    """Stands in for a `Cohort`. An outcome's scores are 1 for the decision, and 0 elsewhere."""

    def __init__(self, estimator: Estimator, window: int, folder: Path, monitor: Monitor) -> None:
        self._estimator, self._window, self._monitor = estimator, window, monitor
        self._checkpoints = Checkpoints(folder)

    def train(self, members: Iterable[Member], count: int | None = None) -> Iterator[Outcome]:
        for member in members:
            if not (final := self._checkpoints.load_final(member.name)):
                final = self._fit(member)
                self._checkpoints.save_final(member.name, final)
            self._monitor.skip(member.steps)
            yield Outcome.of(member, final)

    def _fit(self, member: Member) -> Final:
        assert member.test is not None
        features = functools.partial(_features, self._estimator)
        train, test = (map_windows(features, self._window, w) for w in (member.train, member.test))
        labels = np.asarray(member.train.labels[: len(train)])
        scores = np.full((len(test), self._estimator.classes), np.nan, np.float32)
        diverged, finite = not np.isfinite(train).all(), np.isfinite(test).all(axis=1)
        if not diverged and finite.any():
            decisions = labels[:1]  # scikit-learn refuses one class, or features that never vary
            if np.ptp(labels) and np.ptp(train, axis=0).any():
                fitted = self._estimator.pipeline(member.seed).fit(train, labels)
                decisions = fitted.predict(test[finite])
            scores[finite] = np.eye(self._estimator.classes)[decisions]
        return {"steps": 0, "diverged": diverged, "scores": scores}


@functools.partial(jax.jit, static_argnums=0)
def _features(estimator: Estimator, windows: Array) -> Array:
    return estimator.features(windows)
