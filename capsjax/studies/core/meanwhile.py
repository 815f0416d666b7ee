"""Fits a study's reference LDAs on the host, while an accelerator trains its networks."""

import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax

from capsjax.studies.core.jobs import Job
from capsjax.studies.core.sweep import Trial
from capsjax.training import Cohort
from capsjax.training.hardware.devices import is_accelerator


def host_is_idle() -> bool:
    """Whether training leaves the cores free. Several hosts share the references out in turn."""
    return is_accelerator() and jax.process_count() == 1


class Meanwhile:
    """Fits jobs on a thread, and saves them. Their own stage then finds them finished."""

    def __init__(self, checkpoints: Path) -> None:
        self._checkpoints = checkpoints
        self._thread, self._is_closing = ThreadPoolExecutor(1), threading.Event()
        self._fits: list[Future[None]] = []

    def begin(self, tasks: Sequence[tuple[Trial, Job]]) -> None:
        """Starts on one model's jobs, unless they have weights for the accelerator to train."""
        if tasks and (first := tasks[0][1]).model.recipe and not first.parameters():
            cohort = Cohort(first.model.recipe, folder=self._checkpoints)
            self._fits.append(self._thread.submit(self._fit, cohort, tasks))

    def wait(self) -> None:
        while self._fits:
            self._fits.pop().result()

    def close(self) -> None:
        self._is_closing.set()
        self._thread.shutdown()

    def _fit(self, cohort: Cohort, tasks: Iterable[tuple[Trial, Job]]) -> None:
        for trial, job in tasks:
            if not self._is_closing.is_set():
                list(cohort.train([job.member(trial)]))
