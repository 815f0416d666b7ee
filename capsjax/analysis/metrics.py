"""Scores over windows."""

import numpy as np
from jaxtyping import Float, Int

UNDECIDED = -1
SCORES = ("accuracy", "balanced_accuracy", "macro_f1")
OTHER_SCORES = ("r2", "correlation", "rmse", "jitter")  # of regression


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


def regression_row(
    estimates: Float[np.ndarray, "windows outputs"], truth: Float[np.ndarray, "windows outputs"]
) -> dict[str, float]:
    """Scores consecutive windows, without the values whose truth is NaN. See docs/regression.md."""

    def centred(values: np.ndarray, known: np.ndarray) -> np.ndarray:
        values = np.where(known, values.astype(np.float64), 0)
        return known * (values - values.sum(axis=0) / np.maximum(known.sum(axis=0), 1))

    known = ~np.isnan(truth)
    errors = np.where(known, estimates.astype(np.float64) - truth, 0) ** 2
    ours, true = centred(estimates, known), centred(truth, known)
    steps = [centred(np.diff(x, axis=0), known[1:] & known[:-1]) for x in (estimates, truth)]
    norms, varies = np.linalg.norm([ours, true], axis=1).prod(axis=0), true.any(axis=0)
    with np.errstate(all="ignore"):  # what cannot be measured is NaN
        correlations = (ours * true).sum(axis=0) / np.maximum(norms, 1e-300)
        return {
            "r2": float(1 - errors.sum() / ((true**2).sum() or np.nan)),
            "correlation": float(correlations[varies].sum() / varies.sum()),
            "rmse": float(np.sqrt(errors.sum() / known.sum())),
            "jitter": float(np.linalg.norm(steps[0]) / (np.linalg.norm(steps[1]) or np.nan)),
            "windows": int(known.any(axis=1).sum()),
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
