"""train and report: a study, from its config to its tables."""

import logging
from argparse import Namespace
from pathlib import Path

from capsjax.config import load_config, locate
from capsjax.studies import run_study, summarise, write_report

log = logging.getLogger(__name__)


def train(flags: Namespace) -> None:
    config = load_config(flags.config, flags.overrides)
    if flags.print_config:
        print(config.to_json(indent=2))
        return
    workdir = flags.workdir or Path("runs", locate(flags.config)[0].stem)
    results = run_study(config, workdir)
    log.info("Each subject's results are in %s.", workdir / "results.csv")
    if config.report:
        log.info("The report is %s.", workdir / "report.html")
    print(summarise(config, results))


def report(flags: Namespace) -> None:
    print(write_report(flags.runs, flags.out))
