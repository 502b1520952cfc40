import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import SIZES, clouds, lift
from scipy.optimize import approx_fprime

from esmopt import (
    Auto,
    BundleSolver,
    CenteredFormulation,
    CompactFormulation,
    ConvexFormulation,
    DirectSolver,
    Formulation,
    GaussSeidelSolver,
    SizeTerm,
    SmoothSolver,
    Solver,
    Status,
    compare,
)
from esmopt.errors import (
    BackendError,
    InputError,
    SolverError,
    TooLargeError,
    held_warnings,
)
from esmopt.formulations.step import SStep
from esmopt.solvers import Outcome
from esmopt.solvers.alternating.bundle.lagrangian import Lagrangian
from esmopt.solvers.alternating.bundle.master import open_master
from esmopt.solvers.alternating.bundle.proximal_bundle import Cut, ProximalBundle
from esmopt.solvers.duality import OverCone
from esmopt.solvers.factored import local_variables

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

ITERATIVE = [GaussSeidelSolver, BundleSolver, SmoothSolver]
STIFF = {"c1": 1.0, "c2": 1.0, "c3": 0.1}
SOFT = {"c1": 0.05, "c2": 0.2, "c3": 0.5}


def literal(size="trace", weights=STIFF):
    return Formulation(size, standardize=False, **weights)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("weights", [STIFF, SOFT], ids=["stiff", "soft"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sweep
def test_bundle_brackets_the_exact_step(size, weights, seed, monkeypatch):
    X, y = clouds(22, 2 + seed, seed)
    optimum = reference.midpoint_sdp(X, y, size, **weights)
    monkeypatch.delattr(cp.Problem, "solve")  # the bundle calls no SDP solver
    step = literal(size, weights).solve(BundleSolver(max_iter=1), X, y).history[0]
    assert step.step_objective == pytest.approx(optimum, rel=1e-3)
    assert step.step_bound <= optimum + 1e-7 * abs(optimum)


@pytest.mark.parametrize("size", SIZES)
def test_working_set_gives_the_exact_step(size):
    X, y = clouds(60, 2)
    step = literal(size, SOFT).solve(GaussSeidelSolver(max_iter=1), X, y).history[0]
    assert step.step_objective == pytest.approx(
        reference.midpoint_sdp(X, y, size, **SOFT), rel=1e-6
    )


@pytest.mark.parametrize("size", SIZES)
def test_oracle_solves_the_lagrangian_with_multipliers_in_the_box(size):
    X, y = clouds(8)
    problem = literal(size).bind(X, y)
    dual = Lagrangian(SStep.after(problem, None), OverCone(problem))
    u = np.random.default_rng(0).random(24)
    points = np.vstack([lift(X[y == 1]), lift(X[y == 0])])
    middles = ((points[:4, None] + points[4:]) / 2).reshape(16, 3)
    C = middles.T * u[:16] @ middles - points.T * u[16:] @ points
    S = cp.Variable((3, 3), PSD=True)
    cost = problem.regulariser_expression(S) + cp.trace(C @ S) + u[16:].sum() - u[:16].sum()
    optimum = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    rough, cut = dual(u, np.inf), dual(u, 1e-9)
    assert rough.value <= optimum + 1e-6
    assert_allclose([cut.value, cut.offset + cut.slope @ u], optimum, rtol=1e-5)
    if size == "trace":  # the projection of −C / c3, where C includes −I
        eigenvalues, vectors = np.linalg.eigh(-(C - np.eye(3)) / 0.1)
        assert_allclose(cut.atom, vectors * np.maximum(eigenvalues, 0) @ vectors.T, atol=1e-9)


def test_bundle_method_alone_solves_a_linear_program():
    rng = np.random.default_rng(0)
    slopes, offsets = rng.normal(size=(40, 8)), rng.normal(size=40)

    def oracle(u, _):
        assert 0 <= u.min() <= u.max() <= 1
        k = np.argmin(offsets + slopes @ u)
        return Cut(offsets[k] + slopes[k] @ u, offsets[k], slopes[k], np.zeros(1))

    u = cp.Variable(8, bounds=[0, 1])
    optimum = cp.Problem(cp.Maximize(cp.min(offsets + slopes @ u))).solve(cp.CLARABEL)
    for max_cuts, tolerance in ((20, 1e-6), (4, 0.05)):
        with open_master("daqp") as solve_qp:
            bundle = ProximalBundle(oracle, np.zeros(8), np.ones(8), 1.0, solve_qp, max_cuts)
            for _ in range(300):
                bundle.iterate()
        assert bundle.value == pytest.approx(optimum, abs=tolerance)
        assert 0 < bundle.n_serious < 300
        assert bundle.step != 1.0
    assert bundle.n_aggregations > 0


@pytest.mark.parametrize("size", SIZES)
def test_gurobi_master_agrees(size):
    pytest.importorskip("gurobipy")
    X, y = clouds(40)  # 400 pairs: more than the bundled licence's 200 variables
    try:
        step = literal(size, SOFT).solve(BundleSolver(max_iter=1, master="gurobi"), X, y).history[0]
    except BackendError as error:
        pytest.skip(str(error))
    assert step.step_objective == pytest.approx(
        reference.midpoint_sdp(X, y, size, **SOFT), rel=1e-3
    )


def test_gurobi_size_limit_is_explained():
    pytest.importorskip("gurobipy")
    try:
        with open_master("gurobi") as solve_qp:
            solve_qp(np.eye(300), np.arange(300.0), np.full(300, 1 / 300))
    except BackendError as error:
        assert "master='daqp'" in str(error)
    else:
        pytest.skip("this Gurobi licence has no size limit")


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    "solver", [GaussSeidelSolver(max_iter=6), BundleSolver(max_bundle_iter=3)], ids=repr
)
def test_objective_never_rises(size, solver):
    history = literal(size).solve(solver, *clouds()).history
    values = [value for record in history for value in (record.step_objective, record.objective)]
    assert len(history) > 2
    assert np.all(np.diff(values) <= 1e-9)


def test_step_bound_does_not_bound_the_nonconvex_problem():
    solution = literal().solve(GaussSeidelSolver(max_iter=3), *clouds())
    assert solution.objective < solution.history[0].step_bound - 0.01


def test_stopping_test_is_relative_and_runs_every_r_steps():
    X, y = clouds()
    solution = literal("box").solve(GaussSeidelSolver(check_every=2, tol=0.01), 10 * X, y)
    steps = solution.history[max(n for n, s in enumerate(solution.history) if s.restart or not n) :]
    checks = np.array([record.step_objective for record in steps[::2]])
    changes = np.abs(np.diff(checks))
    assert len(steps) % 2 == 1
    assert (changes <= 0.01 * checks[1:]).tolist() == [False] * (len(changes) - 1) + [True]
    assert changes[-1] > 0.01  # an absolute test would have gone on


@pytest.mark.parametrize("kind", [CompactFormulation, CenteredFormulation])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("sampled", [False, True])
def test_gradient_equals_finite_differences(kind, size, rank, sampled):
    rng, (X, y) = np.random.default_rng(0), clouds(120 if sampled else 15, 3)
    problem = kind(size, cohesion=Auto()).bind(X, y, sample_weight=1 + rng.random(len(y)))
    factors = local_variables(problem.sample(1024, rng) if sampled else problem, rank)
    at = factors.data_start(rng) + 0.2 * rng.normal(size=factors.data_start().size)
    gradient = factors.evaluate(at, 0.3)[1].gradient
    numeric = [
        approx_fprime(at, lambda v: factors.evaluate(v, 0.3)[1].smoothed, h) for h in (5e-5, -5e-5)
    ]
    assert_allclose(gradient, np.mean(numeric, axis=0), atol=1e-5 * np.abs(gradient).max())


@pytest.mark.parametrize("size", SIZES)
def test_smooth_solver_reaches_gauss_seidel(size):
    X, y = clouds(seed=3)
    smooth, exact = (
        literal(size, SOFT).solve(solver, X, y).objective for solver in ("smooth", "gauss-seidel")
    )
    assert smooth <= exact + 1e-3 * abs(exact)


def test_restarts_are_seeded_and_never_worse():
    X, y = clouds(30, 3, distance=1)
    single, first, second = (
        literal().solve(SmoothSolver(max_iter=30, n_restarts=n), X, y) for n in (0, 3, 3)
    )
    assert first.objective == second.objective <= single.objective


def test_sampling_estimates_the_objective_and_bounds_the_error_in_r():
    X, y = clouds(3000, 3, distance=2)
    formulation = Formulation("logdet", cohesion=Auto())
    solver = SmoothSolver(max_iter=40, max_pairs=40_000, max_references=400)
    sampled, exact = (formulation.solve(s, X, y) for s in (solver, solver.replace(max_pairs=None)))
    assert (sampled.sampled, exact.sampled, exact.standard_error, exact.separation_error()) == (
        True,
        False,
        0,
        0,
    )
    assert_array_equal(sampled.matrix, formulation.solve(solver, X, y).matrix)
    problem = formulation.bind(X, y)
    true = problem.objective(sampled.ellipsoid.core)
    assert 0 < abs(sampled.objective - true) < 4 * sampled.standard_error
    assert true == pytest.approx(exact.objective, rel=0.01)
    whole = type(sampled.rule).build(sampled.ellipsoid, problem.pairs)
    errors = np.abs(sampled.separation(X) - whole.place(X).separation)
    assert np.mean(errors <= sampled.separation_error(0.95)) >= 0.95


@pytest.mark.parametrize("kind", ITERATIVE)
def test_shared_limits_callback_and_progress(kind, capsys):
    X, y = clouds()
    limited = literal().solve(kind(max_iter=2, progress=True), X, y)
    assert (limited.stop, limited.n_iter) == (Status.ITERATION_LIMIT, 2)
    assert kind.name in capsys.readouterr().err
    stopped = literal().solve(kind(callback=lambda record: record.number == 2), X, y)
    assert (stopped.stop, stopped.n_iter) == (Status.STOPPED, 2)
    late = literal().solve(kind(time_limit=1e-9), X, y)
    assert (late.stop, late.n_iter) == (Status.TIME_LIMIT, 1)
    assert np.isfinite(late.objective)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ITERATIVE)
