"""From a trained member to the figures of its result row."""

import numpy as np

from capsjax.analysis import accuracy_row, decide
from capsjax.training import Outcome


def outcome_row(outcome: Outcome) -> dict[str, float]:
    assert outcome.member.test is not None and outcome.scores is not None
    row = accuracy_row(decide(outcome.scores), np.asarray(outcome.member.test.labels))
    return row | {"accuracy": np.nan, "balanced_accuracy": np.nan} if outcome.diverged else row
