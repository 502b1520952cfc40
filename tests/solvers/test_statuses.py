"""Statuses must be true over the paper's range of weights, and on badly scaled data."""

import time
import warnings

import cvxpy as cp
import numpy as np
import pytest
import reference
from reference import SIZES, clouds

from esmopt import (
    Auto,
    BundleSolver,
    CenteredFormulation,
    ConvexFormulation,
    DirectSolver,
    ESMClassifier,
    Formulation,
    GaussSeidelSolver,
    GlobalSolver,
    SmoothSolver,
    Solver,
    Status,
    datasets,
)
from esmopt.errors import InaccurateWarning, RuleWarning, SolverError
from esmopt.solvers import Outcome
from esmopt.solvers.audit import audit_step
from esmopt.solvers.conic import backends as conic
from esmopt.solvers.interior import step

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

LOCAL = ["smooth", "bundle", "gauss-seidel"]
OVERLAP = datasets.make_toy("overlap", 20)


def literal(size, c1, c2, c3):
    return Formulation(size, c1=c1, c2=c2, c3=c3, standardize=False)


def step_gain(formulation, X, y, solution):
    stepped = formulation.solve(GaussSeidelSolver(max_iter=1), X, y, warm_start=solution)
    return (solution.objective - stepped.objective) / abs(solution.objective)


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
def test_sweep_of_the_papers_weights(seed):
    X, y = datasets.make_toy(datasets.TOYS[seed % 5], 20, seed)
    formulation = literal(SIZES[seed % 3], *10 ** np.random.default_rng(seed).uniform(-12, 4, 3))
    best = formulation.solve(GlobalSolver(max_iter=300), X, y)
    for solver in LOCAL:
        solution = formulation.solve(solver, X, y)
        assert best.lower_bound <= solution.objective <= best.objective + 0.01 * abs(best.objective)
        if solution.stop is Status.CONVERGED:
            assert step_gain(formulation, X, y, solution) < 0.01
        for record in solution.history:
            assert record.step_bound is None or record.step_bound <= record.step_objective


def test_an_early_exit_of_the_smooth_solver_is_not_convergence():
    formulation = literal("logdet", 1e4, 1, 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InaccurateWarning)
        solution = formulation.solve("smooth", *OVERLAP)
    assert solution.objective < 4.28
    assert (
        solution.stop is not Status.CONVERGED or step_gain(formulation, *OVERLAP, solution) < 0.01
    )


def test_a_result_that_one_step_improves_is_inaccurate():
    with pytest.warns(
        InaccurateWarning, match=r"lowers its objective by .*smaller values to smoothing"
    ):
        solution = literal("box", 1, 1, 0.1).solve(SmoothSolver(smoothing=(3.0,)), *clouds())
    assert solution.stop is Status.INACCURATE


@pytest.mark.parametrize("solver", LOCAL)
def test_a_huge_optimum_is_reached(solver):
    solution = literal("trace", 1e-12, 1e4, 1e-6).solve(solver, *OVERLAP)
    assert solution.objective == pytest.approx(-1.5e6, rel=1e-4)
    assert all((record.step_bound or -np.inf) <= -1.5e6 + 1 for record in solution.history)


def test_the_bundle_works_with_a_small_c3_and_box_size():
    formulation = literal("box", 1e4, 1e4, 0.01)
    certified = formulation.solve("global", *OVERLAP)
    solution = formulation.solve("bundle", *OVERLAP)
    assert solution.objective == pytest.approx(certified.lower_bound, rel=2e-3)


@pytest.mark.parametrize("kind", [BundleSolver, GaussSeidelSolver])
def test_the_constant_form_is_escaped_unless_literal(kind):
    (X, y), formulation = clouds(seed=3), literal("trace", 1, 1, 0.01)
    stuck, free = (
        formulation.solve(kind(literal=flag, max_iter=6), X, y) for flag in (True, False)
    )
    assert stuck.objective == pytest.approx(-0.995, abs=0.01)
    assert free.objective < -8
    assert [sum(r.restart for r in s.history) for s in (stuck, free)] == [0, 1]
    first = formulation.solve(kind(max_iter=1), X, y).history[0].step_objective
    assert first == pytest.approx(reference.midpoint_sdp(X, y, "trace", 1, 1, 0.01), rel=1e-3)


def test_the_papers_classifier_is_literal():
    assert ESMClassifier.paper().solver.literal


@pytest.mark.parametrize("solver", LOCAL)
def test_columns_far_apart_in_scale_are_solved(solver):
    # With log det and a negligible c3, units only shift the objective.
    (X, y), formulation = clouds(distance=0.5), literal("logdet", 0.05, 0.2, 1e-12)
    plain, scaled = (formulation.solve(solver, rows, y) for rows in (X, X * [1e7, 1]))
    assert scaled.stop is Status.CONVERGED
    assert scaled.objective - 2 * np.log(1e7) == pytest.approx(plain.objective, abs=0.01)


