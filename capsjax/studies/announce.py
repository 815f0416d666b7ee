"""What a run says about its model and its cost before it starts to train."""

import logging

import jax
from clu import parameter_overview
from ml_collections import ConfigDict

from capsjax.studies.entrants import Entrant
from capsjax.studies.workdir import Workdir
from capsjax.training import Resources, Windows, cost
from capsjax.training.devices import usable_devices

log = logging.getLogger(__name__)


def warn_of_size(config: ConfigDict) -> None:
    """Comes before any download, which may itself take hours."""
    if _is_paper_size_on_cpu(config):
        log.warning(
            "Paper size is meant for accelerators and JAX sees none, so consider size=cpu; an"
            " estimate of the time follows once the recordings are read."
        )


def announce(workdir: Workdir, entrant: Entrant, example: Windows, steps: int) -> None:
    config, name, recipe = entrant.config, entrant.name, entrant.recipe
    if recipe is None or not (params := entrant.parameters(example)):
        return
    overview = parameter_overview.get_parameter_overview(params, include_stats=False)
    workdir.write_text(f"parameters_{name}.txt", overview + "\n")
    log.info(
        "Training %s (%s parameters) for %s steps in all, on %d %s device(s).",
        name,
        f"{parameter_overview.count_parameters(params):,}",
        f"{steps:,}",
        len(usable_devices(Resources(**config.resources))),
        jax.default_backend(),
    )
    if _is_paper_size_on_cpu(config):
        log.warning(
            "At paper size this will take at least %s on this CPU; add size=cpu to the config's"
            " arguments (--config=FILE:size=cpu) for a narrower and shorter run.",
            _duration(steps * cost.least_step_seconds(recipe, example)),
        )


def _is_paper_size_on_cpu(config: ConfigDict) -> bool:
    return config.size == "paper" and jax.default_backend() == "cpu"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
