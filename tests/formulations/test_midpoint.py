"""The midpoint formulation, its proof, and paths of solutions."""

from fractions import Fraction
from itertools import combinations, product

import cvxpy as cp
import exact
import numpy as np
import pytest
from reference import SIZES, clouds, lift, lowest_form
from sklearn.datasets import make_moons

import esmopt
from esmopt import (
    Auto,
    ESMClassifier,
    ESMClassifierCV,
    Formulation,
    GaussSeidelSolver,
    GlobalSolver,
    Hinge,
    MidpointFormulation,
    RBFKernel,
    SmoothSolver,
    SquaredHinge,
    Status,
    validate,
)
from esmopt.errors import InputError, held_warnings
from esmopt.formulations import features
from esmopt.formulations.cohesion import Cohesion
from esmopt.plotting import PathDisplay
from esmopt.solvers import Run
from esmopt.solvers.smooth.local import midpoint_start

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

LOSSES = [Hinge(margin=0.3), SquaredHinge(margin=0.5)]


@pytest.mark.parametrize("kind", [Formulation, MidpointFormulation])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_compiled_objective_equals_the_exact_one(kind, loss):
    (X, y), weights = clouds(12), np.arange(12) % 3 + 0.5
    formulation = kind("box", loss=loss, cohesion=0.2, stiffness=3, c1=0.1, standardize=False)
    solved = formulation.bind(X, y, weights).weights
    assert (solved.c1, solved.cohesion) == pytest.approx((0.3, 0.6))
    matrix, alpha = np.diag([0.2, 0.5, 0.3]), kind.fixed_alpha and Fraction(1, 2)
    expected = exact.objective(formulation, solved, matrix, X, y, weights, alpha)
    assert formulation.objective(matrix, X, y, sample_weight=weights) == pytest.approx(expected)


@pytest.mark.parametrize("margin", [-0.1, 1.0, "wide"])
def test_a_margin_out_of_range_is_refused(margin):
    with pytest.raises(InputError, match="margin must be"):
        Hinge(margin=margin)


def test_the_cones_of_cohesion_state_the_least_form():
    problem, matrix = Formulation().bind(*clouds(8)), np.diag([0.1, 2.0, 0.3]) + 0.05
    cost, cones = Cohesion(problem.pairs, 1.0).terms(Hinge(), cp.Constant(matrix), np.eye(3))
    rows = problem.pairs.points
    segments = [*combinations(rows[:4], 2), *combinations(rows[4:], 2)]
    expected = sum(max(1 - lowest_form(matrix, x, z), 0) for x, z in segments)
    assert cp.Problem(cp.Minimize(cost), cones).solve(cp.CLARABEL) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(
    ("size", "loss", "shape"),
    [
        *product(SIZES, LOSSES, [None]),
        *zip(SIZES, LOSSES * 2, ("diagonal", "ball", "bounded"), strict=False),
    ],
)
def test_the_bound_and_the_objective_bracket_the_conic_optimum(size, loss, shape):
    X, y = clouds(14, 3, distance=2)
    formulation = MidpointFormulation(size, loss=loss, shape=shape)
    fast, slow = (formulation.solve(solver, X, y) for solver in ("smooth", "direct"))
    assert (fast.stop, slow.stop, fast.gap <= 1e-3) == (Status.CONVERGED, Status.CONVERGED, True)
    assert fast.lower_bound <= slow.objective <= fast.objective + 1e-5 * abs(fast.objective)
    compact = Formulation(
        size,
        loss=loss,
        shape=shape,
        **dict(zip(("c1", "c2", "c3", "cohesion"), fast.weights, strict=False)),
    )
    assert compact.objective(fast, X, y) <= fast.objective


@pytest.mark.parametrize("stiffness", [1e-6, 1e-2, 30])
@pytest.mark.parametrize("kernel", [None, "rbf"])
def test_the_optimum_is_proven_at_any_stiffness(stiffness, kernel):
    X, y = clouds(70, 4, distance=2)
    solution = MidpointFormulation(kernel=kernel, stiffness=stiffness).solve("smooth", X, y)
    assert (solution.stop, 0 <= solution.gap <= 1e-3) == (Status.CONVERGED, True)
    assert all((record.lower_bound or -np.inf) <= solution.objective for record in solution.history)


