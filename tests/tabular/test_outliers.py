"""What the classifier says of rows that come later, or are unlike any."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from esmopt import ESMClassifier
from esmopt.errors import ColumnWarning, RejectionWarning


def frame(n, seed=0, columns="ab"):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, len(columns))), columns=list(columns)), rng


def outliers(model, Z):
    return np.mean(model.reject_reason(Z) == "outlier")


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
@pytest.mark.slow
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


def test_a_warning_lists_a_few_columns():
    X, _ = frame(40)
    empty = pd.DataFrame(np.nan, X.index, [f"e{j}" for j in range(50)])
    with pytest.warns(ColumnWarning, match=r"and 4\d more") as seen:
        ESMClassifier().fit(X.join(empty), X["a"] > 0)
    assert len(str(seen[0].message)) < 300


def test_a_rare_class_is_no_outlier_for_being_rare():
    rates, centre = [], np.array([4.0, 4, 0, 0, 0])
    for seed in range(4):
        rng, y = np.random.default_rng(seed), np.arange(400) < 8
        model = ESMClassifier(cv=2).fit(rng.normal(size=(400, 5)) + y[:, None] * centre, y)
        new = (rng.normal(size=(200, 5)) + side * centre for side in (1, -1.5))
        with warnings.catch_warnings(action="ignore"):
            rates.append([np.mean(model.reject_reason(Z) == "outlier") for Z in new])
    rare, unseen = np.mean(rates, axis=0)
    assert rare <= 0.05
    assert unseen >= 0.95
