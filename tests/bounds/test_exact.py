"""Every bound against exact rational arithmetic, on rows that floating point handles badly."""

import os
from fractions import Fraction

import exact
import numpy as np
import pytest
from reference import SIZES, clouds

from esmopt import (
    BundleSolver,
    ConvexFormulation,
    Formulation,
    GaussSeidelSolver,
    GlobalSolver,
    Hinge,
    MidpointFormulation,
    SmoothSolver,
    SquaredHinge,
    Status,
)
from esmopt._support.symmetric import made_semidefinite
from esmopt.bounds.objective import objective_at_most
from esmopt.errors import InaccurateWarning, SolverError, held_warnings
from esmopt.formulations.step import SStep
from esmopt.solvers.interior.step import in_reach, small_step

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

SEEDS = range(int(os.environ.get("ESMOPT_SEEDS", 12)))
FAULTS = ("far row", "offset", "scales", "wide")


def awkward(seed, n_columns):
    """Return a formulation's fields, rows with one kind of fault, their labels and weights."""
    rng, fault = np.random.default_rng([seed, n_columns]), FAULTS[seed % 4]
    X, y = clouds(4 if fault == "wide" else 8, n_columns, seed, rng.uniform(0, 5))
    huge = rng.choice([-1, 1], n_columns) * 10 ** rng.uniform(0, rng.choice([9, 18]), n_columns)
    chosen = rng.permutation(n_columns)[: rng.integers(1, n_columns + 1)]
    if fault == "far row":
        X[rng.integers(len(X)), chosen] = huge[chosen]
    elif fault == "offset":
        X[:, chosen] += huge[chosen]
    else:
        X[:, chosen] *= huge[chosen] ** rng.choice([-1, 1, 1])
        X[:, -1] = 2 * X[:, 0] if fault == "wide" and n_columns > 1 else X[:, -1]
    c1, c2, c3 = 10 ** (rng.uniform(-12, 4, 3) if rng.random() < 0.5 else rng.uniform(-3, 2, 3))
    loss = rng.choice([Hinge, Hinge, SquaredHinge])(margin=rng.choice([0, 0, 0.5]))
    fields = {"size": SIZES[seed % 3], "c1": c1, "c2": c2, "c3": c3, "loss": loss}
    return fields | {"standardize": False}, X, y, rng.lognormal(size=len(y))


def rivals(formulation, X, y, weights):
    """Yield good matrices: those found on the rows, and on tamer ones that may lead elsewhere."""
    middle = np.median(X, axis=0)
    spread = np.median(np.abs(X - middle), axis=0)
    tame = np.clip(X, middle - 100 * spread, middle + 100 * spread)
    for rows in (X, tame, np.where(np.abs(X).max(axis=0) < 1e4, X, 0)):
        with held_warnings():
            found = formulation.solve(SmoothSolver(max_iter=150), rows, y, sample_weight=weights)
        yield found.matrix


