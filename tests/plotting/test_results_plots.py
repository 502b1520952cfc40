"""Plots of a solution's support, and of solvers' profiles."""

import numpy as np
import pytest
from reference import clouds

from esmopt import (
    Formulation,
    compare,
)
from esmopt.errors import InputError
from esmopt.plotting import ConvergenceDisplay, PerformanceProfileDisplay, RegionsDisplay

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


def shifted(n_rows=20, n_columns=2):
    X, y = clouds(n_rows, n_columns)
    return 100 + X * np.logspace(-1, 2, n_columns), y


def test_the_plot_draws_the_support():
    X, y = shifted()
    solution = Formulation("box").solve("bundle", X, y)
    display = RegionsDisplay.from_estimator(solution, X, y, support=True, resolution=20)
    ends = solution.support().query("kind == 'pair'")[["row", "other"]].to_numpy(int)
    np.testing.assert_allclose(display.ax_.collections[0].get_segments(), X[ends])


def test_a_performance_profile_counts_only_runs_that_solve():
    variants = [
        f"compact/{size}/{solver}" for size in ("box", "trace") for solver in ("smooth", "bundle")
    ]
    table = compare(*clouds(), variants)
    table["seconds"], table["objective"] = [1.0, 4.0, 1.0, 3.0], [2.0, 2.0, -1.0, -2.0]
    display = PerformanceProfileDisplay.from_results(table)
    assert display.ratios.to_dict("list") == {"smooth": [np.inf, 1], "bundle": [1, 4]}
    assert [list(line.get_ydata()) for line in display.ax_.lines] == [[0.5, 0.5], [0.5, 1, 1]]
    grid = compare(*clouds(), variants[:1], param_grid={"solver__max_iter": [1, 500]})
    ratios = PerformanceProfileDisplay.from_results(grid, cost="iterations").ratios
    assert ratios.to_dict("list") == {"smooth, max_iter=1": [np.inf], "smooth, max_iter=500": [1]}
    with pytest.raises(InputError, match="Did you mean 'seconds'"):
        PerformanceProfileDisplay.from_results(table, cost="second")


@pytest.mark.parametrize("x", ["seconds", "iteration"])
def test_several_solvers_share_one_convergence_plot(x):
    formulation, data = Formulation("box"), clouds(12)
    solutions = {name: formulation.solve(name, *data) for name in ("smooth", "bundle", "global")}
    ax = ConvergenceDisplay.from_solutions(solutions, x=x).ax_
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(solutions)
    bound, last = solutions["global"].lower_bound, solutions["bundle"].history[-1].objective
    assert (ax.get_yscale(), ax.lines[1].get_ydata()[-1]) == ("log", (last - bound) / abs(bound))
    ax = ConvergenceDisplay.from_solutions(list(solutions.values())[:2], x=x).ax_
    assert "lowest objective" in ax.get_ylabel() and all(
        min(line.get_ydata()) > 0 for line in ax.lines
    )