def test_warm_start_continues(kind):
    X, y = clouds()
    formulation = Formulation("logdet", **STIFF)
    good, cold = formulation.solve("smooth", X, y), formulation.solve(kind(max_iter=1), X, y)
    warm = formulation.solve(kind(max_iter=1), X, y, warm_start=good)
    assert warm.objective <= good.objective + 1e-5 < cold.objective
    with pytest.raises(InputError, match="same columns"):
        formulation.solve(kind(), *clouds(n_columns=3), warm_start=good)


def test_direct_solver_shares_the_controls():
    X, y = clouds(10)
    seen = []
    solution = ConvexFormulation().solve(DirectSolver(callback=seen.append), X, y)
    assert seen == list(solution.history)
    short = ConvexFormulation().solve(DirectSolver(max_iter=5), X, y, warm_start=solution)
    assert short.stop is Status.ITERATION_LIMIT


@pytest.mark.parametrize(
    "variant",
    [ConvexFormulation("box").solve("direct"), literal("box", SOFT).solve("gauss-seidel")],
)
def test_scs_agrees_with_clarabel(variant):
    X, y = clouds(10)
    assert variant.replace(solver__backend="scs").fit(X, y).objective == pytest.approx(
        variant.fit(X, y).objective, rel=1e-3
    )


