"""Several hosts on one study. Each trains its share of the models, and reads the others' results.

Models need no collectives, so all that passes between hosts is the checkpoints, through a folder
that they share. `jax.distributed` numbers the hosts, and stops them all when one dies.
"""

import contextlib
import ipaddress
import itertools
import logging
import socket
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from capsjax.errors import InputError, listing

_PATIENCE_SECONDS = 20  # for a silent host
_VISIBLE_SECONDS = 10  # for a network file system to show one host's file to another
_START_SECONDS = 300  # by which the hosts may differ in reaching the run's folder
_STOPPING = "capsjax/stopping"
_STORE_METHODS = ("key_value_set", "key_value_dir_get", "blocking_key_value_get", "wait_at_barrier")

_folder_checks = itertools.count()

log = logging.getLogger(__name__)


def join(coordinator: str | None, processes: int | None, process: int | None) -> None:
    """Connects this process to the other hosts.

    Arguments that are None come from Slurm, Open MPI or the TPU runtime.
    """
    jax.config.update("jax_cpu_collectives_implementation", None)
    if (preemption := "jax_enable_preemption_service") in jax.config.values:  # not in JAX 0.7
        jax.config.update(preemption, False)  # it would swallow SIGTERM
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            heartbeat_timeout_seconds=_PATIENCE_SECONDS,
            coordinator_bind_address=coordinator if coordinator and _binds(coordinator) else None,
        )
    except ValueError as error:
        raise InputError(
            f"The other hosts cannot be found ({str(error).rstrip('.')}); outside Slurm or a TPU"
            " pod, give --coordinator, --processes and --process."
        ) from error
    if _store() is None:
        log.warning(
            "With JAX %s the hosts cannot signal each other, so make sure that they share the run's"
            " folder, and send SIGTERM to all of them at once.",
            jax.__version__,
        )


def _binds(coordinator: str) -> bool:
    """Whether host 0 can listen on this address alone, and need not on every interface.

    Debian and Ubuntu resolve a machine's own name to 127.0.1.1, which no other host can reach.
    """
    name = coordinator.rpartition(":")[0].strip("[]")
    try:
        addresses = {str(entry[4][0]) for entry in socket.getaddrinfo(name, None)}
    except socket.gaierror as error:
        raise InputError(
            f"The name {name} is unknown here; give --coordinator the address of host 0."
        ) from error
    is_loopback = any(ipaddress.ip_address(address).is_loopback for address in addresses)
    return name in ("localhost", *addresses) or not is_loopback


def is_leader() -> bool:
    """Whether this is the one host that writes the tables and the report."""
    return jax.process_index() == 0


def host_suffix() -> str:
    """Returns the suffix that makes a file's name unique to this host. The leader's is empty."""
    return "" if is_leader() else f".{jax.process_index()}"


def host_share(names: Sequence[str]) -> Sequence[str]:
    """Returns the names of the members that this host trains."""
    return names[jax.process_index() :: jax.process_count()]


def require_shared(folder: Path) -> None:
    """Refuses, on every host, a folder in which any host cannot see what another wrote."""
    if jax.process_count() == 1 or _store() is None:
        return
    check, mark = f"capsjax/folder_{next(_folder_checks)}", folder / f".host_{uuid.uuid4().hex}"
    mark.touch()
    try:
        names, deadline = (
            _gathered(f"{check}/marks", mark.name),
            time.monotonic() + _VISIBLE_SECONDS,
        )
        while not (sees := all((folder / name).exists() for name in names)):
            if time.monotonic() > deadline:
                break
            time.sleep(0.2)
        verdicts = _gathered(f"{check}/verdicts", str(sees))
    finally:
        mark.unlink()
    if blind := [host for host, verdict in enumerate(verdicts) if verdict != "True"]:
        _await_others(f"{check}/refused")
        raise InputError(
            f"The hosts do not share {folder} (host {listing(blind)} cannot see the others' files);"
            " give --workdir a folder that they all mount."
        )


def stop_together() -> None:
    """Asks the other hosts to save their work, and gives them time: they die with host 0."""
    if _store() is not None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            _store().key_value_set(f"{_STOPPING}/{jax.process_index()}", "yes")
        _await_others("capsjax/stopped")


def another_is_stopping() -> bool:
    return _store() is not None and bool(_store().key_value_dir_get(_STOPPING))


def _await_others(name: str) -> None:
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # one that is late is left behind
        _store().wait_at_barrier(name, 1000 * _PATIENCE_SECONDS)
    if is_leader():  # the others' answers pass through it
        time.sleep(1)


def _gathered(name: str, value: str) -> list[str]:
    """Returns every host's value for `name`, once each has given one."""
    _store().key_value_set(f"{name}/{jax.process_index()}", value)
    keys = (f"{name}/{host}" for host in range(jax.process_count()))
    return [_store().blocking_key_value_get(key, 1000 * _START_SECONDS) for key in keys]


def _store() -> Any:
    """The coordinator's store of small values, or None if there is none or JAX has moved it.

    It has no public name. Orbax uses it likewise.
    """
    try:
        from jax._src.distributed import global_state

        store = global_state.client
    except (ImportError, AttributeError):
        return None
    return store if all(hasattr(store, method) for method in _STORE_METHODS) else None
