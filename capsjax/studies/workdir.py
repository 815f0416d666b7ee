"""A run's folder. It belongs to one config and one set of recordings."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import jax
import pandas as pd
from flax import traverse_util
from ml_collections import ConfigDict

import capsjax
from capsjax.analysis.tables import as_text
from capsjax.errors import InputError, listing

FORMAT_VERSION = 1
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scipy")
# These change no result, so they may change between the starts of a run.
_FREE_TO_CHANGE = ("export", "resources.", "data.path", "data.url", "data.cache")


@dataclasses.dataclass(frozen=True)
class Workdir:
    path: Path
    config: dict[str, Any]
    earlier: dict[str, Any] | None  # the record of the run being resumed

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    def claim(self, fingerprints: Mapping[str, str]) -> None:
        """Records the run, given a fingerprint of each subject's data, before it saves anything."""
        if self.earlier is not None:
            before = self.earlier["data"]
            if changed := [
                s for s in {**before, **fingerprints} if before.get(s) != fingerprints.get(s)
            ]:
                raise InputError(
                    f"{self.path} holds a run on other recordings (subject {listing(changed)}"
                    " changed, came or went); choose another --workdir, or delete it."
                )
            return
        versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
        record = {
            "format_version": FORMAT_VERSION,
            "config": self.config,
            "data": dict(fingerprints),
            "versions": {"capsjax": capsjax.__version__, "python": platform.python_version()}
            | versions,
            "devices": [device.device_kind for device in jax.local_devices()],
        }
        self.write_text("config.json", json.dumps(record, indent=2) + "\n")

    def write_text(self, name: str, text: str) -> None:
        partial = self.path / f".{name}.partial"
        partial.write_text(text, encoding="utf-8")
        partial.replace(self.path / name)

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        self.write_text(name, table.map(as_text).to_csv(index=False, lineterminator="\n"))


@contextlib.contextmanager
def open_workdir(path: Path, config: ConfigDict) -> Iterator[Workdir]:
    """Holds the folder against other processes, having refused it if it is another config's."""
    path = path.expanduser()
    lock = filelock.FileLock(path / ".lock")
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except filelock.Timeout as error:
        raise InputError(
            f"Another run is using {path}; wait for it, or choose another --workdir."
        ) from error
    except OSError as error:
        raise InputError(
            f"{path} cannot be a run's folder ({error.strerror}); choose another --workdir."
        ) from error
    try:
        resolved = json.loads(json.dumps(config.to_dict()))
        earlier = _earlier_run(path)
        if earlier and (changes := _differences(earlier["config"], resolved)):
            raise InputError(
                f"{path} holds a run with another config ({'; '.join(changes)}); choose another"
                " --workdir, or delete it."
            )
        yield Workdir(path, resolved, earlier)
    finally:
        lock.release()


def _earlier_run(path: Path) -> dict[str, Any] | None:
    """The folder's record, unless that run ended before it had anything to lose."""
    has_work = any((path / name).exists() for name in ("checkpoints", "results.csv"))
    if not has_work and not (path / "config.json").exists():
        return None
    try:
        record = json.loads((path / "config.json").read_text(encoding="utf-8"))
        version = record["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} holds files that a run would overwrite, and no readable config.json of"
            " capsjax's; choose another --workdir."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has run format {version}, from a newer capsjax; upgrade.")
    return record if has_work else None


def _differences(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    old, new = (traverse_util.flatten_dict(config, sep=".") for config in (before, after))
    return [
        f"{name} was {old.get(name, 'unset')} and is now {new.get(name, 'unset')}"
        for name in sorted({*old, *new})
        if old.get(name) != new.get(name) and not name.startswith(_FREE_TO_CHANGE)
    ]
