"""Accuracy over windows."""

import numpy as np
from jaxtyping import Float, Int

UNDECIDED = -1
SCORES = ("accuracy", "balanced_accuracy", "macro_f1")


def decide(scores: Float[np.ndarray, "windows classes"]) -> Int[np.ndarray, "windows"]:
    """The best class of each window. One with NaN scores is wrong, whatever its label."""
    return np.where(np.isfinite(scores).all(axis=-1), scores.argmax(axis=-1), UNDECIDED)


def accuracy_row(
    decisions: Int[np.ndarray, "windows"], labels: Int[np.ndarray, "windows"]
) -> dict[str, float]:
    """Balanced accuracy and macro F1 are means over the classes that occur in `labels`."""
    right, classes = decisions == labels, np.unique(labels)
    hits = np.array([right[labels == label].sum() for label in classes])
    true, decided = ((values[:, None] == classes).sum(axis=0) for values in (labels, decisions))
    return {
        "accuracy": float(right.mean()),
        "balanced_accuracy": float(np.mean(hits / true)),
        "windows": len(labels),
        "macro_f1": float(np.mean(2 * hits / (true + decided))),
    }


def specificity(decisions: Int[np.ndarray, "windows"], labels: Int[np.ndarray, "windows"]) -> float:
    """Of the windows that are not a class, the share not taken for it; the mean over classes."""
    classes = np.unique(labels)
    if len(classes) < 2:
        return np.nan
    return float(np.mean([(decisions[labels != label] != label).mean() for label in classes]))


def epochs_to_converge(accuracies: Float[np.ndarray, "epochs"], final: float) -> float:
    """The first epoch, from 1, that reaches 95% of the `final` accuracy."""
    reached = np.flatnonzero(accuracies >= 0.95 * final)
    return float(reached[0] + 1) if len(reached) else np.nan
