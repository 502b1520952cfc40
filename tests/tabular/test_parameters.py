"""The classifier's weights, labels and nested parameters."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds

from esmopt import ESMClassifier, ESMClassifierCV
from esmopt.errors import ColumnWarning


def frame(n, seed=0, columns="ab"):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, len(columns))), columns=list(columns)), rng


@pytest.mark.parametrize("params", [{}, {"kernel": "rbf"}, {"max_error": 0.3}], ids=str)
def test_a_row_of_weight_zero_changes_nothing(params):
    X, rng = frame(200)
    X["town"], y = rng.choice(list("pqr"), 200), X["a"] > 0
    X.loc[::9, "a"], is_kept = np.nan, np.arange(200) % 4 > 0
    odd = X.copy()
    odd.loc[~is_kept, ["a", "town"]] = 1e6, "elsewhere"
    plain = ESMClassifier(**params).fit(X[is_kept], y[is_kept])
    weighted = ESMClassifier(**params).fit(odd, y, sample_weight=is_kept)
    pd.testing.assert_frame_equal(weighted.columns_, plain.columns_)
    pd.testing.assert_frame_equal(weighted.predict_frame(X), plain.predict_frame(X))


def test_the_search_keeps_what_is_given_and_shows_its_winner():
    X, y = clouds(80)
    search = ESMClassifierCV(gamma=2.0, cv=3).fit(X, y)
    results, best = search.cv_results_, search.best_estimator_
    assert results["params"] == [{"metric_power": 1.0}, {"metric_power": 1.6}]
    assert results["params"][search.best_index_] == search.best_params_
    assert all(0 < spread < 1 for spread in results["std_test_score"])
    assert (type(best), best.gamma) == (ESMClassifier, 2.0)
    assert_array_equal(best.predict_proba(X), search.predict_proba(X))
    assert_allclose(best.fit(X, y).predict_proba(X), search.predict_proba(X))


def test_setting_one_field_of_the_solver_keeps_the_others():
    plain, changed = ESMClassifier(), ESMClassifier().set_params(solver__tol=1e-3)
    assert changed.solver.tol == 1e-3
    assert changed.solver.max_iter == plain._settings(0, 0).variant.solver.max_iter


def test_a_polars_frame_of_one_column_is_a_label():
    X, y = clouds(40)
    model = ESMClassifier().fit(X, pl.DataFrame({"y": np.array(["no", "yes"])[y]}))
    assert model.classes_.tolist() == ["no", "yes"]


def test_labels_that_look_the_same_stay_apart_with_a_warning():
    X = np.random.default_rng(0).normal(size=(30, 2))
    with pytest.warns(ColumnWarning, match="'a b' and 'a b '"):
        model = ESMClassifier(cv=2).fit(X, ["a b", "a b ", "c"] * 10)
    assert model.classes_.tolist() == ["a b", "a b ", "c"]
