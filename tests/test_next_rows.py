"""The classifier on rows that come later, and on messy tables, and what it says of them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds
from scipy.signal import lfilter
from sklearn.inspection import permutation_importance
from sklearn.metrics import roc_auc_score

from esmopt import ESMClassifier, ESMClassifierCV, load, save
from esmopt.errors import ColumnWarning, RejectionWarning


def frame(n, seed=0, columns="ab"):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, len(columns))), columns=list(columns)), rng


def outliers(model, Z):
    return np.mean(model.reject_reason(Z) == "outlier")


def held_out_score(X, y, n, **params):
    return ESMClassifier(**params).fit(X[:n], y[:n]).score(X[n:], y[n:])


@pytest.mark.parametrize(
    "clock",
    [
        pd.date_range("2020-01-01", periods=900, freq="D"),
        pd.date_range("2020-01-01", periods=900, freq="7h").astype(str),
        5000 + np.arange(900) * 3,
        -np.arange(900) // 10 * 1.5,
    ],
    ids=["dates", "text", "serial", "falling with ties"],
)
def test_later_rows_are_neither_outliers_nor_swung(clock):
    X, _ = frame(900)
    X["when"], y = clock, X["a"] > 0
    model = ESMClassifier().fit(X[:400], y[:400])
    assert outliers(model, X[400:]) < 0.05
    assert model.score(X[400:], y[400:]) > 0.95
    if X["when"].dtype.kind in "if":
        later, last = X[400:].assign(when=X["when"] * 1e6), X[400:].assign(when=X["when"][399])
        assert_array_equal(model.predict_proba(later), model.predict_proba(last))


def test_neighbours_in_time_do_not_set_the_limit():
    rates = []
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(size=(3000, 4))
        X = lfilter([1], [1, -0.98], noise, axis=0)[300:]
        with pytest.warns(RejectionWarning, match="Pass groups"):
            model = ESMClassifier().fit(X[:500], X[:500, 0] > 0)
        rates.append(np.mean(model.novelty(X[500:]) > model._model.outliers.limit))
    assert np.mean(rates) < 0.15


@pytest.mark.parametrize("spread", [1, 3])
def test_the_outlier_rate_holds_for_a_rare_class(spread):
    def sample(n, every, seed):
        X, y = np.random.default_rng(seed).normal(size=(n, 4)), np.arange(n) % every == 0
        return np.where(y[:, None], spread * X + 3, X), y

    models = [ESMClassifier(cv=3).fit(*sample(1500, 50, seed)) for seed in range(3)]
    Z, labels = sample(1000, 2, 99)
    assert np.mean([outliers(model, Z[labels]) for model in models]) < 0.12
    assert np.mean([outliers(model, Z[~labels]) for model in models]) < 0.02
    assert outliers(models[0], Z[:5] + 100) == 1


def test_the_column_at_fault_is_named():
    X, rng = frame(500, columns="abcd")
    X["shop"], y = rng.choice(list("xyz"), 500), X["a"] > 0
    model = ESMClassifier().fit(X[:400], y[:400])
    for name in "abcd":
        Z = X[400:].assign(**{name: X[name] + 30})
        assert set(model.unfamiliar_column(Z)) == {name}
    with pytest.warns(
        ColumnWarning, match=r"100 of 100 rows are outliers.*fault: d \(100%\)"
    ) as seen:
        model.predict_frame(Z)
    assert len(seen) == 1
    with pytest.warns(ColumnWarning, match="never saw"):
        assert set(model.unfamiliar_column(X[:20].assign(shop="new"))) == {"shop"}


def test_an_empty_column_that_matters_is_named_and_doubted(recwarn):
    X, _ = frame(700)
    y = X["a"] > 0.6
    model = ESMClassifier().fit(X[:400], y[:400])
    assert model.confidence(X[400:].assign(b=np.nan)).mean() > 0.9
    assert not recwarn
    with pytest.warns(ColumnWarning, match=r"empty here: a \(100%"):
        answers = model.predict_frame(X[400:].assign(a=np.nan))
    assert answers["score"].mean() == pytest.approx(
        np.mean(answers["prediction"] == y[400:]), abs=0.1
    )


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


def test_skewed_and_useless_columns_do_no_harm():
    X = np.random.default_rng(0).normal(size=(1500, 300))
    assert held_out_score(np.exp(3 * X[:, :4]), (X[:, 0] > 0) ^ (X[:, 1] > 0), 800) > 0.97
    assert held_out_score(X, (X[:, 5] > 0) & (X[:, 50] > 0) | (X[:, 99] > 1), 500) > 0.95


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


def test_a_warning_lists_a_few_columns():
    X, _ = frame(40)
    empty = pd.DataFrame(np.nan, X.index, [f"e{j}" for j in range(50)])
    with pytest.warns(ColumnWarning, match=r"and 4\d more") as seen:
        ESMClassifier().fit(X.join(empty), X["a"] > 0)
    assert len(str(seen[0].message)) < 300
