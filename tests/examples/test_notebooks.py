"""Each notebook from top to bottom: as it is stored, and switched to real recordings."""

import zipfile

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

NOTEBOOKS = sorted(ROOT.glob("colabs/*.ipynb"))


def execute(path, folder, **parameters):
    notebook = nbformat.read(path, as_version=4)
    (switch,) = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())]
    switch.source += "".join(f"\n{name} = {value!r}" for name, value in parameters.items())
    notebook.cells.append(nbformat.v4.new_code_cell('assert "tensorflow" not in sys.modules'))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    return "".join(output.text for output in outputs if output.get("name") == "stdout")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_stored_without_outputs_and_runs_on_data_that_it_calls_simulated(path, tmp_path):
    cells = nbformat.read(path, as_version=4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    assert "simulated data" in execute(path, tmp_path)


def test_all_install_with_the_one_cell_that_ci_tries_on_a_blank_runtime():
    assert len({nbformat.read(path, as_version=4).cells[1].source for path in NOTEBOOKS}) == 1


@pytest.mark.parametrize(
    ("number", "data"), [(1, "db5"), (2, "myo25"), (3, "flexemg"), (5, "myo25"), (6, "db5")]
)
def test_it_switches_to_a_real_dataset(number, data, real_recordings, tmp_path):
    printed = execute(NOTEBOOKS[number - 1], tmp_path, DATA=data, PATH=str(real_recordings))
    assert data in printed and "simulated" not in printed


def test_it_switches_to_ones_own_files(real_recordings, tmp_path):
    with zipfile.ZipFile(real_recordings / "ciil_shift.zip") as archive:
        archive.extractall(tmp_path, [n for n in archive.namelist() if "subject0/training/" in n])
    assert "turned by" in execute(NOTEBOOKS[3], tmp_path, FOLDER=str(tmp_path))
