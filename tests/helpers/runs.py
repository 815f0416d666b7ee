"""Run folders that hold made-up tables, so that nothing is trained."""

import itertools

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
