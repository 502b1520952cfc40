"""A bound with a kernel holds for that kernel, whatever its factorisation loses."""

from fractions import Fraction

import exact
import numpy as np
import pytest
from reference import clouds

from esmopt import (
    ConvexFormulation,
    Formulation,
    GlobalSolver,
    Hinge,
    MidpointFormulation,
    PolynomialKernel,
    PrecomputedKernel,
    SmoothSolver,
    SquaredHinge,
    Status,
)
from esmopt.bounds.kernel import KernelCorrection
from esmopt.data.gram import Fidelity
from esmopt.errors import InaccurateWarning, held_warnings

WEIGHTS = {"c1": 0.05, "c2": 0.3, "c3": 1.0, "standardize": False}
FREE = -0.5
"""What each direction that no row uses adds to the objective: the least of −f + f² / 2."""


def solve(formulation, solver, X, y):
    with held_warnings() as warnings:
        solution = formulation.solve(solver, X, y)
    return solution, [str(w) for w in warnings if isinstance(w, InaccurateWarning)]


def in_its_convention(value, n_columns, solution):
    """Count the constant of as many directions as the kernel's solution does."""
    return value - FREE * (n_columns + 1 - len(solution.ellipsoid.core))


def with_huge_column(scale, offset=0.0):
    X, y = clouds(30, 3)
    return X, np.column_stack([X, offset + scale * np.random.default_rng(1).uniform(1, 9, 30)]), y


@pytest.mark.parametrize("loss", [Hinge(), SquaredHinge(margin=0.5)])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (1e3, 0), (1e5, 0), (3e6, 0), (1e9, 0), (1, 1e6), (1, 1e9)]
)
@pytest.mark.sweep
def test_no_matrix_on_the_explicit_features_beats_the_bound(scale, offset, loss):
    small, X, y = with_huge_column(scale, offset)
    plain = MidpointFormulation(loss=loss, cohesion=0.05, **WEIGHTS)
    matrix = np.pad(solve(plain, "smooth", small, y)[0].matrix, (0, 1))
    solution, messages = solve(plain.replace(kernel="linear"), SmoothSolver(max_iter=200), X, y)
    value = exact.objective(plain, solution.weights, matrix, X, y, np.ones(30), Fraction(1, 2))
    assert solution.lower_bound <= in_its_convention(float(value), 4, solution)
    assert all((it.lower_bound or -np.inf) <= solution.lower_bound for it in solution.history)
    if len(solution.ellipsoid.core) < 5:
        assert solution.stop is not Status.CONVERGED
        assert solution.stop is Status.ITERATION_LIMIT or "standardize=True" in messages[0]


@pytest.mark.parametrize("offset", [0, 1e6, 1e14])
def test_a_constant_added_to_an_integer_gram_matrix(offset):
    X, y = clouds(30)
    X = np.round(4 * X)
    gram, rows = X @ X.T + offset, np.arange(30)[:, None]
    plain = MidpointFormulation(cohesion=0.05, **WEIGHTS)
    kernel = plain.replace(kernel=PrecomputedKernel(gram), standardize=True)
    reference = solve(plain, "smooth", X - X.mean(axis=0), y)[0]
    solution, messages = solve(kernel, "smooth", rows, y)
    assert solution.lower_bound <= in_its_convention(reference.objective, 2, solution)
    if offset < 1e3:
        assert (solution.stop, messages) == (Status.CONVERGED, [])
    if offset > 1e12:
        assert solution.stop is Status.INACCURATE
        assert "features that are centred" in messages[0]


@pytest.mark.parametrize("degree", [2, 5, 9, 14])
def test_a_polynomial_of_high_degree(degree):
    x, y = np.arange(-6.0, 6)[:, None], np.arange(12) // 2 % 2
    plain = MidpointFormulation(cohesion=0.05, **WEIGHTS)
    kernel = PolynomialKernel(1.0, degree=degree)
    solution, messages = solve(plain.replace(kernel=kernel), SmoothSolver(max_iter=200), x, y)
    # The features 1, √degree · x and so on are among the kernel's. F is 0 on the others.
    low = np.column_stack([np.ones(12), np.sqrt(degree) * x])
    rival = solve(plain, "smooth", low, y)[0].objective
    assert solution.lower_bound <= in_its_convention(rival, min(degree + 1, 12), solution)
    assert bool(messages) or len(solution.ellipsoid.core) == min(degree + 1, 12) + 1


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        (Formulation, "smooth"),
        (Formulation, "bundle"),
        (Formulation, "gauss-seidel"),
        (Formulation, GlobalSolver(max_iter=50)),
        (ConvexFormulation, "smooth"),
        (ConvexFormulation, "direct"),
    ],
)
@pytest.mark.parametrize("landmarks", [None, 10])
@pytest.mark.sweep
def test_every_solver_warns_of_lost_directions(kind, solver, landmarks):
    _, X, y = with_huge_column(1e9)
    formulation = kind(kernel="linear", landmarks=landmarks, standardize=False)
    messages = solve(formulation, solver, X[:16], y[:16])[1]
    assert "Column 3 varies" in messages[0]


@pytest.mark.parametrize("scale", np.geomspace(1e4, 1e9, 21))
def test_no_column_is_dropped_in_silence(scale):
    _, X, y = with_huge_column(scale)
    formulation = Formulation(kernel="linear", standardize=False)
    solution, messages = solve(formulation, SmoothSolver(max_iter=5), X, y)
    assert len(solution.ellipsoid.core) == 5 or "Column 3 varies" in messages[0]


@pytest.mark.parametrize("n_columns", [1, 2, 10])
@pytest.mark.parametrize("kernel", ["rbf", "poly", "linear"])
def test_an_ordinary_kernel_is_proven_without_a_warning(kernel, n_columns):
    formulation = MidpointFormulation(kernel=kernel)
    solution, messages = solve(formulation, "smooth", *clouds(120, n_columns, distance=2))
    assert (solution.stop, messages) == (Status.CONVERGED, [])


@pytest.mark.parametrize("loss", [Hinge(margin=0.3), SquaredHinge(margin=0.5)])
@pytest.mark.parametrize("kind", [MidpointFormulation, ConvexFormulation])
@pytest.mark.parametrize("faint", [1e-3, 1e-2, 1e-1])
@pytest.mark.sweep
def test_the_charge_covers_a_dropped_column_that_separates_the_classes(kind, loss, faint):
    X, y = clouds(12, distance=0.5)
    whole = np.column_stack([X, faint * (2 * y - 1)])
    formulation = kind(loss=loss, **WEIGHTS | {"c1": 1.0, "c2": 1.0})
    kept = solve(formulation, "direct", np.column_stack([X, 0 * y]), y)[0].objective
    lower = solve(formulation, "direct", whole, y)[0].objective
    problem = formulation.replace(kernel="linear").bind(X, y)
    object.__setattr__(problem.frame, "fidelity", Fidelity(12 * faint**2))
    assert kept - lower <= kept - KernelCorrection(problem)(kept)


def test_the_stated_error_covers_the_exact_one():
    X = np.random.default_rng(0).integers(-9, 9, (12, 3)) * [1, 1000, 10**6] + 10**5
    formulation = Formulation(kernel=PolynomialKernel(1.0, degree=3), standardize=False)
    problem = formulation.bind(X, np.arange(12) % 2)
    rows = X[problem.rows].astype(object)
    features = np.vectorize(Fraction)(problem.pairs.points[:, 1:])
    residual = ((rows @ rows.T + 1) ** 3 - features @ features.T).astype(float)
    assert np.linalg.norm(residual, 2) <= problem.frame.fidelity.error
