"""Studies by name, and what running any of them involves."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from ml_collections import ConfigDict

from capsjax.analysis.comparison import comparison_summary
from capsjax.analysis.transfer import transfer_summary
from capsjax.errors import look_up
from capsjax.studies import compare, top5
from capsjax.studies.announce import warn_of_size
from capsjax.studies.workdir import Workdir, open_workdir


class Study(NamedTuple):
    run: Callable[[ConfigDict, Workdir], pd.DataFrame]
    summarise: Callable[[pd.DataFrame], str]


STUDIES = {
    "top5": Study(top5.run, transfer_summary),
    "compare": Study(compare.run, comparison_summary),
}


def run_study(config: ConfigDict, workdir: str | os.PathLike[str]) -> pd.DataFrame:
    """Runs or resumes the config's study, and returns the rows that it wrote to `results.csv`."""
    study = look_up("study", config.study, STUDIES)
    with open_workdir(Path(workdir), config) as folder:
        warn_of_size(config)
        results = study.run(config, folder)
        folder.write_table("results.csv", results)
    return results


def summarise(config: ConfigDict, results: pd.DataFrame) -> str:
    """The study's results as a table for a terminal."""
    data = config.data.name
    if "simulated" in results:
        data = "simulated data, which is no evidence of accuracy"
    what = config.model.name if "model" in config else f"protocol={config.protocol}"
    title = f"Mean test accuracy in percent: {what}, size={config.size}, on {data}"
    return f"{title}\n\n{look_up('study', config.study, STUDIES).summarise(results)}"
