"""The transfer study with baselines, ablations and accelerometers, on DB2-format files."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from capsjax.config import load_config
from capsjax.data import Simulation, write_db2
from capsjax.studies import run_study, summarise


def add_accelerometers(path):
    """Gravity on three axes, one of which climbs by 1 a second during a gesture."""
    variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("_")}
    moving, rows = variables["restimulus"][:, 0] > 0, np.arange(len(variables["emg"]))
    since = rows - np.maximum.accumulate(np.where(moving, 0, rows))
    scipy.io.savemat(path, variables | {"acc": 9.8 + np.outer(since / 2000, [1, 0, 0])})


@pytest.mark.slow
def test_baselines_meet_the_same_targets_and_the_run_reports(tmp_path):
    simulation = Simulation(subjects=2, gestures=3, hold_ms=200, rest_ms=10)
    for path in write_db2(tmp_path / "data", simulation):
        add_accelerometers(path)
    flags = {
        "data.path": str(tmp_path / "data"),
        "model.filters": "2,2",
        "model.routing_rounds": "1",
        "preprocess.transient_ms": "100",
        "preprocess.window_ms": "40",
        "segmentation.percents": "50,100",
        "train.steps": "10",
        "train.settle_batches": "0",
        "baselines": "mlp",
        "ablations": "lda_td",
        "references": "lda_td",
        "sweep.seed": "0,1",
        "export": "true",
    }
    config, folder = load_config("db2_transient:size=cpu", flags), tmp_path / "run"
    results = run_study(config, folder)

    cells = results.query("role == 'target'").groupby("model")[["seed", "subject", "percent"]]
    cells = {model: sorted(map(tuple, rows.values)) for model, rows in cells}
    assert cells["mlp"] == cells["dilated_eff_caps"] == cells["dilated_eff_caps_transfer"]
    assert len(cells["mlp"]) == 8
    assert cells["lda_td"] == [cell for cell in cells["mlp"] if cell[2] == 100]
    assert "mlp" in summarise(config, results)
    exported = {path.parent.parent.name for path in folder.glob("decoders/*/*/decoder.json")}
    assert exported == set(cells)

    # A reference meets the baselines' targets and shares, and scores as it does as an ablation.
    reference = pd.read_csv(folder / "reference.csv")
    assert sorted(map(tuple, reference[["seed", "subject", "percent"]].values)) == cells["mlp"]
    both = reference.merge(results, on=["model", "seed", "subject", "segmentation", "percent"])
    assert len(both) == 4 and list(both.accuracy_x) == pytest.approx(list(both.accuracy_y))

    motion = pd.read_csv(folder / "motion.csv").query("time_ms == 150")
    assert len(motion) == 3 * 6 and set(motion.gesture) == {"B1", "B2", "B3"}
    climb = (np.arange(200, 300) - 49.5) / 2000
    np.testing.assert_allclose(motion.rms, np.sqrt(np.mean(climb**2) / 3), rtol=1e-3)

    files = folder / "report_files"
    table = pd.read_csv(files / "repetition.csv").set_index("Model")
    rows = results.query("model == 'mlp' and segmentation == 'repetition' and percent == 50")
    assert table["50%"]["mlp"] == pytest.approx(100 * rows.accuracy.mean())
    rows = reference.query("segmentation == 'repetition' and percent == 50")
    assert table["50%"]["lda_td (our reference)"] == pytest.approx(100 * rows.accuracy.mean())
    assert list(pd.read_csv(files / "tests_transfer.csv").Comparison) == [
        *("50%, repetition", "50%, temporal", "100%")
    ]
    drawn = {path.stem for path in files.glob("*.pdf")}
    assert {"accelerometers", "confusion_mlp", "learning_curves_1", "onset_1", "temporal"} <= drawn
