"""Orbax checkpoints, in one folder per member.

A member's folder holds `step_<n>` while it trains and `final` afterwards. Since nothing is stored
per group, a run resumes under any grouping and on any number of devices.
"""

import functools
import logging
import os
import re
import shutil
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import serialization, traverse_util

from capsjax.errors import InputError
from capsjax.training.hardware import hosts, termination
from capsjax.training.members import LearningCurve
from capsjax.training.step import State

_POLL_SECONDS = 0.5
_ARCHIVE = "arrays.npz"  # in place of Orbax's files, since it writes NumPy arrays on host 0 only
_ORBAX_IS_SAVING = threading.Lock()  # it numbers its saves with one counter for the whole process


class Checkpoints:
    """Saves and loads members' checkpoints under a folder.

    Without a folder, nothing is saved and nothing is found. A save that is left to the background
    is on disk only after `wait`.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder and folder.absolute()  # Orbax refuses a relative path
        self._writer = ThreadPoolExecutor(1)
        self._pending: list[Future[None]] = []

    def save_state(self, name: str, state: State, curve: LearningCurve) -> None:
        """Saves an unfinished member, in the background."""
        arrays = _arrays(state) | _arrays({"curve": curve.stored()})
        self._pending.append(self._writer.submit(self._save, name, f"step_{state.step}", arrays))

    def save_final(self, name: str, final: dict[str, Any], background: bool = False) -> None:
        self._pending.append(self._writer.submit(self._save, name, "final", _arrays(final)))
        if not background:
            self.wait()

    def wait(self) -> None:
        """Returns once every save is on disk, or raises the error of one that failed."""
        pending, self._pending = self._pending, []
        errors = [save.exception() for save in pending]
        if error := next(filter(None, errors), None):
            raise error

    def load_state(self, name: str, like: State) -> tuple[State, LearningCurve] | None:
        steps = [path for path in self._saved(name) if re.fullmatch(r"step_\d+", path.name)]
        if not steps:
            return None
        stored = self._load(max(steps, key=lambda path: int(path.name.removeprefix("step_"))))
        curve = LearningCurve(stored.pop("curve", None))
        # Empty nodes are not stored, so they come from `like`.
        tree = traverse_util.flatten_dict(serialization.to_state_dict(like), keep_empty_nodes=True)
        tree.update(traverse_util.flatten_dict(stored))
        return serialization.from_state_dict(like, traverse_util.unflatten_dict(tree)), curve

    def load_final(self, name: str) -> dict[str, Any] | None:
        return next((self._load(path) for path in self._saved(name) if path.name == "final"), None)

    def await_final(self, name: str) -> None:
        """Waits until another host has saved the member's final checkpoint."""
        while not any(path.name == "final" for path in self._saved(name)):
            termination.follow_other_hosts()
            time.sleep(_POLL_SECONDS)

    def load_or_compute(
        self, name: str, compute: Callable[[], dict[str, Any]], elsewhere: bool
    ) -> dict[str, Any]:
        """Loads the arrays saved under `name`, or else computes and saves them.

        With `elsewhere`, another host computes them, and this one waits.
        """
        if elsewhere:
            self.await_final(name)
        if not (final := self.load_final(name)):
            self.save_final(name, final := compute())
        return final

    @functools.cached_property
    def _orbax(self) -> Any:
        import orbax.checkpoint as ocp  # slow to import, and a decoder never needs it

        logging.getLogger("absl").addFilter(_is_not_raised_again)
        # Left to itself, Orbax would wait for every other host to save the same thing.
        host = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        # The synchronous kind: the older checkpoint is deleted as soon as `save` returns.
        return ocp.Checkpointer(handler, multiprocessing_options=alone)

    def _saved(self, name: str) -> list[Path]:
        if self._folder is None or not (self._folder / name).is_dir():
            return []
        return [path for path in (self._folder / name).iterdir() if path.is_dir()]

    def _save(self, name: str, label: str, tree: dict[str, Any]) -> None:
        if self._folder is None or (target := self._folder / name / label).exists():
            return
        if hosts.is_leader():
            try:
                with _ORBAX_IS_SAVING:
                    self._orbax.save(target, tree)  # written under another name, then renamed
            except ValueError as error:  # which is how TensorStore reports a full disk
                if not (code := re.search(r"os_error_code='(\d+)'", str(error))):
                    raise
                raise OSError(int(code[1]), os.strerror(int(code[1])), str(target)) from error
        else:
            (partial := target.with_suffix(".partial")).mkdir(parents=True, exist_ok=True)
            np.savez(partial / _ARCHIVE, **traverse_util.flatten_dict(tree, sep="/"))
            partial.rename(target)
        for older in self._saved(name):
            if older != target:
                shutil.rmtree(older)

    def _load(self, path: Path) -> dict[str, Any]:
        try:
            if not (path / _ARCHIVE).exists():
                return self._orbax.restore(path)
            with np.load(path / _ARCHIVE, allow_pickle=False) as archive:
                return traverse_util.unflatten_dict(dict(archive), sep="/")
        except Exception as error:  # Orbax and TensorStore raise many types for a damaged folder
            raise InputError(
                f"The checkpoint {path} is damaged; delete it, and that model will train again."
            ) from error


def _is_not_raised_again(record: logging.LogRecord) -> bool:
    """Orbax's threads log the traceback of an error that `save` then raises."""
    return "_SignalingThread.run() raised" not in record.getMessage()


def _arrays(tree: Any) -> dict[str, Any]:
    """Nested dictionaries of NumPy arrays, which open without any of capsjax's classes."""
    leaves = traverse_util.flatten_dict(serialization.to_state_dict(tree))
    return traverse_util.unflatten_dict(
        {path: np.asarray(leaf) for path, leaf in leaves.items() if leaf is not None}
    )
