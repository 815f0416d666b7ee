"""Two real processes on loopback, against one."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from capsjax.cli import main
from capsjax.config import load_config
from capsjax.studies import run_study

LAUNCH = Path(__file__).parents[1] / "launch" / "train.py"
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


def start_hosts(folder, devices):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, LAUNCH, f"--config={CONFIG}", f"--workdir={folder}"]
    command += [f"--config.{field}={value}" for field, value in FIELDS.items()]
    return [
        subprocess.Popen(
            [*command, f"--coordinator={address}", "--processes=2", f"--process={host}"],
            env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for host in (0, 1)
    ]


@pytest.mark.slow
def test_after_a_kill_two_hosts_finish_on_other_devices_with_one_hosts_results(tmp_path):
    folder, hosts = tmp_path / "two", start_hosts(tmp_path / "two", devices=2)
    try:
        deadline = time.monotonic() + 240
        while not list(folder.glob("checkpoints/fcn/pretrained_0/subject_2/final")):
            assert time.monotonic() < deadline and all(host.poll() is None for host in hosts)
            time.sleep(0.05)
        hosts[0].kill()
        assert hosts[1].wait(120) != 0  # it does not wait for ever for the dead one's models
        assert not (folder / "results.csv").exists()
        hosts += start_hosts(folder, devices=1)
        leader, follower = (host.communicate(timeout=240)[0] for host in hosts[2:])
        assert [host.returncode for host in hosts[2:]] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
            host.stdout.close()
    assert "Mean test accuracy" in leader and not follower
    run_study(load_config(CONFIG, FIELDS), tmp_path / "one")
    for name in ("results", "confusions", "curves"):
        two, one = (pd.read_csv(own / f"{name}.csv") for own in (folder, tmp_path / "one"))
        pd.testing.assert_frame_equal(
            *(t.filter(regex="^(?!step_s)") for t in (two, one)), atol=1e-4
        )
    assert len(list(folder.glob("decoders/*/subject_*"))) == 6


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
