"""The classifiers that people use today, with careful encoding, and one way to score them all."""

import time
import warnings
from functools import partial

import numpy as np
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from esmopt import metrics

PEERS = ("tuned SVC", "random forest", "LightGBM", "CatBoost")


def careful_encoding():
    """Medians with indicators, standardised numbers, and unscaled one-hot text."""
    numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
    words = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (words, make_column_selector(dtype_exclude="number")),
    )


def fit_peer(name, X, y):
    if name == "tuned SVC":
        grid = {"C": [0.3, 3, 30, 300], "gamma": np.array([0.03, 0.1, 0.5, 2]) / X.var(0).sum()}
        folds = StratifiedKFold(3, shuffle=True, random_state=0)
        search = GridSearchCV(SVC(), grid, cv=folds, refit=False)
        return SVC(probability=True, random_state=0, **search.fit(X, y).best_params_).fit(X, y)
    if name == "random forest":
        return RandomForestClassifier(300, random_state=0).fit(X, y)
    if name == "LightGBM":
        from lightgbm import LGBMClassifier

        return LGBMClassifier(n_jobs=1, verbose=-1, random_state=0).fit(X, y)
    from catboost import CatBoostClassifier

    return CatBoostClassifier(thread_count=1, verbose=0, allow_writing_files=False).fit(X, y)


@threadpool_limits.wrap(1)
def score(fit, X, y, Z, labels):
    """Return the error, the AURC and the fit's processor seconds on one core."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit(X, y)
        seconds, answers = time.process_time() - began, np.ravel(model.predict(Z))
        area = metrics.aurc(labels, answers, metrics.confidence_of(model, Z))
    return {"error": np.mean(answers != labels), "aurc": area, "seconds": seconds}


def score_peer(name, X, y, Z, labels):
    """Score a peer. Its encoding is not timed."""
    encode = careful_encoding().fit(X).transform
    return score(partial(fit_peer, name), encode(X), y, encode(Z), labels)
