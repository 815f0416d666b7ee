"""How long `capsjax fit` and a streamed decision take, and whether an hour's stream grows.

    python -m benchmarks.decoder_speed 3DC/Participant1

The folder is one unzipped participant of 3DC. Run nothing else meanwhile.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from capsjax import decoder as api

PATTERN = "EMG/3dc_EMG_gesture_{repetition}_{gesture}.txt"
HOP = 50  # samples, at 1 kHz
DECISIONS_IN_AN_HOUR = 72_000


def time_fit(participant: Path, out: Path) -> float:
    command = [str(Path(sys.executable).with_name("capsjax")), "fit", str(participant / "train")]
    began = time.perf_counter()
    subprocess.run([*command, "--rate=1000", f"--pattern={PATTERN}", f"--out={out}"], check=True)
    return time.perf_counter() - began


def stream_an_hour(decoder: api.Decoder, signal: np.ndarray) -> None:
    stream, seconds, resident = decoder.stream(), np.ones(DECISIONS_IN_AN_HOUR), []
    stream.push(signal[:200])
    for decision in range(DECISIONS_IN_AN_HOUR):
        at = (200 + decision * HOP) % (len(signal) - HOP)
        began = time.perf_counter()
        (_,) = stream.push(signal[at : at + HOP])
        seconds[decision] = time.perf_counter() - began
        if decision in (1200, DECISIONS_IN_AN_HOUR - 1):
            resident.append(psutil.Process().memory_info().rss / 1e6)
    median, p99, longest = 1000 * np.percentile(seconds, [50, 99, 100])
    print(f"Decision: median {median:.2f} ms, 99th percentile {p99:.2f} ms, most {longest:.1f} ms")
    print("Memory after a minute and an hour of signal: {:.1f} and {:.1f} MB".format(*resident))
    for channel in (0, 1):
        began = time.perf_counter()
        stream.push(signal[:400] * (np.arange(decoder.channels) != channel))
        print(f"Pause when channel {channel + 1} dies: {time.perf_counter() - began:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("participant", type=Path)
    participant = parser.parse_args().participant
    with tempfile.TemporaryDirectory() as folder:
        print(f"fit, as a whole process: {time_fit(participant, Path(folder)):.1f} s")
        files = sorted(participant.glob("test/EMG/*.txt"))
        signal = np.concatenate([np.loadtxt(file, np.float32, delimiter=",") for file in files])
        stream_an_hour(api.load(folder), signal)


if __name__ == "__main__":
    main()
