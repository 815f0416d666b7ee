"""A device that goes silent ends the gesture. No test here depends on how quickly it does."""

import subprocess
import sys
import threading
import uuid

import numpy as np
import pylsl

from capsjax import decoder as api
from capsjax.live import silence
from tests.helpers.armband import MUSCLES, RATE, record


def test_each_pause_is_told_once_and_the_callers_own_work_is_no_pause(monkeypatch):
    monkeypatch.setattr(silence, "SILENT_S", 0.01)
    events, told = [], threading.Semaphore(0)

    def chunks():
        threading.Event().wait(0.05)  # a device may take a while to start
        for number in range(2):
            yield number
            assert told.acquire(timeout=30)
            threading.Event().wait(0.05)

    for chunk in silence.watched(chunks(), lambda: (events.append("silent"), told.release())):
        threading.Event().wait(0.05)
        events.append(chunk)
    assert events == [0, "silent", 1, "silent"]


def test_over_lsl_a_silent_stream_gives_an_empty_decision_and_no_effort(tmp_path):
    signals = [record(g, r) for g in MUSCLES for r in range(2)]
    api.fit(signals, np.repeat(list(MUSCLES), 2), RATE, model="lda_cov").save(tmp_path)
    name = uuid.uuid4().hex
    device = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EMG", 8, RATE, "float32", name))
    command = [sys.executable, "-c", "from capsjax.cli import main; main()", "stream", tmp_path]
    command += [f"--from=lsl:{name}", f"--to=lsl:{name}-out", "--steady", "--effort"]
    with subprocess.Popen(command) as process:
        try:
            hand = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-out", timeout=90)[0])
            hand.open_stream(30)
            assert device.wait_for_consumers(60)
            device.push_chunk(record("fist", 9, 0.45))
            decisions = [hand.pull_sample(30)[0] for _ in range(7)]
        finally:
            process.kill()
    (gesture, effort), last = decisions[-2:]
    assert gesture == "fist" and 0.7 < float(effort) < 1.3 and last == ["", "0.000"]
