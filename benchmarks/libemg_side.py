"""LibEMG as a contender. It needs NumPy 1, and so runs in an environment of its own."""

import hashlib
import json
import sys
from pathlib import Path

import numpy as np
from libemg.data_handler import OfflineDataHandler, RegexFilter
from libemg.emg_predictor import EMGClassifier, EMGRegressor
from libemg.feature_extractor import FeatureExtractor
from libemg.utils import get_windows
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

from benchmarks.timing import serve

_GROUPS = {"ls4": "LS4", "hudgins": "HTD", "tdpsd": "TDPSD"}


def features(name: str, path: str) -> None:
    windows = np.ascontiguousarray(np.load(path).swapaxes(1, 2))
    serve(lambda _: FeatureExtractor().extract_feature_group(_GROUPS[name], windows))


def score(folder: str, subjects: str) -> None:
    """LS4 and an LDA for each 3DC participant, on 200 ms windows every 50 ms."""
    accuracies = []
    for subject in subjects.split(","):
        (train, labels), (test, truth) = (
            _read_session(Path(folder, f"Participant{subject}", name)) for name in ("train", "test")
        )
        decided = _fitted(train, labels["classes"]).run(test)[0]
        accuracies.append(np.mean(decided == truth["classes"]))
    print(json.dumps(float(np.mean(accuracies))))


def fit(session: str) -> None:
    """Does as `capsjax fit` on a session of 3DC: holds out each repetition, then fits to all."""
    features, labels = _read_session(Path(session))
    for repetition in np.unique(labels["reps"]):
        held = labels["reps"] == repetition
        classifier = _fitted(features[~held], labels["classes"][~held])
        print(np.mean(classifier.run(features[held])[0] == labels["classes"][held]))
    _fitted(features, labels["classes"])


def decode() -> None:
    """Answers each line of JSON from `daily_use.contenders.LibEMG`.

    A request with `labels` fits a model. Any other gets each window's signal, class, confidence and
    velocity, under its `vote` and `reject`.
    """
    models, known = {}, {}
    for request in map(json.loads, sys.stdin):
        window, hop, parts = request["window"], request["hop"], {}
        with np.load(request["signals"]) as signals:
            for number in range(len(signals)):
                signal = signals[f"arr_{number}"].astype(float)
                key = (hashlib.sha256(signal.tobytes()).digest(), window, hop, request["group"])
                if len(signal) < window:
                    continue
                windows = get_windows(signal, window, hop)
                if key not in known:  # cases share recordings, and LS4 is slow
                    known[key] = _features(windows, request["group"])
                parts[number] = windows, known[key]
        decisions = []
        if "labels" in request:
            windows, features = map(np.concatenate, zip(*parts.values(), strict=True))
            labels = np.concatenate(
                [[request["labels"][n]] * len(w) for n, (w, _) in parts.items()]
            )
            models[request["model"]] = _fitted(features, labels)
            models[request["model"]].add_velocity(windows, labels)
        else:
            classifier = models[request["model"]]
            classifier.add_rejection(request.get("reject", 0.0))
            classifier.add_majority_vote(request.get("vote"))
            for number, (windows, features) in parts.items():
                for one, k, confidence in zip(windows, *classifier.run(features), strict=True):
                    velocity = classifier._get_velocity({"emg": one[None]}, k) if k >= 0 else 0
                    decisions.append((number, int(k), float(confidence), float(velocity)))
        print(json.dumps({"decisions": decisions}), flush=True)


def regress(streams: str, window: str, hop: str) -> None:
    """Prints the test R2 of each feature set and regressor, for one subject's two streams.

    Each regressor takes all targets at once. LibEMG's own would fit 22 forests, one for each.
    """
    arrays, size, step, scores = np.load(streams), int(window), int(hop), {}
    targets, truth = (arrays[f"{name}_targets"][size - 1 :: step] for name in ("train", "test"))
    scale = StandardScaler().fit(targets)
    for group in ("HTD", "LS4"):
        train, test = (
            _features(get_windows(arrays[name].astype(float), size, step), group)
            for name in ("train", "test")
        )
        train, test = map(StandardScaler().fit(train).transform, (train, test))
        for name, model in {
            "linear": LinearRegression(),
            "MLP": MLPRegressor(hidden_layer_sizes=126, early_stopping=True, random_state=0),
            "forest": RandomForestRegressor(max_features=1 / 3, random_state=0),
        }.items():
            regressor = EMGRegressor(model)
            regressor.fit({"training_features": train, "training_labels": scale.transform(targets)})
            estimates = scale.inverse_transform(regressor.run(test))
            scores[f"{group}, {name}"] = r2_score(truth, estimates, multioutput="variance_weighted")
    print(json.dumps(scores))


def _read_session(folder: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    filters = [
        RegexFilter("_", ".txt", [str(number) for number in range(11)], "classes"),
        RegexFilter("gesture_", "_", [str(number) for number in range(4)], "reps"),
    ]
    handler = OfflineDataHandler()
    handler.get_data(str(folder / "EMG"), filters)
    windows, labels = handler.parse_windows(200, 50)
    return _features(windows, "LS4"), labels


def _features(windows: np.ndarray, group: str) -> np.ndarray:
    """The features as one array. A dead channel's can be infinite, which the LDA would refuse."""
    with np.errstate(divide="ignore", invalid="ignore"):
        features = FeatureExtractor().extract_feature_group(group, windows)
    return np.nan_to_num(np.hstack(list(features.values())), posinf=0, neginf=0)


def _fitted(features: np.ndarray, labels: np.ndarray) -> EMGClassifier:
    classifier = EMGClassifier("LDA")
    classifier.fit({"training_features": features, "training_labels": labels})
    return classifier


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
