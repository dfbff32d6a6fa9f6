"""scikit-learn estimators. Each takes the options of `mmcore.fit`, or of `mmcore.tune` if CV."""

from mmcore.estimators.tasks import (
    MMClassifier,
    MMClassifierCV,
    MMRegressor,
    MMRegressorCV,
    MMSurvival,
    MMSurvivalCV,
)

__all__ = [
    "MMClassifier",
    "MMClassifierCV",
    "MMRegressor",
    "MMRegressorCV",
    "MMSurvival",
    "MMSurvivalCV",
]
