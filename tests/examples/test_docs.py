"""The docs' `python` and `sh` blocks, each page's in order and in one folder.

A block that starts with a comment naming a `.py` file is saved under that name. Blocks with no
language need a download, an accelerator or hours, and are not run.
"""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from capsjax.data import Simulation
from tests.helpers import ROOT

BLOCKS = {
    str(page.relative_to(ROOT)): blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if (blocks := re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S))
}


def write_own_files(folder):
    """The recordings that the examples speak of."""
    segments = Simulation(1, 4, 3, channels=8, rate=1000, hold_ms=2000).segments(1)
    (folder / "recordings/S1").mkdir(parents=True)
    for s in segments:
        name = f"recordings/S1/R_{s.repetition}_C_{s.gesture}.csv"
        np.savetxt(folder / name, s.signal, delimiter=",")
    signal = np.concatenate([s.signal for s in segments if s.repetition == 1])
    np.savetxt(folder / "new.csv", np.roll(signal, 2, axis=1), delimiter=",")
    tables = (pd.DataFrame(s.signal).add_prefix("ch").assign(gesture=s.gesture) for s in segments)
    pd.concat(tables).to_csv(folder / "session.csv", index=False)
    (folder / "glove").mkdir()
    for repetition in (1, 2, 3):
        own = [s for s in segments if s.repetition == repetition]
        table = pd.concat(
            pd.DataFrame(s.signal).add_prefix("ch").assign(thumb=s.gesture, index=s.gesture % 2)
            for s in own
        )
        table.to_csv(folder / f"glove/R_{repetition}.csv", index=False)
    table.to_csv(folder / "glove.csv", index=False)


@pytest.mark.parametrize("page", BLOCKS)
def test_the_examples_run_as_written(page, tmp_path):
    write_own_files(tmp_path)
    for language, code in BLOCKS[page]:
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
            continue
        interpreter = [sys.executable] if language == "python" else ["bash", "-e"]
        done = subprocess.run([*interpreter, "-c", code], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, f"{code}\n{done.stderr.decode()}"


def test_a_paper_in_one_file_is_chosen_on_validation_and_reported_by_day(real_recordings, tmp_path):
    (code,) = (code for _, code in BLOCKS["docs/own_ideas.md"] if code.startswith("# across_days"))
    assert len(code.splitlines()) < 60
    (tmp_path / "across_days.py").write_text(code)
    flags = ["--config=across_days.py", f"--config.data.path={real_recordings / 'unibo'}"]
    subprocess.run(["capsjax", "train", *flags, "--workdir=run"], cwd=tmp_path, check=True)
    results, tried = (pd.read_csv(tmp_path / f"run/{t}.csv") for t in ("results", "validation"))
    assert sorted(results.session) == [1, 1, 2, 2] and (results.balanced_accuracy > 2 / 6).all()
    assert set(results.focus) == set(tried.focus[tried.chosen]) < set(tried.focus)
