from itertools import pairwise

import numpy as np
import pytest
import reference
from reference import SIZES, clouds, lift, lowest_form

from esmopt import (
    CenteredFormulation,
    Formulation,
    GlobalSolver,
    SmoothSolver,
    SpectralNorm,
    SquaredHinge,
    Status,
)
from esmopt._support.symmetric import to_matrix, to_vector
from esmopt.errors import IncompatibleError, TooLargeError
from esmopt.formulations.step import SStep
from esmopt.solvers import interior
from esmopt.solvers.certified import branching, incumbent
from esmopt.solvers.certified.cones import Cones
from esmopt.solvers.certified.rays import lowest_on_rays
from esmopt.solvers.interior.step import small_step

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

STIFF = {"c1": 1.0, "c2": 1.0, "c3": 0.01}
MILD = {"c1": 0.1, "c2": 0.5, "c3": 0.2}


def literal(size="trace", **weights):
    return Formulation(size, standardize=False, **(MILD | weights))


def dense_search(x, y, size, c1, c2, c3, power):
    """The lowest objective on a grid of q(x) = δ + f (x − centre)²."""
    grids = np.logspace(-2, 2, 90), np.linspace(-3, 3, 90), np.r_[0, np.logspace(-2, 1, 40)]
    f, centre, delta = (grid.reshape(-1, 1) for grid in np.meshgrid(*grids))
    low, high = (pick.outer(x[y == 1], x[y == 0]).ravel() for pick in (np.minimum, np.maximum))
    misses = delta + f * (np.clip(centre, low, high) - centre) ** 2 - 1
    inside = 1 - delta - f * (x - centre) ** 2
    s = delta + f * centre**2
    value = {"trace": -s - f, "logdet": -np.log(f), "box": 1 / f}[size]
    value = (value + c3 * (s**2 + 2 * (f * centre) ** 2 + f**2) / 2).ravel()
    value += c1 * (np.maximum(misses, 0) ** power).sum(axis=1)
    return (value + c2 * (np.maximum(inside, 0) ** power).sum(axis=1)).min()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("loss", "power"), [("hinge", 1), ("squared-hinge", 2)])
def test_bounds_bracket_a_dense_search_on_one_column(size, loss, power):
    X, y = clouds(10, 1, seed=power, distance=1.5)
    solution = literal(size, loss=loss).solve(GlobalSolver(gap=1e-5), X, y)
    searched = dense_search(X[:, 0], y, size, **MILD, power=power)
    assert solution.stop is Status.CONVERGED
    assert solution.lower_bound <= solution.objective <= searched + 1e-5 * abs(searched)
    assert searched - solution.lower_bound < 0.03 * max(abs(searched), 1)  # the grid's coarseness


@pytest.mark.parametrize("size", SIZES)
def test_no_restart_beats_the_bound(size):
    X, y = clouds(16, seed=4, distance=2)
    solution = literal(size).solve("global", X, y)
    restarted = literal(size).solve(SmoothSolver(n_restarts=8, max_iter=100), X, y)
    assert solution.stop is Status.CONVERGED
    assert solution.lower_bound <= restarted.objective
    assert solution.objective - solution.lower_bound <= 1e-3 * abs(solution.objective)
    assert solution.objective == pytest.approx(
        reference.objective(solution.matrix, X, y, size, **MILD)
    )
    assert restarted.lower_bound is None


@pytest.mark.parametrize("n_columns", [1, 2, 3])
def test_the_roots_cover_every_semidefinite_matrix(n_columns):
    roots = Cones(literal().bind(*clouds(8, n_columns))).roots().mid
    for factor in np.random.default_rng(0).normal(size=(50, n_columns + 1, 1)):
        amounts = to_vector(factor @ factor.T)[1:] @ np.linalg.inv(roots)
        assert (amounts > -1e-12).all(axis=1).any()


@pytest.mark.parametrize("size", SIZES)
def test_a_nodes_bound_is_below_matrices_drawn_inside_it(size):
    (X, y), rng = clouds(8), np.random.default_rng(0)
    problem = literal(size).bind(X, y)
    cones, n_checked = Cones(problem), 0
    rays = cones.roots()
    for _ in range(14):
        near = np.tile(to_vector(np.eye(3)), (len(rays.mid), 1))
        found = cones.bound(rays, near, 5.0, 1e3, 1e-6)
        node = np.argmin(found.bounds)
        for amounts in rng.exponential(size=(30, 5)) * rng.lognormal(-1, 1, (30, 1)):
            matrix = to_matrix(np.append(rng.exponential(), amounts @ rays.mid[node]))
            if np.linalg.eigvalsh(matrix)[0] > 0:
                n_checked += 1
                value = reference.objective(problem.unwhiten(matrix), X, y, size, **MILD)
                assert found.bounds[node] <= value
        rays = found.halves[node]
    assert n_checked > 30


