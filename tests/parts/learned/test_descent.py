"""The learned kernel: its regression, its left-out error, and the gradient that it descends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds
from scipy.spatial.distance import cdist
from sklearn.kernel_ridge import KernelRidge
from threadpoolctl import threadpool_limits

from esmopt import ESMClassifier
from esmopt.parts.learned import ridge, tuning
from esmopt.parts.learned.levels import Tally
from esmopt.parts.learned.metric import Metric
from esmopt.parts.learned.ridge import Targets, left_out_error, solve_ridge
from esmopt.parts.learned.tuning import Tuner, Tuning


def targets(n_rows, n_columns, spread=1.0):
    """Three classes, weights within a factor of `spread`, and some families of several rows."""
    rng = np.random.default_rng(0)
    weights = spread ** rng.random(n_rows)
    Y = np.eye(3)[rng.integers(3, size=n_rows)] - 1 / 3
    families = rng.integers(n_rows, size=n_rows)
    return Targets(rng.normal(size=(n_rows, n_columns)), Y, weights / weights.mean(), families)


def test_kernels_and_ridge_equal_their_plain_forms():
    rng, rows = np.random.default_rng(0), targets(300, 3, spread=3)
    metric, (X, Y, weights, _) = Metric(rng.random(3), rng.normal(size=(3, 2)) / 4), rows
    sharp, smooth = metric.kernels(X, X)
    assert_allclose(sharp, np.exp(-cdist(X, X, "cityblock", w=metric.stretch)))
    rotated = X @ metric.rotation
    assert_allclose(smooth, np.exp(-cdist(rotated, rotated, "sqeuclidean")))
    plain = KernelRidge(0.2, kernel="precomputed").fit(0.3 * sharp + 0.7 * smooth, Y, weights)
    assert_allclose(solve_ridge(metric.gram(X, [0.3, 0.7]), rows, 0.2), plain.dual_coef_)


@pytest.mark.parametrize("spread", [1, 1e6])
def test_the_left_out_error_is_that_of_refitting_without_each_family(spread):
    X, Y, weights, families = rows = targets(40, 3, spread)
    kernel, scores = np.exp(-cdist(X, X)), np.empty_like(Y)
    for is_out in np.unique(families)[:, None] == families:
        model = KernelRidge(0.1, kernel="precomputed")
        model.fit(kernel[~is_out][:, ~is_out], Y[~is_out], weights[~is_out])
        scores[is_out] = model.predict(kernel[is_out][:, ~is_out])
    misses = np.maximum(np.where(Y > 0, Y - scores, scores - Y) - ridge._NEAR_ENOUGH, 0)
    assert left_out_error(kernel, rows, 0.1)[0] == pytest.approx(np.sum(weights @ misses**2))


@pytest.mark.parametrize("part", Tuning._fields)
@pytest.mark.parametrize("n_directions", [2, 300])
def test_the_gradient_equals_finite_differences(part, n_directions, monkeypatch):
    monkeypatch.setattr(tuning, "_MAX_DIRECTIONS", n_directions)
    rng, rows = np.random.default_rng(1), targets(50, 4, spread=20)
    tuner, at = Tuner(rows.X), Tuning(*(rng.normal(0, 0.3, p.shape) for p in Tuning.plain(4)))
    values, gradient = getattr(at, part), getattr(tuner.gradient(at, rows)[1], part)
    for step in 1e-6 * rng.normal(size=(4, *values.shape)):
        up, down = (
            tuner.gradient(at._replace(**{part: values + s}), rows)[0] for s in (step, -step)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(gradient, step), rel=1e-4)


def test_classes_that_take_turns_get_the_widths_of_sorted_ones():
    X, y = clouds(480, 20, distance=8)
    by_class = np.argsort(y, kind="stable")
    in_turns = by_class.reshape(2, -1).T.ravel()
    one, other = (Tuner(X[order]).metric(Tuning.plain(20)) for order in (by_class, in_turns))
    assert_allclose(one.stretch, other.stretch, rtol=0.05)
    assert_allclose(one.rotation, other.rotation, rtol=0.05)


def test_a_level_is_scored_without_the_families_left_out():
    levels = np.arange(600) % 30
    Y = np.eye(2)[(levels < 15).astype(int)] - 0.5
    rows = Targets(levels[:, None].astype(float), Y, np.ones(600), levels // 2)
    tally = Tally(rows, {0: 30})
    whole, without = (tally.levels(out).tables[0][:, 0] for out in (None, np.array([0])))
    assert np.abs(whole).min() > 0.5
    assert_allclose(without, [0, 0, *whole[2:]], atol=1e-12)


def test_a_rows_own_label_leaves_no_trace_in_its_score():
    rng = np.random.default_rng(0)
    levels = rng.integers(1500, size=3000)
    y = rng.random(3000) < 0.3 + 0.5 * (levels % 2)
    Y = np.eye(2)[y.astype(int)] - [1 - y.mean(), y.mean()]
    rows = Targets(levels[:, None].astype(float), Y, np.ones(3000), np.arange(3000))
    scores, n_others = Tally(rows, {0: 1500}).cross_scored()[:, 0], np.bincount(levels)[levels] - 1
    assert set(scores[n_others == 0]) == {0}
    # The one other row has one of two labels, or lies in the same part.
    assert len(set(scores[n_others == 1])) == 3


@pytest.mark.parametrize("heavy", [1e-12, 1e12])
def test_a_few_extreme_weights_leave_the_probabilities_finite(heavy):
    X, y = clouds(400, 3, distance=4)
    model = ESMClassifier(cv=2).fit(X, y, np.where(np.arange(400) % 5 == 0, heavy, 1))
    Z, labels = clouds(500, 3, 1, 4)
    assert np.isfinite(model.predict_proba(Z)).all()
    assert model.score(Z, labels) > 0.93


@pytest.mark.parametrize("power", [1, 30, 1e9])
def test_a_sharp_threshold_is_found_at_any_power(power):
    X = np.random.default_rng(0).normal(size=(1500, 4))
    y, one_fold = X[:, 0] > 1, [(np.arange(400), np.arange(400, 500))]
    model = ESMClassifier(metric_power=power, cv=one_fold).fit(X[:500], y[:500])
    assert model.score(X[500:], y[500:]) > 0.98


@pytest.mark.parametrize("gamma", [1e-100, 1e100])
def test_a_kernel_of_extreme_width_gives_probabilities(gamma):
    X, y = clouds(500)
    assert_allclose(ESMClassifier(gamma=gamma, cv=2).fit(X, y).predict_proba(X).sum(axis=1), 1)


def test_the_fit_does_not_depend_on_the_number_of_threads():
    (X, y), answers = clouds(400, 5), []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            answers.append(ESMClassifier().fit(X, y)._model.geometry.map.coefficients[0])
    assert_array_equal(*answers)


def test_a_threshold_among_many_useless_columns_is_found():
    X = np.random.default_rng(0).normal(size=(1300, 400))
    y = X[:, 10] > 0.5
    assert ESMClassifier(cv=2).fit(X[:300], y[:300]).score(X[300:], y[300:]) > 0.95
