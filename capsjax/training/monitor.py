"""What a person watching a run sees: one progress bar, the time left, and TensorBoard curves."""

import logging
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import jax
from tqdm import tqdm

from capsjax.training.hardware import hosts

DAY = 86_400  # seconds
SMALLER_SIZES = (
    "size=colab is narrower, for a small GPU, and size=cpu takes minutes without one"
    " (as in --config=FILE:size=colab)"
)

_ESTIMATE_AFTER_SECONDS = 15.0  # of training one model, so that compiling is a small part

log = logging.getLogger(__name__)


class Monitor:
    """Shows training's progress as a bar, and writes curves to a `tensorboard` folder if given.

    `steps` is the total over all members. With 0, there is no bar.
    """

    def __init__(self, steps: int = 0, tensorboard: Path | None = None) -> None:
        self._writer = None
        self._title, self._is_estimate_due = "", False
        self._first: tuple[float, int] | None = None  # the title's first update: time and steps
        if tensorboard:
            from tensorboardX.event_file_writer import EventsWriter  # slow to import

            # SummaryWriter's thread dies on a full disk, and training would then wait for it.
            tensorboard.mkdir(parents=True, exist_ok=True)
            self._writer = EventsWriter(str(tensorboard / "events"), hosts.host_suffix())
        self._bar = tqdm(
            total=steps,
            disable=not (steps and hosts.is_leader()),
            miniters=1,
            mininterval=0.5 if sys.stderr.isatty() else 15,
            bar_format="{l_bar}{bar}| {n}/{total} steps, {elapsed} so far{postfix}",
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        if self._writer:
            self._writer.close()

    def begin(self, title: str) -> None:
        if not self._bar.disable:
            self._bar.set_description(title)
            if title != self._title:
                self._title, self._is_estimate_due, self._first = title, True, None

    def advance(self, steps: int) -> None:
        if self._bar.disable:
            return
        done = self._bar.n + steps
        self._first = began, before = self._first or (time.monotonic(), done)  # after compiling
        if done > before:
            seconds = time.monotonic() - began
            left = seconds / (done - before) * max(self._bar.total - done, 0) / jax.process_count()
            self._bar.set_postfix_str(f"{tqdm.format_interval(left)} left", refresh=False)
            if self._is_estimate_due and seconds >= _ESTIMATE_AFTER_SECONDS:
                self._log_estimate(left)
        self._bar.update(steps)

    def _log_estimate(self, left: float) -> None:
        """Logs the time left once for each title, since the bar is hard to find in a job's log."""
        self._is_estimate_due = False
        pace = f"At the present pace ({self._title}), training has about {format_duration(left)}"
        if left > DAY:
            log.warning("%s left; %s.", pace, SMALLER_SIZES)
        else:
            log.info("%s left.", pace)

    def skip(self, steps: int) -> None:
        """Takes steps that will not run out of the total, so that the time left stays true."""
        self._bar.total = max(self._bar.total - steps, self._bar.n)

    def record(self, member: str, step: int, values: Mapping[str, float]) -> None:
        if self._writer:
            from tensorboardX.proto.event_pb2 import Event
            from tensorboardX.summary import scalar

            for name, value in values.items():
                summary = scalar(f"{name}/{member}", value)
                self._writer.write_event(Event(wall_time=time.time(), step=step, summary=summary))
            self._writer.flush()


def format_duration(seconds: float) -> str:
    for unit, length in (("days", DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
