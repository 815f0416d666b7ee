"""train: a study, from its config to its table."""

import logging
from argparse import Namespace
from pathlib import Path

from capsjax.config import load_config, locate
from capsjax.studies import run_study, summarise

log = logging.getLogger(__name__)


def train(flags: Namespace) -> None:
    config = load_config(flags.config, flags.overrides)
    if flags.print_config:
        print(config.to_json(indent=2))
        return
    workdir = flags.workdir or Path("runs", locate(flags.config)[0].stem)
    results = run_study(config, workdir)
    log.info("Each subject's results are in %s.", workdir / "results.csv")
    print(summarise(config, results))