def test_a_limit_leaves_a_bound_and_a_sample_leaves_none():
    X, y = clouds(200)
    short = MidpointFormulation().solve(SmoothSolver(max_iter=3), X, y)
    sampled = MidpointFormulation().solve(SmoothSolver(max_pairs=2000), X, y)
    assert (short.stop, short.gap > 1e-3) == (Status.ITERATION_LIMIT, True)
    assert (sampled.sampled, sampled.lower_bound, sampled.gap) == (True, None, None)
    assert all(record.lower_bound is None for record in sampled.history)


def test_whole_weights_count_as_repeated_rows():
    (X, y), counts = clouds(20), np.arange(20) % 3 + 1
    weighted = MidpointFormulation().solve("smooth", X, y, sample_weight=counts)
    repeated = MidpointFormulation().solve("smooth", X.repeat(counts, 0), y.repeat(counts))
    np.testing.assert_allclose(weighted.weights, repeated.weights)


def test_the_support_is_at_the_midpoints_also_after_loading(tmp_path):
    X, y = clouds(12, distance=1)
    solution = MidpointFormulation(standardize=False).solve("smooth", X, y)
    esmopt.save(solution, tmp_path / "s.esm")
    table = esmopt.load(tmp_path / "s.esm").support(tol=0)
    pairs = table.query("kind == 'pair'")
    middles = lift((X[pairs["row"]] + X[pairs["other"].to_numpy(int)]) / 2)
    np.testing.assert_allclose(pairs["excess"], np.sum(middles @ solution.matrix * middles, 1) - 1)
    paid = table["weight"] @ (table["excess"] + 0.5) ** 2
    regulariser = solution.weights.c3 * np.sum(solution.matrix**2) / 2 - solution.matrix.trace()
    assert paid + regulariser == pytest.approx(solution.objective)


def test_validate_proves_the_optimum():
    report = validate(*clouds(12), "midpoint")
    assert (report.passed, report.verdict) == (True, "globally optimal")
    assert report.steps["dual"][0] <= report.steps["exact"][0] <= report.steps["primal"][0]


@pytest.mark.parametrize("loss", LOSSES)
def test_every_solver_honours_the_margin_and_cohesion(loss):
    (X, y), formulation = clouds(10, distance=2), Formulation("box", loss=loss, cohesion=Auto(3))
    proof = formulation.solve("global", X, y)
    assert (proof.stop, proof.gap <= 1e-3) == (Status.CONVERGED, True)
    for solver in ("smooth", "gauss-seidel"):
        solution = formulation.solve(solver, X, y)
        assert solution.stop is Status.CONVERGED
        assert proof.lower_bound <= solution.objective <= 1.002 * proof.objective
    step = formulation.solve(GaussSeidelSolver(max_iter=1), X, y).history[0]
    convex = MidpointFormulation(
        "box", loss=loss, **dict(zip(("c1", "c2", "c3", "cohesion"), proof.weights, strict=False))
    )
    assert step.step_objective == pytest.approx(convex.solve("direct", X, y).objective, rel=1e-5)


def test_the_bundle_and_the_convex_sdp_honour_the_margin():
    X, y = clouds(10)
    for kind, pair in (("compact", ("bundle", "gauss-seidel")), ("convex", ("smooth", "direct"))):
        formulation = Formulation.resolve(kind).replace(size="box", loss=Hinge(margin=0.4))
        first, second = (formulation.solve(solver, X, y).objective for solver in pair)
        assert first == pytest.approx(second, rel=1e-3)


def test_the_bound_in_many_columns_sees_cohesion():
    (X, y), formulation = clouds(24, 5), Formulation("box", cohesion=Auto(), loss=Hinge(margin=0.2))
    proof = formulation.solve(GlobalSolver(max_iter=800), X, y)
    with held_warnings():
        restarted = formulation.solve(SmoothSolver(n_restarts=4), X, y)
    assert 0.98 * restarted.objective <= proof.lower_bound <= restarted.objective


