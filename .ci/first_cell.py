"""Runs the notebooks' install cell where capsjax is not installed: without a wheel, then with."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

NOTEBOOK = Path(__file__).parents[1] / "colabs/1_capsule_network.ipynb"
BEFORE = "import google.protobuf, matplotlib.pyplot, numpy, pandas  # as Colab's kernel has"
# In the same kernel, with no restart. Files go through TFDS, as every real dataset's do.
AFTER = """
from capsjax.config import load_config
from capsjax.data import Simulation, write_db5
from capsjax.studies import run_study

write_db5("files", Simulation(1, gestures=52, channels=16, rate=200.0, hold_ms=500))
fields = {"data.path": "files", "models": "covcaps", "train.steps": "5"}
assert len(run_study(load_config("compare:data=db5", fields), "run")) == 1
assert "tensorflow" not in sys.modules, "TensorFlow was loaded"
"""


def run_in(folder: str) -> None:
    install = nbformat.read(NOTEBOOK, as_version=4).cells[1].source
    cells = [nbformat.v4.new_code_cell(source) for source in (BEFORE, install, AFTER)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()


def installed() -> set[str]:
    freeze = [sys.executable, "-m", "pip", "freeze"]
    return set(subprocess.check_output(freeze, text=True).splitlines())


with tempfile.TemporaryDirectory() as content:
    before = installed()
    try:
        run_in(content)
    except CellExecutionError as error:
        assert "upload its wheel" in error.evalue, error
    else:
        sys.exit("The cell found capsjax on a blank runtime.")
    shutil.copy(sys.argv[1], content)
    run_in(content)
    replaced = {line.partition("==")[0] for line in before - installed()}
    assert replaced <= {"tensorflow-metadata"}, f"The cell replaced {replaced}."
    print("The first cell added", ", ".join(sorted(installed() - before)))
