"""Baselines that scikit-learn fits to a named feature set. It is imported late, being slow."""

import abc
import dataclasses
from typing import Any

from capsjax.errors import InputError, look_up
from capsjax.models.base import FeatureStage, Model
from capsjax.models.featured import named_feature_stage
from capsjax.signal import FEATURES


@dataclasses.dataclass(frozen=True)
class Estimator(Model, abc.ABC):
    """The base of the scikit-learn baselines, whose fields are their settings.

    A run keeps only their decisions, since scikit-learn can save a model only as a pickle.

    Attributes:
        most_windows: Above 0, it is fitted to at most so many windows, evenly spread.
    """

    classes: int
    rate: float = 1000.0
    features: str = "ls4"
    most_windows: int = 0

    def __post_init__(self) -> None:
        look_up("feature set", self.features, FEATURES)

    @property
    def feature_stage(self) -> FeatureStage:
        return named_feature_stage(self.features, self.rate)

    @property
    def regresses(self) -> bool:
        return type(self).regressor is not Estimator.regressor

    def regressor(self, seed: int) -> Any:
        """An unfitted scikit-learn regressor of several targets, if it has one."""
        raise NotImplementedError

    @abc.abstractmethod
    def pipeline(self, seed: int, size: int) -> Any:
        """An unfitted scikit-learn classifier of `size` features."""


@dataclasses.dataclass(frozen=True)
class SVM(Estimator):
    """An SVM with a Gaussian kernel on standardised features, by default as in Sun et al., 2021.

    Attributes:
        variance: The share of the features' variance that PCA keeps; 1 for no PCA.
        penalty: The SVM's C.
        sharpness: The kernel's gamma, times the number of features; 0 leaves it to scikit-learn.
    """

    features: str = "moments"
    variance: float = 0.95
    penalty: float = 1.0
    sharpness: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 < self.variance <= 1 and self.penalty > 0 and self.sharpness >= 0):
            raise InputError("The SVM needs a variance between 0 and 1, and a penalty above 0.")

    def pipeline(self, seed: int, size: int) -> Any:
        from sklearn import decomposition, pipeline, preprocessing, svm

        reduced = self.variance < 1
        return pipeline.make_pipeline(
            preprocessing.StandardScaler(),
            decomposition.PCA(self.variance, svd_solver="full") if reduced else "passthrough",
            svm.SVC(C=self.penalty, gamma=self.sharpness / size or "scale"),
        )


@dataclasses.dataclass(frozen=True)
class Forest(Estimator):
    """A random forest, each of whose splits looks at a `feature_share` of the features."""

    trees: int = 300
    feature_share: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trees < 1 or not 0 < self.feature_share <= 1:
            raise InputError("A forest needs a tree or more, and a feature_share from 0 to 1.")

    def pipeline(self, seed: int, size: int) -> Any:
        from sklearn.ensemble import RandomForestClassifier

        share = float(self.feature_share)
        return RandomForestClassifier(self.trees, max_features=share, random_state=seed, n_jobs=-1)

    def regressor(self, seed: int) -> Any:
        from sklearn.ensemble import RandomForestRegressor

        share = float(self.feature_share)
        return RandomForestRegressor(self.trees, max_features=share, random_state=seed, n_jobs=-1)


@dataclasses.dataclass(frozen=True)
class Ridge(Estimator):
    """Least squares on standardised features, with a `penalty` on the weights."""

    penalty: float = 1.0

    def pipeline(self, seed: int, size: int) -> Any:
        return self._standardised("RidgeClassifier")

    def regressor(self, seed: int) -> Any:
        return self._standardised("Ridge")

    def _standardised(self, name: str) -> Any:
        from sklearn import linear_model, pipeline, preprocessing

        linear = getattr(linear_model, name)(self.penalty)
        return pipeline.make_pipeline(preprocessing.StandardScaler(), linear)


@dataclasses.dataclass(frozen=True)
class LDA(Estimator):
    """Linear discriminant analysis without shrinkage, the field's usual baseline."""

    def pipeline(self, seed: int, size: int) -> Any:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        return LinearDiscriminantAnalysis()
