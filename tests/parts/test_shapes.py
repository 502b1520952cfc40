"""Shapes, against plain CVXPY programs."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from reference import SIZES, clouds, midpoint_sdp
from scipy.optimize import approx_fprime

from esmopt import (
    Ball,
    Bounded,
    BundleSolver,
    CenteredFormulation,
    ConvexFormulation,
    Diagonal,
    Formulation,
    GaussSeidelSolver,
    GlobalSolver,
    Shape,
    SmoothSolver,
    Status,
    check_part,
)
from esmopt.errors import IncompatibleError, InputError
from esmopt.solvers.factored import local_variables

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

WEIGHTS = {"c1": 0.1, "c2": 0.5, "c3": 0.2}


class Blocks(Shape):
    def restrict(self, matrix):
        group = np.arange(len(matrix)) // 2
        return matrix * (group[:, None] == group)


class Thick(Shape):
    is_isotropic = True

    def project(self, matrix):
        f, vectors = np.linalg.eigh(matrix)
        return vectors * np.clip(f, 0, 0.8) @ vectors.T

    def constraints(self, matrix):
        return [matrix << 0.8 * np.eye(matrix.shape[0])]


# Each with its set in CVXPY, and an exact test of a result.
SHAPES = {
    Diagonal(): (
        lambda F: cp.diag(cp.diag(F)) == F,
        lambda F: not (F - np.diag(F.diagonal())).any(),
    ),
    Ball(): (
        lambda F: F[0, 0] * np.eye(F.shape[0]) == F,
        lambda F: np.array_equal(F, F[0, 0] * np.eye(len(F))),
    ),
    Bounded(0.5): (lambda F: F >> 4 * np.eye(F.shape[0]), lambda F: np.linalg.eigvalsh(F)[0] >= 4),
}


def literal(size, shape, kind=Formulation):
    return kind(size, shape=shape, standardize=False, **WEIGHTS)


@pytest.mark.parametrize(("size", "shape"), product(SIZES, SHAPES))
def test_the_s_step_equals_a_plain_program(size, shape):
    X, y = clouds(10, 3)
    optimum = midpoint_sdp(X, y, size, **WEIGHTS, holds=SHAPES[shape][0])
    for solver, accuracy in (
        (GaussSeidelSolver(max_iter=1), 1e-5),
        (BundleSolver(max_iter=1), 1e-3),
    ):
        step = literal(size, shape).solve(solver, X, y).history[0]
        assert step.step_objective == pytest.approx(optimum, rel=accuracy)
        assert optimum - 2e-3 * abs(optimum) <= step.step_bound <= optimum + 1e-6


@pytest.mark.parametrize(("size", "shape"), product(SIZES, SHAPES))
@pytest.mark.parametrize("data", [(16, 3), (6, 8)], ids=["tall", "wide"])
@pytest.mark.sweep
def test_the_solvers_agree_and_keep_the_shape_exactly(size, shape, data):
    (X, y), formulation = clouds(*data), literal(size, shape)
    smooth = formulation.solve("smooth", X, y)
    stepped = formulation.solve("gauss-seidel", X, y, warm_start=smooth)
    assert smooth.objective - stepped.objective <= 2e-3 * abs(smooth.objective)
    for solution in (smooth, stepped):
        assert solution.stop is Status.CONVERGED
        assert SHAPES[shape][1](solution.matrix[1:, 1:])
        assert formulation.objective(solution.matrix, X, y) == pytest.approx(solution.objective)


@pytest.mark.parametrize("shape", [*SHAPES, Blocks()])
def test_the_global_bound_sees_the_shape(shape):
    (X, y), formulation = clouds(16, 3), Formulation("box", shape=shape)
    proof = formulation.solve(GlobalSolver(max_iter=800), X, y)
    restarted = formulation.solve(SmoothSolver(n_restarts=3), X, y)
    assert 0.98 * restarted.objective <= proof.lower_bound <= restarted.objective


@pytest.mark.parametrize(("kind", "shape"), product((Formulation, CenteredFormulation), SHAPES))
def test_the_factors_gradient_matches_differences(kind, shape):
    factors = local_variables(literal("logdet", shape, kind).bind(*clouds(10, 3)))
    start = factors.data_start(np.random.default_rng(0))
    numeric = approx_fprime(start, lambda at: factors.evaluate(at, 0.5)[1].smoothed)
    np.testing.assert_allclose(
        factors.evaluate(start, 0.5)[1].gradient, numeric, atol=1e-3, rtol=1e-4
    )
    matrix = factors.matrix(start)
    moved = factors.around(matrix)
    np.testing.assert_allclose(moved.matrix(moved.warm_start(matrix)), matrix, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_objective_is_infinite_outside(shape):
    outside = np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 2]])
    assert literal("box", shape).objective(outside, *clouds()) == np.inf


def test_a_diagonal_shape_does_not_depend_on_the_units():
    (X, y), formulation = clouds(20, 3), Formulation("logdet", shape="diagonal", c3=1e-12)
    raw = formulation.replace(standardize=False, c1=0.1, c2=0.5)
    plain, scaled = (raw.solve("smooth", rows, y) for rows in (X, X * [1e3, 1, 1e-2]))
    assert (plain.stop, scaled.stop) == (Status.CONVERGED,) * 2
    assert scaled.objective - 2 * np.log(10) == pytest.approx(plain.objective, abs=0.01)


def test_a_users_shape_needs_no_change_to_any_solver():
    X, y = clouds(12, 3)
    for shape, solvers in ((Blocks(), ["smooth", "bundle"]), (Thick(), ["bundle"])):
        check_part(shape)
        exact = literal("box", shape).solve("gauss-seidel", X, y)
        assert exact.stop is Status.CONVERGED and shape.contains(exact.matrix[1:, 1:])
        for solver in solvers:
            found = literal("box", shape).solve(solver, X, y)
            assert found.objective == pytest.approx(exact.objective, rel=2e-3)


def test_a_pairing_that_cannot_work_names_the_solver_to_use():
    with pytest.raises(IncompatibleError, match=r"restrict\(\) or floor.*GaussSeidelSolver"):
        Formulation(shape=Thick()).solve("smooth")
    with pytest.raises(IncompatibleError, match="CompactFormulation with SmoothSolver"):
        ConvexFormulation(shape="ball")


def test_check_part_finds_a_pattern_that_is_not_closed():
    class Banded(Shape):
        def restrict(self, matrix):
            return np.triu(np.tril(matrix, 1), -1)

    class Careless(Thick):
        def project(self, matrix):
            return 0.5 * super().project(matrix)

    for shape, fault in ((Banded(), "products"), (Careless(), "project")):
        with pytest.raises(InputError, match=fault):
            check_part(shape)
    for shape in SHAPES:
        check_part(shape)
