"""What the learned map makes of levels, clocks and useless columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import permutation_importance
from sklearn.metrics import roc_auc_score

from esmopt import ESMClassifier, load, save


def frame(n, seed=0, columns="ab"):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, len(columns))), columns=list(columns)), rng


def held_out_score(X, y, n, **params):
    return ESMClassifier(**params).fit(X[:n], y[:n]).score(X[n:], y[n:])


def test_importances_rank_columns_as_permutation_does():
    X, rng = frame(1400, columns="abc")
    X["flag"], X["town"] = rng.choice(["f", "m"], 1400), rng.choice(list("pqrstu"), 1400)
    y = 3 * (X["flag"] == "f") + X["a"] + X["town"].isin(["p", "q"]) + rng.normal(size=1400) / 4 > 2
    model = ESMClassifier().fit(X[:700], y[:700])
    shuffled = permutation_importance(
        model, X[700:], y[700:], scoring="neg_brier_score", random_state=0
    ).importances_mean
    assert_allclose(model.feature_importances_, shuffled / shuffled.sum(), atol=0.07)


def test_every_level_is_kept(tmp_path):
    X, rng = frame(2000)
    shops = rng.integers(200, size=2000)
    X["shop"], y = [f"s{shop}" for shop in shops], (rng.random(200) < 0.5)[shops]
    model = ESMClassifier(cv=3).fit(X[:1500], y[:1500])
    assert model.score(X[1500:], y[1500:]) > 0.95
    save(model, tmp_path / "m")
    pd.testing.assert_frame_equal(load(tmp_path / "m").predict_frame(X), model.predict_frame(X))


@pytest.mark.parametrize("n_levels", [100, 10**9])
def test_random_levels_gain_nothing(n_levels):
    X, rng = frame(1600)
    X["code"], y = [f"c{k}" for k in rng.integers(n_levels, size=1600)], rng.random(1600) < 0.5
    model = ESMClassifier(columns={"code": "category"}).fit(X[:600], y[:600])
    assert model.predict_proba(X[600:]).max(axis=1).mean() < 0.57
    assert abs(roc_auc_score(y[600:], model.decision_function(X[600:])) - 0.5) < 0.06


@pytest.mark.slow
def test_max_error_holds_with_many_levels():
    errors = []
    for seed in range(8):
        X, rng = frame(3700, seed)
        shops = rng.integers(150, size=3700)
        X["shop"] = [f"s{shop}" for shop in shops]
        y = 2 * X["a"] + rng.normal(size=150)[shops] + rng.logistic(size=3700) > 0
        answers = ESMClassifier(max_error=0.2, cv=3).fit(X[:700], y[:700]).predict_frame(X[700:])
        errors.append(np.mean((answers["prediction"] != y[700:])[~answers["rejected"]]))
    assert np.sum(np.array(errors) > 0.2) <= 2
    assert np.sum(np.isfinite(errors)) >= 6


def test_clocks_hours_and_weekdays_are_read():
    X, rng = frame(900)
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(500_000, size=900), "min")
    is_open = (stamps.hour >= 9) & (stamps.hour < 17)
    for form in ("%H:%M", "%I:%M:%S %p"):
        assert held_out_score(X.assign(at=stamps.strftime(form)), is_open, 500) > 0.95
    assert held_out_score(X.assign(at=stamps), is_open & (stamps.day_of_week < 5), 600) > 0.95


@pytest.mark.slow
def test_skewed_and_useless_columns_do_no_harm():
    X = np.random.default_rng(0).normal(size=(1500, 300))
    assert held_out_score(np.exp(3 * X[:, :4]), (X[:, 0] > 0) ^ (X[:, 1] > 0), 800) > 0.97
    assert held_out_score(X, (X[:, 5] > 0) & (X[:, 50] > 0) | (X[:, 99] > 1), 500) > 0.95
