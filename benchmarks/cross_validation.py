"""`cross_val_score` of a `WindowClassifier` on 3DC's windows, against `fit`'s held-out accuracy.

python -m benchmarks.cross_validation DIR [SUBJECT ...]
"""

import argparse

import numpy as np
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

from benchmarks.timing import print_row
from capsjax import decoder as api
from capsjax.data import DATASETS, Selection, open_recordings
from capsjax.signal.sliding import window_views


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("subjects", type=int, nargs="*")
    flags = parser.parse_args()
    recordings = open_recordings(Selection("3dc", flags.path, tuple(flags.subjects)))
    print_row("Participant", "`cross_val_score`", "`fit`", heading=True)
    for subject in recordings.subjects:
        train, _ = DATASETS["3dc"].split(recordings.read(subject))
        rows = [
            (w.T, s.gesture, s.repetition) for s in train for w in window_views([s.signal], 200, 50)
        ]
        windows, gestures, repetitions = map(np.array, zip(*rows, strict=True))
        scores = cross_val_score(
            api.WindowClassifier(1000),
            windows,
            gestures,
            groups=repetitions,
            cv=LeaveOneGroupOut(),
            scoring="balanced_accuracy",
        )
        held_out = api.fit([s.signal for s in train], [s.gesture for s in train], 1000).held_out
        assert held_out
        ours = np.mean(list(held_out.accuracy.values()))
        print_row(subject, f"{100 * scores.mean():.1f}", f"{100 * ours:.1f}")


if __name__ == "__main__":
    main()
