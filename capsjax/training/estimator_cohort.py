"""Fitting scikit-learn baselines to the cohort's members, one after another, on the host."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from capsjax.errors import InputError
from capsjax.models.estimators import Estimator
from capsjax.training import encoding
from capsjax.training.augmenting import Augment
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.cost import median_seconds
from capsjax.training.members import Final, Member, Outcome
from capsjax.training.monitor import Monitor


class EstimatorCohort:
    """Fits a scikit-learn baseline to each member, through the same `train` as a `Cohort`.

    An outcome's scores are 1 for the decision, and 0 elsewhere. With targets, they are estimates.
    """

    def __init__(
        self,
        estimator: Estimator,
        window: int,
        folder: Path,
        monitor: Monitor,
        augment: Augment = (),
        augmented_copies: int = 0,
    ) -> None:
        self._augment, self._copies = augment, augmented_copies
        self._estimator, self._window, self._monitor = estimator, window, monitor
        self.checkpoints = Checkpoints(folder)

    def train(self, members: Iterable[Member], count: int | None = None) -> Iterator[Outcome]:
        for member in members:
            if not (final := self.checkpoints.load_final(member.name)):
                final = self._fit(member)
                self.checkpoints.save_final(member.name, final)
            self._monitor.skip(member.steps)
            yield Outcome.of(member, final)

    def _fit(self, member: Member) -> Final:
        assert member.test is not None
        estimator, window = self._estimator, self._window
        copies = encoding.augmenters(self._augment, self._copies, member)
        most, windows = -(-estimator.most_windows // (1 + len(copies))), member.train
        if windows.targets is not None:  # scikit-learn needs all of a window's targets
            windows = windows.take(np.flatnonzero(np.isfinite(windows.targets).all(axis=1)))
            if not windows.count:
                raise InputError(f"{member.name} has no window whose targets are all known.")
        windows = windows.thinned(most or int(windows.count))
        variables, encoded = encoding.fit_statistics(estimator, window, windows, copies=copies)
        train, labels = np.asarray(encoded.signal), np.asarray(encoded.labels)
        extract = encoding.extractor(estimator, variables)
        test = encoding.map_windows(extract, window, member.test).reshape(-1, train.shape[1])
        scores = np.full((len(test), estimator.classes), np.nan, np.float32)
        diverged, finite = not np.isfinite(train).all(), np.isfinite(test).all(axis=1)
        final = {"steps": 0, "diverged": diverged, "scores": scores}
        if diverged or not finite.any():
            return final
        if encoded.targets is not None:
            fitted = estimator.regressor(member.seed).fit(train, np.squeeze(encoded.targets))
            scores[finite] = fitted.predict(test[finite]).reshape(-1, estimator.classes)
            return final
        # scikit-learn refuses one class, or features that never vary.
        if not (np.ptp(labels) and np.ptp(train, axis=0).any()):
            scores[finite] = np.eye(estimator.classes)[labels[0]]
            return final
        began = time.perf_counter()
        fitted = estimator.pipeline(member.seed, train.shape[1]).fit(train, labels)
        fitting = time.perf_counter() - began
        if "n_jobs" in fitted.get_params():  # starting threads takes longer than one decision
            fitted.set_params(n_jobs=1)
        scores[finite] = np.eye(estimator.classes)[fitted.predict(test[finite])]
        one = encoding.cut(windows, np.zeros(1, int), window)
        deciding = median_seconds(lambda: fitted.predict(np.reshape(extract(*one), (1, -1))))
        return final | {"seconds": np.array([fitting, deciding])}
