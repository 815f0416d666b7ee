"""Baselines that scikit-learn fits to features of each window."""

import abc
import dataclasses
from typing import Any

from jaxtyping import Array, Float

from capsjax.errors import InputError
from capsjax.signal import moments


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """A run keeps only its decisions, since scikit-learn can save a model only as a pickle."""

    classes: int
    rate: float = 1000.0

    @abc.abstractmethod
    def features(
        self, windows: Float[Array, "batch time channels"]
    ) -> Float[Array, "batch features"]: ...

    @abc.abstractmethod
    def pipeline(self, seed: int) -> Any:
        """An unfitted scikit-learn classifier of those features."""


@dataclasses.dataclass(frozen=True)
class MomentSVM(Estimator):
    """The SVM of Sun et al., 2021: 16 moments per channel, standardised, reduced by PCA.

    Attributes:
        variance: The share of the features' variance that PCA keeps.
        penalty: The SVM's C. Its kernel is Gaussian.
    """

    variance: float = 0.95
    penalty: float = 1.0

    def __post_init__(self) -> None:
        if not (0 < self.variance < 1 and self.penalty > 0):
            raise InputError("The SVM needs a variance between 0 and 1, and a penalty above 0.")

    def features(
        self, windows: Float[Array, "batch time channels"]
    ) -> Float[Array, "batch features"]:
        return moments(windows, float(self.rate)).reshape(len(windows), -1)

    def pipeline(self, seed: int) -> Any:
        from sklearn import decomposition, pipeline, preprocessing, svm  # slow to import

        return pipeline.make_pipeline(
            preprocessing.StandardScaler(),
            decomposition.PCA(self.variance, svd_solver="full"),
            svm.SVC(C=self.penalty, random_state=seed),
        )