def check_global(seed, n_columns, max_iter):
    fields, X, y, weights = awkward(seed, n_columns)
    shape = [None, None, None, None, "diagonal", None, "bounded"][seed % 7]
    formulation = Formulation(cohesion=fields["c1"] * (seed % 5 == 0), shape=shape, **fields)
    with held_warnings():
        solution = formulation.solve(GlobalSolver(max_iter=max_iter), X, y, sample_weight=weights)
    own, *others = (
        exact.objective(formulation, solution.weights, matrix, X, y, weights)
        for matrix in (solution.matrix, *rivals(formulation, X, y, weights))
    )
    assert all(record.lower_bound <= min(own, *others) for record in solution.history)
    assert solution.lower_bound <= min(own, *others, solution.objective)
    if solution.stop is Status.CONVERGED:
        assert own - Fraction(solution.lower_bound) <= 1.001e-3 * abs(own)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_the_bound_from_cones(seed):
    check_global(seed, 1 + seed // 4 % 2, 300)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_the_bound_from_shared_curvature(seed):
    check_global(seed, 5, 160)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_bound_on_the_convex_sdp(seed):
    fields, X, y, weights = awkward(seed, 1 + seed // 4 % 3)
    formulation = ConvexFormulation(**fields)
    with held_warnings():
        solution = formulation.solve(SmoothSolver(max_iter=300), X, y, sample_weight=weights)
    outer = made_semidefinite(solution.relaxation.matrix - solution.matrix)
    value = exact.convex_objective(
        formulation, solution.weights, solution.matrix, outer, X, y, weights
    )
    assert -np.inf < solution.lower_bound <= min(value, solution.objective)
    if solution.stop is Status.CONVERGED:
        assert value - Fraction(solution.lower_bound) <= 1.1e-4 * abs(value)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("loss", [Hinge(), SquaredHinge(margin=0.5)])
def test_the_bound_on_the_convex_sdp_is_tight_on_ordinary_rows(size, loss):
    (X, y), weights = clouds(8), np.linspace(0.5, 2, 8)
    formulation = ConvexFormulation(size, loss=loss, standardize=False)
    solution = formulation.solve("smooth", X, y, sample_weight=weights)
    outer = made_semidefinite(solution.relaxation.matrix - solution.matrix)
    value = exact.convex_objective(
        formulation, solution.weights, solution.matrix, outer, X, y, weights
    )
    assert 0 <= value - Fraction(solution.lower_bound) <= 1.1e-4 * abs(value)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_bound_on_an_s_step(seed):
    fields, X, y, weights = awkward(seed, 1 + seed // 4 % 3)
    formulation, half = Formulation(**fields), Fraction(1, 2)
    problem, found = formulation.bind(X, y, weights).in_all_columns(), []
    assert in_reach(problem)
    start = problem.unwhiten(np.eye(problem.dimension))
    step = small_step(SStep.after(problem, None), start)
    found.append((made_semidefinite(step.matrix), step.bound))
    for solver in (BundleSolver(max_iter=1, max_bundle_iter=60), GaussSeidelSolver(max_iter=1)):
        if isinstance(solver, BundleSolver) and formulation.loss.hinge_form.is_squared:
            continue
        try:
            with held_warnings():
                solution = formulation.solve(solver, X, y, sample_weight=weights)
        except SolverError as error:
            assert "standardize=True" in str(error)
        else:
            found.append((solution.matrix, solution.history[0].step_bound))
    values = [
        exact.objective(formulation, problem.weights, m, X, y, weights, half) for m, _ in found
    ]
    assert max(bound for _, bound in found) <= min(values)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sweep
def test_the_bound_on_the_midpoint_formulation(seed):
    fields, X, y, weights = awkward(seed, 1 + seed // 4 % 3)
    shape = [None, None, "diagonal", "ball", "bounded"][seed % 5]
    formulation = MidpointFormulation(cohesion=fields["c1"], shape=shape, **fields)
    with held_warnings():
        solution = formulation.solve(SmoothSolver(max_iter=200), X, y, sample_weight=weights)
    own, *others = (
        exact.objective(formulation, solution.weights, matrix, X, y, weights, Fraction(1, 2))
        for matrix in (solution.matrix, *rivals(formulation, X, y, weights))
    )
    assert solution.lower_bound <= min(own, *others)
    assert solution.stop is not Status.CONVERGED or own - solution.lower_bound <= 1.001e-3 * abs(
        own
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_the_upper_bound_on_an_objective(seed):
    fields, X, y, weights = awkward(seed, 3)
    formulation = Formulation(cohesion=0.1, **fields)
    problem = formulation.bind(X, y, weights).in_all_columns()
    for matrix in rivals(formulation, X, y, weights):
        value = exact.objective(formulation, problem.weights, matrix, X, y, weights)
        assert value <= objective_at_most(problem, matrix)


@pytest.mark.parametrize("far", [99999999, -1e6, 1e10])
def test_a_code_for_a_missing_value_leaves_the_optimum_proven(far):
    X, y = np.array([[far], [2.6], [-0.9], [5], [-3.2], [5.3]]), np.arange(6) % 2
    formulation = Formulation("box", c1=100, c2=0.001, c3=0.001, standardize=False)
    solution = formulation.solve("global", X, y)
    rival = np.array([[8.5187, -2.15665], [-2.15665, 0.546]])
    assert solution.stop is Status.CONVERGED
    assert solution.lower_bound <= formulation.objective(rival, X, y)
    assert far < 0 or solution.objective < 1.873


def test_a_small_column_beside_timestamps_stays():
    y = np.arange(10) % 2
    X = np.column_stack([1.7e18 + 1e15 * np.arange(10), 8 * y - 4])
    formulation = Formulation(c1=1, c2=1, c3=10, standardize=False)
    assert formulation.objective(np.diag([0.1, 0, 0.1]), X, y) == pytest.approx(-0.1)
    assert formulation.solve("global", X, y).lower_bound <= -0.1


@pytest.mark.parametrize(
    ("cells", "value", "cause"),
    [(np.s_[3, 2], 1e15, r"Row 3 has 1e\+15 in column 2"), (np.s_[:, 4], 1e13, "Column 4")],
)
def test_a_gap_that_rounding_leaves_open_names_its_cause(cells, value, cause):
    X, y = clouds(20, 5)
    X[cells] += value
    formulation = Formulation("box", c1=0.1, c2=0.1, c3=1, standardize=False)
    with pytest.warns(InaccurateWarning, match=f"{cause}.*standardize=True"):
        assert formulation.solve("global", X, y).stop is Status.INACCURATE