@pytest.mark.parametrize(
    ("package", "solver"),
    [("mosek", GaussSeidelSolver(backend="mosek")), ("gurobipy", BundleSolver(master="gurobi"))],
)
def test_missing_package_names_the_fix(monkeypatch, package, solver):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(BackendError, match=f"pip install {package}"):
        Formulation().solve(solver, *clouds())


def test_missing_mosek_licence_names_the_fix(monkeypatch, tmp_path):
    pytest.importorskip("mosek")
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(BackendError, match=r"licence.*backend='clarabel'"):
        ConvexFormulation().solve(DirectSolver(backend="mosek"), *clouds())


def test_failed_conic_solve_is_retried_on_the_same_back_end(monkeypatch):
    tried = []

    def fail(_, solver, **options):
        tried.append(solver)
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(SolverError, match=r"clarabel ended with.*backend='scs'"):
        Formulation().solve("gauss-seidel", *clouds())
    assert tried == ["CLARABEL"] * 3


@pytest.mark.parametrize(
    ("formulation", "solver"),
    [("convex", "direct"), ("compact", "gauss-seidel"), ("compact", "bundle")],
)
def test_large_problems_are_refused(formulation, solver):
    with pytest.raises(TooLargeError, match=r"100,000,000 pairs.*SmoothSolver"):
        Formulation.resolve(formulation).solve(solver, *clouds(20_000, 5))


def test_a_users_size_term_runs_everywhere():
    class Shortfall(SizeTerm, name="shortfall"):
        target: float = 3.0

        def value(self, f):
            return float(np.sum((f - self.target) ** 2))

        def gradient(self, f):
            return 2 * (f - self.target)

        def prox(self, v, step):
            return np.maximum((v + 2 * step * self.target) / (1 + 2 * step), 0)

        def expression(self, matrix):
            return cp.sum_squares(matrix - self.target * np.eye(matrix.shape[0]))

    try:
        table = compare(*clouds(24)).query("size == 'shortfall'")
    finally:
        Shortfall.unregister()
    counts = {"bundle": 1, "direct": 2, "gauss-seidel": 1, "global": 1, "smooth": 4}
    assert table["solver"].value_counts().to_dict() == counts
    assert table["gap"].max(skipna=False) < 1e-3


@pytest.mark.parametrize("home", ["bundle", "direct", "gauss_seidel", "global_search", "smooth"])
def test_a_solver_pickled_under_its_earlier_module_loads(home):
    name = {"gauss_seidel": "gauss-seidel", "global_search": "global"}.get(home, home)
    solver = Solver.resolve(name).replace(max_iter=7)
    stored = pickle.dumps(solver, 0).replace(
        type(solver).__module__.encode(), f"esmopt.solvers.{home}".encode()
    )
    assert pickle.loads(stored) == solver


def test_hard_constraints_find_a_disc_between_a_line_and_a_pair():
    X = np.array([[1.1, 0], [-1.1, 0], [2, 0], [-2, 0], [0, 1.1], [0, -1.1]])
    y, formulation = np.array([1, 1, 1, 1, 0, 0]), Formulation("box", hard=True)
    solution = formulation.solve("gauss-seidel", X, y)
    assert formulation.objective(solution, X, y) == pytest.approx(solution.objective)


def test_advice_names_only_what_the_user_can_still_change():
    class Stuck(Solver):
        def minimize(self, run):
            run.record(0.0)
            return Outcome(np.eye(3), Status.INACCURATE)

    def advice(**fields):
        with held_warnings() as warnings:
            Formulation("box", **fields).solve(Stuck(), *clouds())
        return str(warnings[0])

    assert "standardize" not in advice() and "default" not in advice()
    assert "use standardize=True or move c3 nearer" in advice(standardize=False, c3=1e-6)
