"""The scorers inside scikit-learn's wrappers."""

import numpy as np
import pytest
import sklearn
from reference import clouds
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from esmopt import ESMClassifier, metrics
from esmopt.errors import InputError


def test_scorers_take_weights_with_and_without_routing():
    (X, y), weights = clouds(40, distance=1), np.arange(40.0)
    model, split = ESMClassifier(cv=2), [(np.arange(20), np.arange(20, 40))]
    answers = model.fit(X[:20], y[:20]).predict_or_reject(X[20:])
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = metrics.make_scorer("ar").set_score_request(sample_weight=True)
        unweighted = sklearn.clone(model).set_fit_request(sample_weight=False)
        found = cross_validate(
            unweighted, X, y, scoring=scorer, cv=split, params={"sample_weight": weights}
        )
    expected = metrics.rejection_scores(y[20:], answers, sample_weight=weights[20:]).AR
    assert (
        found["test_score"][0]
        == pytest.approx(expected)
        != metrics.rejection_scores(y[20:], answers).AR
    )
    scorers = {name: metrics.make_scorer(name) for name in ("ar", "r")}
    search = GridSearchCV(model, {}, scoring=scorers, refit=False, cv=split, error_score="raise")
    assert np.isfinite(search.fit(X, y, sample_weight=weights).cv_results_["mean_test_r"]).all()


def test_a_wrapper_never_reads_as_nothing_rejected():
    X, y = clouds(40, distance=1)
    pipeline = make_pipeline(StandardScaler(), ESMClassifier(cv=2)).fit(X, y)
    scorer = metrics.make_scorer("r")
    assert scorer(FrozenEstimator(pipeline), X, y) == scorer(pipeline, X, y) < 0
    with pytest.raises(InputError, match="does not pass its rejections on"):
        scorer(OneVsRestClassifier(pipeline).fit(X, y), X, y)