@pytest.mark.parametrize("size", SIZES)
def test_no_diagonal_matrix_beats_the_convex_optimum(size):
    X, y = OVERLAP[0][:10] * 1000, OVERLAP[1][:10]
    weights = {"c1": 1.0, "c2": 1.0, "c3": 1.0}
    solution = ConvexFormulation(size, standardize=False, c_inverse=1e-6, **weights).solve(
        "direct", X, y
    )
    assert solution.stop is Status.CONVERGED
    inner = np.diag([0.5, 1e-7, 1e-7])
    misses = reference.objective(inner, X, y, size, 1, 0, 0) - reference.objective(
        inner, X, y, size, 0, 0, 0
    )
    outer = reference.objective(np.eye(3), X, y, size, 0, 1, 1)
    assert solution.objective <= outer + misses + 1e-6 * np.trace(np.linalg.inv(inner))


@pytest.mark.parametrize("max_iter", [3, 25, 100])
def test_scs_at_its_limit_never_reports_less_than_the_optimum(max_iter):
    X, y = clouds(10)
    optimum = ConvexFormulation().solve("direct", X, y).objective
    try:
        short = ConvexFormulation().solve(DirectSolver(backend="scs", max_iter=max_iter), X, y)
    except SolverError as error:
        assert "Raise max_iter" in str(error)
    else:
        assert short.stop is Status.ITERATION_LIMIT
        assert short.objective >= optimum


def small_program():
    x = cp.Variable(3)
    return cp.norm(x - np.arange(3)) + cp.sum(cp.exp(x)), [x >= 0]


def test_a_back_ends_own_verdict_is_checked(monkeypatch):
    assert conic.solve_conic(*small_program(), "scs", unit=1).stop is Status.CONVERGED
    monkeypatch.setitem(conic._ATTEMPTS, "scs", [{"eps_abs": 0.1, "eps_rel": 0.1}])
    monkeypatch.setattr(conic, "ACCURACY", 1e-7)
    assert conic.solve_conic(*small_program(), "scs", unit=1).stop is Status.INACCURATE
    monkeypatch.setitem(conic._ATTEMPTS, "scs", [{"eps_abs": 1e-12, "eps_rel": 1e-12}])
    monkeypatch.setitem(conic._OWN_MAX_ITER, "scs", 30)
    assert conic.solve_conic(*small_program(), "scs", unit=1).stop is Status.ITERATION_LIMIT


def test_retries_share_the_time_limit(monkeypatch):
    given = []

    def fail(_, solver, **options):
        given.append(options)
        time.sleep(0.01)
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(SolverError):
        conic.solve_conic(*small_program(), "clarabel", unit=1, seconds=100)
    assert np.all(np.diff([options["time_limit"] for options in given[:3]]) <= -0.01)


def test_a_rule_that_places_no_row_gets_a_warning():
    with pytest.warns(RuleWarning, match="r = 0 on every training row"):
        CenteredFormulation(c1=1e-9, c2=1e-9, c3=1e-9).solve("smooth", *clouds(20, 4))


def test_a_rule_that_is_worse_than_chance_gets_a_warning(paper_data):
    X, y = datasets.load("ionosphere", paper_data)
    with pytest.warns(RuleWarning, match="worse than chance"):
        CenteredFormulation("box").solve("smooth", X, y)


@pytest.mark.parametrize(
    ("name", "standardize", "max_iter", "reachable"),
    [("mesothelioma", False, 1000, -10.6), ("heart", True, 5000, -1.68)],
)
@pytest.mark.slow
def test_the_smooth_solver_goes_on_where_a_step_gains(
    name, standardize, max_iter, reachable, paper_data
):
    formulation = Formulation(c1=100, c2=1e-12, c3=0.1, standardize=standardize)
    solution = formulation.solve(SmoothSolver(max_iter=max_iter), *datasets.load(name, paper_data))
    assert solution.objective < reachable


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
@pytest.mark.parametrize("n_columns", [4, 17])
@pytest.mark.slow
def test_the_audit_brackets_the_gain_of_an_exact_step(size, loss, n_columns, monkeypatch):
    monkeypatch.setattr(step, "_WHOLE_WORK", 0)
    monkeypatch.setattr(step, "_KEPT", 20)
    formulation, (X, y) = Formulation(size, c1=Auto(5), loss=loss), clouds(24, n_columns)
    problem = formulation.bind(X, y)
    for max_iter in (4, 1000):
        solution = formulation.solve(SmoothSolver(max_iter=max_iter), X, y)
        exact = formulation.solve(GaussSeidelSolver(max_iter=1), X, y, warm_start=solution)
        gain = 1 - exact.history[0].step_objective / solution.objective
        found = audit_step(problem, solution.ellipsoid.core)
        assert found.shown - 1e-6 <= gain * np.sign(solution.objective) <= found.possible + 1e-6
    assert found.passed


@pytest.mark.parametrize("shape", [(400, 30), (4000, 3)])
def test_a_false_claim_is_caught_at_any_size(shape):
    class Hasty(Solver):
        def minimize(self, run):
            run.record(0.0)
            return Outcome(np.eye(run.problem.dimension), Status.CONVERGED)

    with pytest.warns(InaccurateWarning, match="exact S-step"):
        assert Formulation("box").solve(Hasty(), *clouds(*shape)).stop is Status.INACCURATE
    assert Formulation("box").solve("smooth", *clouds(*shape)).stop is Status.CONVERGED