def test_a_path_factorises_each_kernel_once_and_checks_each_result(monkeypatch):
    calls, factorised = [], features._factorised
    monkeypatch.setattr(features, "_factorised", lambda *a: calls.append(a) or factorised(*a))
    (X, y), variant = clouds(30), MidpointFormulation(kernel="rbf").solve("smooth")
    path = variant.path(X, y, {"stiffness": [0.1, 1, 10], "kernel__gamma": [0.2, 1.0]})
    assert len(calls) == 2
    for solution, (gamma, stiffness) in zip(path, product([0.2, 1.0], [0.1, 1, 10]), strict=True):
        alone = MidpointFormulation(kernel=RBFKernel(gamma), stiffness=stiffness).solve(
            "smooth", X, y
        )
        assert solution.stop is Status.CONVERGED
        assert solution.lower_bound <= alone.objective and alone.lower_bound <= solution.objective
    listed = variant.path(X, y, [{"c3": [1.0]}, {"solver__max_iter": [1], "stiffness": [50]}])
    assert [solution.stop for solution in listed] == ["converged", "iteration_limit"]
    with pytest.raises(InputError, match="stiffness"):
        variant.path(X, y, {"stifness": [1]})


def test_the_map_of_a_path_has_each_score_in_its_place():
    X, y = make_moons(60, noise=0.1, random_state=0)
    settings = {"stiffness": [1, 10, 100], "kernel__gamma": [1e-4, 2.0]}
    variant = MidpointFormulation(kernel="rbf").solve(SmoothSolver(max_iter=40))
    display = PathDisplay.from_variant(variant, X, y, settings, cv=2)
    assert display.scores.shape == (2, 3)
    assert display.scores[1].max() < 0.07 < display.scores[0].min()


@pytest.mark.parametrize("kind", [ESMClassifier, ESMClassifierCV])
def test_the_classifier_uses_the_formulations_kernel_and_proves_its_fit(kind, tmp_path):
    X, y = make_moons(400, noise=0.15, random_state=0)
    model = kind(MidpointFormulation(kernel="rbf"), cv=3).fit(X[:120], y[:120])
    (solution,) = model.solutions_
    assert (solution.stop, solution.gap <= 1e-3, solution.landmarks) == ("converged", True, None)
    assert solution.ellipsoid.frame.n_features == 2
    assert model.score(X[120:], y[120:]) > 0.94
    esmopt.save(model, tmp_path / "m.esm")
    loaded = esmopt.load(tmp_path / "m.esm")
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert loaded.formulation == model.formulation
    with pytest.raises(InputError, match="Give only one"):
        kind(MidpointFormulation(kernel="rbf"), kernel="poly").fit(X, y)


def test_the_search_takes_three_classes_and_keeps_a_given_width():
    (X, _), y = clouds(60), np.arange(60) % 3
    X[:, 1] += 4 * y
    model = ESMClassifierCV(MidpointFormulation(kernel=RBFKernel(0.5)), cv=2).fit(X, y)
    assert (list(model.best_params_), len(model.solutions_)) == (["formulation__stiffness"], 3)
    assert model.score(X, y) > 0.9


def test_the_midpoint_optimum_is_a_start_only_at_stiff_weights_with_cohesion():
    def start(**fields):
        problem = (formulation := Formulation(**fields)).bind(*clouds(16))
        return problem, midpoint_start(Run(formulation, problem, None), problem)

    problem, matrix = start(cohesion=Auto(), stiffness=300, standardize=False)
    solution = Formulation(cohesion=Auto(), stiffness=300, standardize=False).solve(
        "smooth", *clouds(16)
    )
    assert solution.objective <= problem.objective(matrix)
    assert start(cohesion=Auto())[1] is start(stiffness=300)[1] is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["australian", "liver", "mesothelioma", "sonar"])
@pytest.mark.parametrize("size", ["trace", "logdet", "box"])
def test_every_stock_shape_converges_on_the_papers_data(name, size, paper_data):
    X, y = esmopt.datasets.load(name, paper_data)
    rows = np.random.default_rng(0).permutation(len(y))[:300]
    for shape in ("diagonal", "ball", "bounded"):
        formulation = MidpointFormulation(size, shape=shape)
        with held_warnings():
            assert formulation.solve("smooth", X, y).stop is Status.CONVERGED
            if shape != "diagonal":
                curved = formulation.replace(kernel="rbf")
                assert curved.solve("smooth", X.iloc[rows], y.iloc[rows]).stop is Status.CONVERGED
