"""Two real processes, on loopback or in network namespaces of their own, against one."""

import contextlib
import os
import shlex
import socket
import subprocess
import sys
import time
import types

import jax
import pandas as pd
import pytest

from capsjax.cli import main
from capsjax.config import load_config
from capsjax.studies import run_study
from capsjax.training.hardware import hosts as hosts_module
from tests.helpers import ROOT

LAUNCH = ROOT / "launch" / "train.py"
CONFIG = (
    "compare:data=simulated,protocol=calibration"  # whose second stage needs the first's weights
)
FIELDS = {
    **{
        f"data.simulation.{f}": v
        for f, v in (("subjects", "3"), ("gestures", "3"), ("rate", "200"))
    },
    **{"data.simulation.hold_ms": "600", "split.train_repetitions": "1", "report": "false"},
    **{"models": "fcn", "settings.fcn.dense": "8", "train.steps": "300", "export": "true"},
}


def command_for(folder, address, host, **fields):
    command = [sys.executable, LAUNCH, f"--config={CONFIG}", f"--workdir={folder}"]
    command += [f"--config.{field}={value}" for field, value in (FIELDS | fields).items()]
    return [*command, f"--coordinator={address}", "--processes=2", f"--process={host}"]


@contextlib.contextmanager
def two_hosts(folders, devices, **fields):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with contextlib.ExitStack() as stack:
        hosts = []
        for host, (folder, count) in enumerate(zip(folders, devices, strict=True)):
            process = subprocess.Popen(
                command_for(folder, address, host, **fields),
                env={**os.environ, "JAX_NUM_CPU_DEVICES": str(count)},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            hosts.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield hosts


def await_files(hosts, folder, pattern, count=1):
    deadline = time.monotonic() + 240
    while len(list(folder.glob(pattern))) < count:
        for host in hosts:
            assert host.poll() is None, host.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_after_a_kill_two_hosts_finish_on_other_devices_with_one_hosts_results(tmp_path):
    folder = tmp_path / "two"
    with two_hosts([folder] * 2, devices=(2, 2)) as hosts:
        await_files(hosts, folder, "checkpoints/fcn/pretrained_0/subject_2/final")
        hosts[0].kill()
        assert hosts[1].wait(120) != 0  # it does not wait for ever for the dead one's models
    assert not (folder / "results.csv").exists()
    with two_hosts([folder] * 2, devices=(1, 2)) as hosts:
        (leader, errors), (follower, more) = (host.communicate(timeout=240) for host in hosts)
        assert [host.returncode for host in hosts] == [0, 0], errors + more
    assert "Mean test accuracy" in leader and not follower
    run_study(load_config(CONFIG, FIELDS), tmp_path / "one")
    for name in ("results", "confusions", "curves"):
        two, one = (pd.read_csv(own / f"{name}.csv") for own in (folder, tmp_path / "one"))
        pd.testing.assert_frame_equal(
            *(t.filter(regex="^(?!step_s)") for t in (two, one)), atol=1e-4
        )
    assert len(list(folder.glob("decoders/*/subject_*"))) == 6


@pytest.mark.slow
def test_sigterm_to_one_host_checkpoints_and_stops_both(tmp_path):
    endless = {"train.steps": 10**8, "resources.checkpoint_seconds": 10**4}
    with two_hosts([tmp_path] * 2, devices=(1, 1), **endless) as hosts:
        deadline, curves = time.monotonic() + 240, b""
        while not all(name in curves for name in (b"subject_1", b"subject_2")):  # both are training
            assert time.monotonic() < deadline and all(host.poll() is None for host in hosts)
            curves = b"".join(file.read_bytes() for file in tmp_path.glob("tensorboard/*"))
            time.sleep(0.2)
        hosts[0].terminate()
        for host in hosts:
            errors = host.communicate(timeout=60)[1]
            assert host.returncode == 143 and "again to resume" in errors, errors
    saved = tmp_path.glob("checkpoints/fcn/*/*/step_*")
    assert sorted(path.parent.name for path in saved) == ["subject_1", "subject_2"]


@pytest.mark.slow
def test_hosts_that_do_not_share_the_folder_say_so(tmp_path):
    with two_hosts([tmp_path / "a", tmp_path / "b"], devices=(1, 1)) as hosts:
        for host in hosts:
            errors = host.communicate(timeout=120)[1]
            assert host.returncode == 2 and "The hosts do not share" in errors, errors


@pytest.mark.parametrize("state", [None, object(), types.SimpleNamespace(client=object())])
def test_a_jax_without_the_coordinators_store_costs_only_the_signals(
    state, tmp_path, monkeypatch, caplog
):
    moved = state and types.SimpleNamespace(global_state=state)
    monkeypatch.setitem(sys.modules, "jax._src.distributed", moved)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    hosts_module.join(None, None, None)
    hosts_module.require_shared(tmp_path)
    hosts_module.stop_together()
    assert not hosts_module.another_is_stopping()
    assert len(caplog.messages) == 1 and "send SIGTERM to all of them" in caplog.text


_TWO_NAMESPACES = """
mount -t tmpfs none /run
for host in 0 1; do ip netns add host$host; ip -n host$host link set lo up; done
ip link add end0 netns host0 type veth peer end1 netns host1
for host in 0 1; do
    ip -n host$host address add 10.9.0.1$host/24 dev end$host
    ip -n host$host link set end$host up
done
"""
_JOIN = """
import sys, jax
from capsjax.training.hardware import hosts
hosts.join("first:8476", 2, int(sys.argv[1]))
print(jax.process_count())
"""


@pytest.mark.slow
def test_a_host_is_reached_by_a_name_that_it_resolves_to_loopback(tmp_path):
    private = ["unshare", "--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child"]
    private.append("--mount-proc")
    probe = subprocess.run(shlex.join([*private, "sh", "-ec", _TWO_NAMESPACES]), shell=True)
    if probe.returncode:
        pytest.skip("network namespaces cannot be made here")
    script = _TWO_NAMESPACES
    for host, address in enumerate(("127.0.1.1", "10.9.0.10")):  # as on Debian
        (names := tmp_path / f"hosts{host}").write_text(f"127.0.0.1 localhost\n{address} first\n")
        join = shlex.join([sys.executable, "-c", _JOIN, str(host)])
        inner = f"mount --bind {shlex.quote(str(names))} /etc/hosts && exec {join}"
        script += f"ip netns exec host{host} sh -c {shlex.quote(inner)} &\n"
    command = [*private, "sh", "-ec", script + "wait"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert "".join(done.stdout.split()) == "22", done.stderr  # the hosts' lines may interleave


@pytest.mark.parametrize(
    "flags",
    [
        ["--processes=2"],
        ["--coordinator=127.0.0.1:1", "--processes=2", "--process=2"],
        ["--coordinator=127.0.0.1", "--processes=2", "--process=0"],
    ],
)
def test_incomplete_flags_are_refused(flags, capsys):
    assert main(["train", "--config=demo", *flags]) == 2
    assert "--coordinator" in capsys.readouterr().err
