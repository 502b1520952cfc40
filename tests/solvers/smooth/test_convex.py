"""The convex SDP without its matrix inequalities, against the conic solver that has them."""

import numpy as np
import pytest
import reference
from reference import SIZES, clouds, lift, random_matrix

from esmopt import ConvexFormulation, SmoothSolver, SpectralNorm, Status, datasets
from esmopt.errors import IncompatibleError, TooLargeError, held_warnings
from esmopt.solvers.smooth.relaxation.bound import bound_convex

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
def test_the_conic_optimum_lies_between_the_bounds(size, loss):
    (X, y), weights = clouds(14, 3), np.linspace(0.2, 3, 14)
    formulation = ConvexFormulation(size, loss=loss)
    smooth, direct = (
        formulation.solve(s, X, y, sample_weight=weights) for s in ("smooth", "direct")
    )
    assert (smooth.stop, smooth.gap <= 1e-4) == (Status.CONVERGED, True)
    assert smooth.lower_bound <= direct.objective <= smooth.objective + 1e-6 * abs(smooth.objective)
    assert smooth.history[-1].lower_bound == smooth.lower_bound


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sweep
def test_the_bound_holds_over_the_papers_range_of_weights(seed):
    rng, (X, y) = np.random.default_rng(seed), clouds(10, 2, seed)
    weights = dict(zip(["c1", "c2", "c3", "c_inverse"], 10 ** rng.uniform(-12, 4, 4), strict=True))
    formulation = ConvexFormulation(SIZES[seed % 3], standardize=False, **weights)
    X = X * 10 ** rng.uniform(-2, 2, 2)
    with held_warnings():
        smooth, direct = (formulation.solve(solver, X, y) for solver in ("smooth", "direct"))
    assert smooth.lower_bound <= min(direct.objective, smooth.objective)
    assert (smooth.stop is Status.CONVERGED) == (smooth.gap <= 1e-4)


@pytest.mark.parametrize("size", SIZES)
def test_the_bound_holds_from_any_point(size):
    (X, y), formulation = clouds(12, 2), ConvexFormulation(size)
    best, problem = formulation.solve("direct", X, y), formulation.bind(X, y)
    for seed, noise in enumerate(np.logspace(-6, 1, 30)):
        inner = best.ellipsoid.core + noise * random_matrix(3, seed)
        matrix = best.relaxation.matrix + noise * random_matrix(3, 100 + seed)
        assert bound_convex(problem, matrix, inner, noise**0.5) <= best.objective


def test_the_objective_is_that_of_a_feasible_point():
    X, y = clouds(12, 2)
    solution = ConvexFormulation("box", standardize=False).solve("smooth", X, y)
    (c1, c2, c3, _, price), both = solution.weights, solution.relaxation
    misses = [
        reference.lowest_form(solution.matrix, x, z) - 1
        for x in lift(X[y == 1])
        for z in lift(X[y == 0])
    ]
    expected = reference.objective(both.matrix, X, y, "box", 0, c2, c3)
    expected += c1 * np.maximum(misses, 0).sum() + price * both.inverse.trace()
    assert solution.objective == pytest.approx(expected)
    np.testing.assert_allclose(solution.matrix @ both.inverse, np.eye(3), atol=1e-9)
    assert np.linalg.eigvalsh(both.matrix - solution.matrix)[0] > -1e-12


def test_a_whole_data_set_is_solved(paper_data):
    X, y = datasets.load("sonar", paper_data)
    assert ConvexFormulation().solve("smooth", X, y).stop is Status.CONVERGED
    with pytest.raises(TooLargeError, match=r"ConvexFormulation\(\).solve\(SmoothSolver\(\)\)"):
        ConvexFormulation().solve("direct", X, y)


def test_limits_keep_the_bound():
    X, y = clouds(30, 4)
    optimum = ConvexFormulation().solve("smooth", X, y)
    for solver, stop in (
        (SmoothSolver(max_iter=2), Status.ITERATION_LIMIT),
        (SmoothSolver(time_limit=1e-9), Status.TIME_LIMIT),
        (SmoothSolver(callback=lambda _: True), Status.STOPPED),
    ):
        short = ConvexFormulation().solve(solver, X, y)
        assert short.stop is stop
        assert short.lower_bound <= optimum.lower_bound <= optimum.objective <= short.objective


def test_what_the_bound_does_not_cover_is_refused():
    class Other(ConvexFormulation):
        def program(self, problem):
            return super().program(problem)

    for formulation, solver, reason in (
        (Other(), "smooth", "its own program"),
        (ConvexFormulation(norm=SpectralNorm()), "smooth", "FrobeniusNorm"),
        (ConvexFormulation(), SmoothSolver(rank=2), "full rank"),
    ):
        with pytest.raises(IncompatibleError, match=f"{reason}.*DirectSolver"):
            formulation.solve(solver)
    with pytest.raises(TooLargeError, match="max_pairs=None"):
        ConvexFormulation().solve(SmoothSolver(max_pairs=1024), *clouds(100))
