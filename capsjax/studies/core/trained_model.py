"""One model of a finished run: its job, joined to the checkpoint that the job left."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from capsjax.analysis.metrics import decide
from capsjax.errors import InputError
from capsjax.models.base import Classifier
from capsjax.studies.core.jobs import Job
from capsjax.studies.core.scores import decision_titles
from capsjax.training import encoding
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.step import Variables


class TrainedModel:
    """A model of a finished run, as `load_run(folder).models` gives it.

    Attributes:
        name: Its key in `models`.
        columns: The study's and the sweep's columns in its rows of the results.
        reads: What it was given: "rectified windows", "signed windows" or "features of signed
            windows".
        gestures: The name of each label, from label 0. Any that come after the model's outputs
            were tested and never trained on.
    """

    def __init__(self, name: str, job: Job, checkpoint: Path, swept: Mapping[str, Any]) -> None:
        self.name, self._job, self._checkpoint = name, job, checkpoint
        self.columns = {"model": job.model.name, **job.columns, **swept}
        self.reads = job.model.reads
        self.gestures = job.model.windowing.titles(job.test)

    def __repr__(self) -> str:
        return f"TrainedModel({self.name!r})"

    @property
    def model(self) -> Classifier:
        """The Flax module. `model.apply(variables, windows)` gives its scores and its insides."""
        model = self._network()
        return model.clone(encoded=True) if self._job.model.windowing.whole else model

    @property
    def variables(self) -> Variables:
        """The Flax variables with which it was scored."""
        self._network()
        return self._final.get("variables", {})

    @property
    def diverged(self) -> bool:
        """Whether its loss turned NaN, so that it has no result."""
        return bool(self._final["diverged"])

    def test_windows(
        self,
    ) -> tuple[Float[np.ndarray, "windows time channels"], Int[np.ndarray, "windows"]]:
        """Cuts its test windows, preprocessed exactly as the run scored them.

        Returns:
            The windows, `(windows, time, channels)`, and their labels, `(windows,)`. Whole
            movements differ in length, so each is given as its features, `(windows, 1, features)`,
            which `model` then reads. For regression and events, targets stand for the labels.
        """
        self._require_test_set()
        test, spec = self._job.windows()["test"], self._job.model
        labels, window = np.asarray(test.labels), spec.windowing.window
        if not spec.windowing.whole:
            truth = labels if test.targets is None else test.targets
            return encoding.cut(test, np.arange(len(labels)), window)[0], truth
        features = encoding.map_windows(
            encoding.extractor(self._network(), self.variables), window, test
        )
        return features.reshape(len(labels), 1, -1), labels

    def predictions(self) -> pd.DataFrame:
        """Lists the decisions and scores that the run stored. No model is applied.

        Returns:
            A row for each of `test_windows()`, in that order, with the columns of
            `FinishedRun.predictions`. A model that diverged decides "(none)". Regression and
            events have only the scores, and their time counts from the start of the stream.
        """
        self._require_test_set()
        test, windowing = self._job.test, self._job.model.windowing
        owners = np.repeat(np.arange(len(test)), windowing.counts(test))

        def by_window(records: list[dict[str, Any]]) -> pd.DataFrame:
            return pd.DataFrame(records).iloc[owners].reset_index(drop=True)

        labels = ("subject", "session", "repetition")
        table = by_window(
            [{"model": self.columns["model"], **{n: getattr(s, n) for n in labels}} for s in test]
        )
        titles, scores = decision_titles(self.gestures), self._final["scores"]
        table["time_s"] = windowing.ends(test) / windowing.rate
        if not windowing.task.needs_targets:
            gestures = windowing.gestures(test)
            table["gesture"] = titles[[gestures.index(s.gesture) for s in test]][owners]
            table["decision"] = titles[-1] if self.diverged else titles[decide(scores)]
        others = by_window([{**s.conditions, **self.columns} for s in test])
        # A gesture that was tested and never trained on has no score.
        for gesture, column in zip(self.gestures, np.transpose(scores), strict=False):
            others[f"score_{gesture}"] = others.get(f"score_{gesture}", column)
        return table.join(others[[name for name in others if name not in table]])

    def _network(self) -> Classifier:
        if not (recipe := self._job.model.recipe):
            raise InputError(
                f"{self.name} is a scikit-learn baseline, of which a run keeps only the"
                " decisions; use its predictions()."
            )
        return recipe.model

    def _require_test_set(self) -> None:
        if not self._job.test:
            raise InputError(f"{self.name} was only trained, so it has no test windows.")

    @functools.cached_property
    def _final(self) -> dict[str, Any]:
        if not (arrays := Checkpoints(self._checkpoint.parent).load_final(self._checkpoint.name)):
            raise InputError(
                f"The checkpoint {self._checkpoint} is missing; restore it, or repeat the run's"
                " command to train that model again."
            )
        return arrays
