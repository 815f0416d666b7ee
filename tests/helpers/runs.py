"""Run folders that hold made-up tables, so that nothing is trained, and checks of real ones."""

import itertools

import jax
import numpy as np
import pandas as pd

from capsjax.config import load_config
from capsjax.studies.core.workdir import open_workdir


def make_run(
    folder, config="compare", models=("a", "b"), subjects=range(10), flags=None, **columns
):
    columns = {"model": models, "subject": subjects, **(columns or {"protocol": ["within"]})}
    rows = pd.DataFrame(itertools.product(*columns.values()), columns=list(columns))
    accuracy = np.random.default_rng(len(folder.name)).normal(0.7, 0.05, len(rows))
    with open_workdir(folder, load_config(config, flags)) as workdir:
        workdir.claim({})
        results = rows.assign(accuracy=accuracy, balanced_accuracy=accuracy, windows=9)
        workdir.write_table("results.csv", results)
    return results


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_decides_as_the_run_did(trained):
    windows, labels = trained.test_windows()
    scores, _ = jax.jit(trained.model.apply)(trained.variables, windows)
    rows, names = trained.predictions(), np.array(trained.gestures)
    assert list(names[labels]) == list(rows.gesture)
    assert list(names[np.argmax(scores, axis=1)]) == list(rows.decision)