def test_the_least_form_is_right_for_indefinite_matrices():
    (X, y), rng = clouds(6), np.random.default_rng(0)
    positives, negatives = lift(X[y == 1]), lift(X[y == 0])
    matrices, rows = to_matrix(rng.normal(size=(30, 6))), np.vstack([positives, negatives])
    forms = np.einsum("ia,mab,ib->mi", rows, matrices, rows)
    expected = [[[lowest_form(m, x, z) for z in negatives] for x in positives] for m in matrices]
    found = lowest_on_rays(forms, positives @ matrices @ negatives.T)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("weights", [STIFF, MILD, {"c1": 1e-4, "c2": 100.0, "c3": 1e-3}])
def test_the_compiled_step_brackets_a_conic_solvers(size, weights):
    X, y = clouds(14, 3)
    optimum = reference.midpoint_sdp(X, y, size, **weights)
    step = small_step(SStep.after(literal(size, **weights).bind(X, y), None), np.eye(4))
    assert step.bound <= step.value
    assert [step.bound, step.value] == pytest.approx([optimum] * 2, rel=2e-6)


def test_limits_return_the_bound_so_far(capsys, monkeypatch):
    X, y = clouds()
    optimum = literal().solve("global", X, y).objective
    limited = literal().solve(GlobalSolver(max_iter=40, progress=True), X, y)
    late = literal().solve(GlobalSolver(time_limit=1e-9), X, y)
    stopped = literal().solve(GlobalSolver(callback=lambda record: record.number == 2), X, y)
    monkeypatch.setattr(branching, "_MAX_OPEN", 10)
    full = literal().solve("global", X, y)
    stops = [solution.stop for solution in (limited, late, stopped, full)]
    assert stops == ["iteration_limit", "time_limit", "stopped", "iteration_limit"]
    assert all(-np.inf < s.lower_bound < optimum for s in (limited, late, stopped, full))
    assert sum(record.inner_iterations for record in limited.history) <= 40
    assert all(
        a.lower_bound <= b.lower_bound <= b.objective <= a.objective
        for a, b in pairwise(limited.history)
    )
    assert "lower_bound=" in capsys.readouterr().err


def test_a_node_that_fails_is_never_pruned(monkeypatch):
    solve = interior.solve_programs

    def failing(*arguments, **options):
        found = solve(*arguments, **options)
        found.roots[0] = np.nan
        return found

    monkeypatch.setattr(interior, "solve_programs", failing)
    solution = literal().solve(GlobalSolver(max_iter=200), *clouds())
    assert solution.stop is Status.ITERATION_LIMIT
    # All that is left is the regulariser's own minimum, −1 / (2 c3) for each of three eigenvalues.
    assert solution.lower_bound == pytest.approx(-7.5)


def test_the_optimum_is_found_without_a_good_start(monkeypatch):
    X, y = clouds()
    expected = literal().solve("global", X, y)
    monkeypatch.setattr(incumbent, "SmoothSolver", lambda: SmoothSolver(max_iter=1))
    monkeypatch.setattr(incumbent.Incumbent, "polish", lambda self: None)
    found = literal().solve("global", X, y)
    assert found.history[0].objective > found.objective
    assert found.objective == pytest.approx(expected.objective, rel=1e-3)


def test_repeated_and_constant_columns_keep_the_bound():
    X, y = clouds(12, 1)
    X = np.column_stack([X, X, np.ones(12)])
    solution = literal("box").solve("global", X, y)
    assert solution.stop is Status.CONVERGED
    assert solution.objective == pytest.approx(
        reference.objective(solution.matrix, X, y, "box", **MILD)
    )


def test_what_is_out_of_reach_is_refused():
    for shape in ((200, 65), (2000, 2)):
        with pytest.raises(TooLargeError, match="SmoothSolver"):
            Formulation().solve("global", *clouds(*shape))

    class Cubed(SquaredHinge):
        def value(self, excess):
            return super().value(excess) ** 1.5

    for formulation, reason in (
        (CenteredFormulation(), "convex in S̃"),
        (Formulation(norm=SpectralNorm()), "FrobeniusNorm"),
        (Formulation(loss=Cubed()), "only for the losses Hinge and SquaredHinge"),
    ):
        with pytest.raises(IncompatibleError, match=reason):
            formulation.solve("global")
