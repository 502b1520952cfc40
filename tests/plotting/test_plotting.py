import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds
from sklearn.svm import SVC

from esmopt import Auto, ESMClassifier, Formulation, compare, metrics, plotting
from esmopt.errors import InputError


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_regions_and_outline_are_the_solutions():
    X, y = clouds()
    solution = Formulation("logdet").solve("smooth", X, y)
    display = plotting.RegionsDisplay.from_estimator(solution, X, y, resolution=60)
    r = solution.separation(np.stack(np.meshgrid(display.xs, display.ys), -1).reshape(-1, 2))
    assert_array_equal(display.regions.ravel(), np.where(np.abs(r) < 0.1, -1, r > 0))
    outline = display.ax_.collections[-1].allsegs[0][0]
    assert_allclose(solution.ellipsoid.form(outline), 1, atol=0.03)


def test_a_slice_says_so():
    X, y = clouds(40, 4)
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = ESMClassifier(cv=2).fit(frame, y)
    display = plotting.RegionsDisplay.from_estimator(
        model, frame, y, features=("a", "d"), resolution=20, padding=2
    )
    assert "other 2 columns" in display.ax_.get_xlabel()
    assert display.ax_.get_ylabel() == "d"
    assert {-2, 0, 1} <= set(display.regions.ravel())
    with pytest.raises(InputError, match="two different columns"):
        plotting.RegionsDisplay.from_estimator(model, frame, y, features=("a", "z"))


def test_borders_show_four_methods():
    figure = plotting.plot_borders(*clouds(12, distance=6), resolution=10)
    assert [ax.get_title().split()[0] for ax in figure.axes[::3]] == [
        "ESM,",
        "Polynomial",
        "Gaussian",
        "Sigmoid",
    ]


def test_convergence_shows_the_bounds():
    solution = Formulation().solve("bundle", *clouds())
    lines = plotting.ConvergenceDisplay.from_solution(solution).ax_.lines
    assert_array_equal(lines[2].get_ydata(), [record.step_bound for record in solution.history])


def test_score_displays():
    X, y = clouds(60, distance=1)
    model = SVC().fit(X, y)
    display = plotting.RiskCoverageDisplay.from_estimator(model, X, y)
    assert display.aurc == metrics.aurc(y, model.predict(X), np.abs(model.decision_function(X)))
    results = pd.DataFrame({"variant": ["a", "a"], "WC": [0.5, 0.7], "MC": [0.3, 0.1], "R": 0.2})
    bars = plotting.RatesDisplay.from_results(results).ax_.patches
    assert_allclose(
        [(bar.get_x(), bar.get_width()) for bar in bars], [(0, 0.6), (0.6, 0.2), (0.8, 0.2)]
    )


def test_a_thin_ellipsoid_is_one_curve():
    X, y = clouds(distance=8)
    solution = Formulation("logdet", c1=1.0, c2=1.0, c3=1e-9).solve("smooth", X, y)
    display = plotting.RegionsDisplay.from_estimator(solution, X, y, resolution=30)
    curves = display.ax_.collections[-1].allsegs[0]
    assert solution.ellipsoid.axes[1] < np.diff(display.xs)[0] / 10
    assert 1 <= len(curves) <= 2
    assert np.ptp(curves[0], axis=0).max() > 1
    assert_allclose(solution.ellipsoid.form(np.vstack(curves)), 1, atol=0.01)


def test_convergence_shows_the_global_bound():
    solution = Formulation().solve("global", *clouds(10))
    lines = plotting.ConvergenceDisplay.from_solution(solution).ax_.lines
    assert_array_equal(lines[1].get_ydata(), [record.lower_bound for record in solution.history])


def test_rates_split_a_grid_and_keep_clear_of_the_title():
    grid = {"formulation__c1": [Auto(1), Auto(9)]}
    table = compare(*clouds(), ["compact/box/smooth"], param_grid=grid, splits=2)
    display = plotting.RatesDisplay.from_results(table)
    assert_allclose(display.rates["R"], table.groupby("formulation__c1")["R"].mean())
    assert "2 splits" in display.ax_.get_xlabel()
    title = display.ax_.set_title("A title")
    display.figure_.canvas.draw()
    legend = display.ax_.get_legend().get_window_extent()
    assert not any(legend.overlaps(t.get_window_extent()) for t in (title, display.ax_.xaxis.label))


def test_displays_take_a_solution():
    X, y = clouds(40)
    solution = Formulation().solve("smooth", X, y)
    r = solution.separation(X)
    rates = plotting.RatesDisplay.from_estimator(solution, X, y).rates
    assert rates["R"].item() == pytest.approx(np.mean(np.abs(r) < 0.1))
    risk = plotting.RiskCoverageDisplay.from_estimator(solution, X, y).curve.risk[-1]
    assert risk == pytest.approx(np.mean((1 - np.sign(r) * (2 * y - 1)) / 2))
