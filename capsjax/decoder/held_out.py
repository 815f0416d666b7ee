"""How a decoder does on repetitions that it was not trained on."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from capsjax.data.segment import Label

_CONFUSIONS_SHOWN = 3


@dataclasses.dataclass(frozen=True)
class HeldOut:
    """`confusions` has the gesture, what it was taken for, and the share of its windows."""

    accuracy: Mapping[str, float]  # by repetition
    confusions: tuple[tuple[Label, Label, float], ...]

    def __str__(self) -> str:
        rows = {**self.accuracy, "mean": np.mean(list(self.accuracy.values()))}
        width = max(map(len, rows))
        lines = ["Accuracy by held-out repetition:"]
        lines += [f"  {name:<{width}}  {accuracy:6.1%}" for name, accuracy in rows.items()]
        lines.append("Most confused gestures:" + ("" if self.confusions else " none"))
        lines += [
            f"  {gesture} taken for {other} in {share:.1%} of its windows"
            for gesture, other, share in self.confusions[:_CONFUSIONS_SHOWN]
        ]
        return "\n".join(lines)


def held_out_report(
    names: Sequence[str],
    scores: Sequence[np.ndarray],
    labels: Sequence[np.ndarray],
    gestures: Sequence[Label],
) -> HeldOut:
    decisions = [own.argmax(axis=1) for own in scores]
    accuracy = [float(np.mean(a == b)) for a, b in zip(decisions, labels, strict=True)]
    truth = np.concatenate(labels)
    pairs = collections.Counter(zip(truth, np.concatenate(decisions), strict=True))
    confusions = [
        (gestures[label], gestures[decision], float(count / np.sum(truth == label)))
        for (label, decision), count in pairs.items()
        if label != decision
    ]
    confusions.sort(key=lambda confusion: -confusion[2])
    return HeldOut(dict(zip(names, accuracy, strict=True)), tuple(confusions))
