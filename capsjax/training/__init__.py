"""The one trainer. It sees arrays and a model, and nothing of files or studies."""

from capsjax.training.cohort import Cohort
from capsjax.training.hardware.devices import Resources
from capsjax.training.members import Member, Outcome
from capsjax.training.optimisers import OPTIMISERS, SCHEDULES
from capsjax.training.recipe import Recipe
from capsjax.training.tasks import Events, Regression
from capsjax.training.windows import Windows

__all__ = [
    "OPTIMISERS",
    "SCHEDULES",
    "Cohort",
    "Events",
    "Member",
    "Outcome",
    "Recipe",
    "Regression",
    "Resources",
    "Windows",
]
