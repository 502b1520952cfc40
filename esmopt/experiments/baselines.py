"""The baseline classifiers that ESM is compared with, each tuned on its training rows."""

from typing import Any

import numpy as np
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from esmopt._typing import Floats, Labels
from esmopt.experiments.evaluation import folds_for


def tuned_svc(X: Floats, y: Labels, n_folds: int = 5) -> Any:
    """Fit an RBF SVC on standardised columns, with C and γ chosen for accuracy."""
    gammas = np.array([0.01, 0.03, 0.1, 0.3, 1, 3]) / X.shape[1]
    grid = {"svc__C": [0.1, 1, 10, 100, 1000], "svc__gamma": gammas}
    model = make_pipeline(StandardScaler(), SVC())
    return GridSearchCV(model, grid, cv=folds_for(y, n_folds)).fit(X, y)


def calibrated_svc(X: Floats, y: Labels, n_folds: int = 5) -> Any:
    """Fit :func:`tuned_svc` with Platt scaling on cross-fitted scores."""
    search = tuned_svc(X, y, n_folds)
    model = CalibratedClassifierCV(search.best_estimator_, cv=folds_for(y, n_folds), ensemble=False)
    model.best_params_ = search.best_params_
    return model.fit(X, y)


def logistic_regression(X: Floats, y: Labels, n_folds: int = 5) -> Any:
    """Fit a logistic regression on standardised columns, with C chosen for log loss."""
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000))
    grid = {"logisticregression__C": np.logspace(-3, 3, 7)}
    return GridSearchCV(model, grid, scoring="neg_log_loss", cv=folds_for(y, n_folds)).fit(X, y)


def gradient_boosting(X: Floats, y: Labels, n_folds: int = 5) -> Any:
    """Fit boosted trees, with their depth and number chosen for log loss."""
    leaf = min(20, len(y) // 10 + 1)
    model = HistGradientBoostingClassifier(min_samples_leaf=leaf, random_state=0)
    grid = {"max_depth": [1, 3], "max_iter": [30, 100]}
    return GridSearchCV(model, grid, scoring="neg_log_loss", cv=folds_for(y, n_folds)).fit(X, y)
