"""Peak memory of preparing and briefly training 40 simulated subjects of DB2's real size.

    python benchmarks/full_size.py EMPTY_FOLDER

It writes about 6 GB there. The study is the real command, cut to a few steps and test windows.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

from capsjax.data import Simulation, write_db2


def main(folder: Path) -> None:
    if not (folder / "db2").exists():
        write_db2(folder / "db2", Simulation())
    command = [
        sys.executable,
        str(Path(__file__).parents[1] / "launch" / "train.py"),
        "--config=db2_top5:size=cpu",
        f"--config.data.path={folder / 'db2'}",
        f"--config.data.cache={folder / 'cache'}",
        f"--workdir={folder / 'run'}",
        "--config.train.steps=4",
        "--config.preprocess.hop_ms=350",
        "--config.segmentation.percents=100",
    ]
    start = time.perf_counter()
    subprocess.run(command, check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"{time.perf_counter() - start:.0f} s, peak resident memory {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
