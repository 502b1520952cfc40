"""The global bound in many columns: each inequality alone, then attempts to break the whole."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import SIZES, clouds, random_matrix
from scipy.optimize import approx_fprime

from esmopt import Auto, Formulation, GlobalSolver, SizeTerm, SmoothSolver, Status, datasets
from esmopt._support.symmetric import to_vector
from esmopt.bounds import curvature, paraboloid
from esmopt.bounds.regulariser import least_regulariser
from esmopt.errors import held_warnings
from esmopt.solvers import Run
from esmopt.solvers.certified import branching, lifted, sharing
from esmopt.solvers.certified.incumbent import Incumbent
from esmopt.solvers.certified.trail import keeping_trail

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

SEEDS = st.integers(0, 10_000)


def multipliers(seed, X, y, scale=1.0, is_wild=False):
    """Bends of every pair at a random anchor: from the search, or from any β and τ at all."""
    rng = np.random.default_rng(seed)
    problem = Formulation(c1=1.0, c2=1.0, c3=1.0, standardize=False).bind(X, y)
    order = problem.dimension
    factor = rng.normal(size=(order, rng.integers(1, order + 1)))
    below = paraboloid.paraboloid_below(problem, scale * factor @ factor.T, 1.0)
    search = lifted.Lifted(problem, below, int(rng.integers(1, 3)))
    search._variables[1:] *= 10 ** rng.uniform(-2, 2)
    record = np.empty((3, *problem.pairs.counts))
    search._evaluate(search._variables, 10 ** rng.uniform(-1, 3), 0.0, record)
    if is_wild:
        record = rng.normal(1, 1, record.shape) * 10 ** rng.uniform(-2, 2, record.shape)
    rows, found = (
        problem.pairs.points @ below.rotation,
        curvature.Multipliers(below.centre, record, None, None),
    )
    prices, alphas, bends = curvature.Bends.of(problem, rows, found)
    return rows, problem.pairs.n_positive, below.centre, np.array([prices, alphas, *bends])


def least_on_segment(a, k, b):
    bend = a + b - 2 * k
    inner = np.where(
        (bend > 0) & (k < a) & (k < b), (a * b - k**2) / np.where(bend, bend, 1), np.inf
    )
    return np.minimum(np.minimum(a, b), inner)


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([1e-2, 0.3, 1.0, 30.0]))
@pytest.mark.slow
def test_a_pairs_quadratic_is_below_its_hinge_for_every_matrix(seed, scale):
    rng, (X, y) = np.random.default_rng(seed), clouds(12, 2, seed)
    X[2], X[5], X[7] = X[0], X[4], X[6] + 1e-7  # repeated, in both classes, and almost so
    rows, n_positive, anchor, record = multipliers(seed, X, y, scale, seed % 3 == 0)
    assert record[0].min() >= 0
    # Any three numbers are the forms of some symmetric matrix, however indefinite or huge.
    moves = rng.normal(size=(3, 3000)) * 10 ** rng.uniform(-3, 1.5, 3000) * scale
    moves[:, :300] *= 1e6
    for i, j in np.argwhere(record[0] > 0):
        (price, alpha, aa, ak, ab, kk, kb, bb), x, z = (
            record[:, i, j],
            rows[i],
            rows[n_positive + j],
        )
        da, dk, db = moves[[0, 0, 0]] if np.array_equal(x, z) else moves
        a, k, b = x @ anchor @ x + da, x @ anchor @ z + dk, z @ anchor @ z + db
        bend = (
            aa * da**2 + kk * dk**2 + bb * db**2 + 2 * (ak * da * dk + ab * da * db + kb * dk * db)
        )
        plane = alpha**2 * a + 2 * alpha * (1 - alpha) * k + (1 - alpha) ** 2 * b - 1
        hinge = np.maximum(least_on_segment(a, k, b) - 1, 0)
        assert np.all(price * (hinge - plane) + bend >= -1e-12 * (1 + np.abs(a) + np.abs(b)))


def test_the_property_above_would_notice_a_bend_that_is_too_small(monkeypatch):
    def shrunk(*arguments):
        *rest, record = original(*arguments)
        record[2:] *= 0.98
        return *rest, record

    original = multipliers
    monkeypatch.setitem(globals(), "multipliers", shrunk)
    with pytest.raises(AssertionError):
        for seed in range(30):
            test_a_pairs_quadratic_is_below_its_hinge_for_every_matrix.hypothesis.inner_test(
                seed, 1.0
            )


@pytest.mark.parametrize("n_positive", [2, 7])
def test_the_hessian_is_the_sum_of_the_bends(n_positive, monkeypatch):
    monkeypatch.setattr(curvature, "_ROWS", 3)
    rng = np.random.default_rng(0)
    x, z = np.split(rng.normal(size=(9, 4)), [n_positive])
    bends, move = rng.normal(size=(6, len(x), len(z))), random_matrix(4, 0) - np.eye(4)
    a, k, b = np.diag(x @ move @ x.T)[:, None], x @ move @ z.T, np.diag(z @ move @ z.T)
    terms = np.broadcast_arrays(a * a, 2 * a * k, 2 * a * b, k * k, 2 * k * b, b * b)
    hessian = curvature.bend_hessian(x, z, bends)
    assert to_vector(move) @ hessian @ to_vector(move) / 2 == pytest.approx(np.vdot(bends, terms))


@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
def test_the_relaxations_gradient_matches_differences(loss):
    problem = Formulation("box", loss=loss).bind(*clouds(10, 2), np.arange(1.0, 11))
    below = paraboloid.paraboloid_below(problem, random_matrix(3, 1) + np.eye(3), 9.0)
    search = lifted.Lifted(problem, below, 2)
    start = search._variables + 0.1 * np.random.default_rng(0).normal(size=(3, 3, 3))
    numeric = approx_fprime(start.ravel(), lambda v: search.slope(v.reshape(3, 3, 3), 0.3, 0.1)[0])
    np.testing.assert_allclose(search.slope(start, 0.3, 0.1)[1].ravel(), numeric, atol=1e-4)


@given(SEEDS, st.sampled_from(SIZES))
def test_the_paraboloid_is_below_the_regulariser_under_the_ceiling(seed, size):
    rng, problem = np.random.default_rng(seed), Formulation(size, c3=1e-6).bind(*clouds(40, 3))
    centre = random_matrix(4, seed) * 10 ** rng.uniform(-2, 2)
    for share in np.logspace(-3, 1, 20):
        other = centre * rng.uniform() + share * random_matrix(4, rng.integers(1000))
        below = paraboloid.paraboloid_below(problem, centre, np.linalg.eigvalsh(other[1:, 1:])[-1])
        value = problem.regulariser(other)[0]
        assert below.at(below.rotation.T @ other @ below.rotation)[0] <= value + 1e-9 * abs(value)
    assert paraboloid.first_ceiling(problem, value) >= np.linalg.eigvalsh(other[1:, 1:])[-1]


def bound_from(formulation, X, y, matrix=None, weights=None):
    """The many-column bound alone, with `matrix` as the best one known."""
    problem = formulation.bind(X, y, weights)
    run = Run(formulation, problem, None)
    best = Incumbent(run, 1e-5, np.inf)
    if matrix is not None:
        best.objective = best.upper_bound = np.inf
        best.offer(matrix)
        best.offer = lambda _: None
    return sharing.share_curvature(run, best, least_regulariser(problem), 500)[1]


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_the_bound_is_below_the_optimum_that_branching_finds(seed):
    rng, n_columns = np.random.default_rng(seed), 1 + seed % 3
    X, y = clouds(14, n_columns, seed, distance=rng.uniform(0, 4))
    X[2], X[5] = X[0], X[4]
    c1, c2, c3 = 10 ** rng.uniform(-12, 4, 3) if seed % 4 == 0 else map(Auto, rng.lognormal(size=3))
    loss, weights = ["hinge", "squared-hinge"][seed % 5 == 0], rng.lognormal(size=14)
    formulation = Formulation(SIZES[seed // 8], c1=c1, c2=c2, c3=c3, loss=loss)
    optimum = formulation.solve(GlobalSolver(gap=1e-6, max_iter=600), X, y, sample_weight=weights)
    poor = optimum.ellipsoid.core * rng.uniform(0.5, 2) + 0.1 * random_matrix(n_columns + 1, seed)
    for start in (None, poor):
        assert bound_from(formulation, X, y, start, weights) <= optimum.objective


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
def test_no_restart_beats_the_bound_in_many_columns(seed):
    rng = np.random.default_rng(seed)
    X, y = clouds(24, 4 + seed % 4, seed, distance=rng.uniform(0, 4))
    c1, c2, c3 = 10 ** rng.uniform(-12, 4, 3) if seed % 2 else map(Auto, rng.lognormal(size=3))
    formulation = Formulation(SIZES[seed % 3], c1=c1, c2=c2, c3=c3, standardize=seed % 4 < 2)
    with held_warnings():
        restarted = formulation.solve(SmoothSolver(n_restarts=10, max_iter=150), X, y)
    solution = formulation.solve(GlobalSolver(gap=1e-6, max_iter=600), X, y)
    assert solution.lower_bound <= min(restarted.objective, solution.objective)
    assert (solution.stop is Status.CONVERGED) == (solution.gap <= 1e-6)


@pytest.mark.parametrize("size", SIZES)
def test_the_proof_takes_no_bend_on_trust(size):
    formulation, (X, y) = Formulation(size, c1=Auto(10)), clouds(20, 5)
    with keeping_trail() as trail:
        solution = formulation.solve(GlobalSolver(max_iter=160), X, y)
    _, below, found, _ = trail.rounds[-1]
    for factors in ([1, 0, 0], [1, -1, -1], [1, 1e9, 1], [1, 1, 1e9], [-1, 1, 1], [1, np.nan, 1]):
        forged = replace(found, of_pairs=found.of_pairs * np.reshape(factors, (3, 1, 1)))
        proof = curvature.prove(formulation.bind(X, y), below, forged)
        assert proof is None or proof.bound <= solution.objective


@pytest.mark.parametrize("size", SIZES)
def test_the_optimum_of_real_data_is_proven(size, heart):
    solution = Formulation(size).solve("global", *heart)
    assert (solution.stop, solution.gap <= 1e-3) == (Status.CONVERGED, True)
    X = (heart[0] - heart[0].mean(axis=0)) / heart[0].std(axis=0)
    literal = reference.objective(solution.ellipsoid.core, X, heart[1], size, *solution.weights[:3])
    assert solution.objective == pytest.approx(literal)


def test_whole_weights_count_as_repeated_rows_even_in_both_classes():
    (X, y), counts = clouds(40, 5), np.arange(40) % 3 + 1
    X[1] = X[0]
    weighted = Formulation().solve(GlobalSolver(gap=1e-4), X, y, sample_weight=counts)
    repeated = Formulation().solve(GlobalSolver(gap=1e-4), X.repeat(counts, 0), y.repeat(counts))
    assert (weighted.stop, repeated.stop) == (Status.CONVERGED,) * 2
    assert weighted.lower_bound == pytest.approx(repeated.lower_bound, rel=1e-4)


def test_a_gap_that_cannot_close_is_not_convergence(capsys):
    formulation, (X, y) = Formulation("box", c1=Auto(10)), clouds(30, 6)
    solution = formulation.solve(GlobalSolver(progress=True), X, y)
    assert (solution.stop, solution.gap > 1e-3) == (Status.BOUND_LIMIT, True)
    assert solution.gap == (solution.objective - solution.lower_bound) / solution.objective
    assert all(
        a.lower_bound <= b.lower_bound <= b.objective <= a.objective
        for a, b in pairwise(solution.history)
    )
    assert "lower_bound=" in capsys.readouterr().err
    for solver, stop in (
        (GlobalSolver(time_limit=1e-9), Status.TIME_LIMIT),
        (GlobalSolver(max_iter=3), Status.ITERATION_LIMIT),
        (GlobalSolver(callback=lambda record: record.number == 2), Status.STOPPED),
    ):
        short = formulation.solve(solver, X, y)
        assert (short.stop, -np.inf < short.lower_bound < solution.objective) == (stop, True)
    assert formulation.solve("smooth", X, y).gap is None


def test_a_users_size_term_gets_a_weaker_bound():
    class Root(SizeTerm):
        def value(self, f):
            return np.sum(f**-0.5)

        def gradient(self, f):
            return -0.5 * f**-1.5

    X, y = clouds(40, 5)
    restarted = Formulation(Root()).solve(SmoothSolver(n_restarts=5), X, y)
    solution = Formulation(Root()).solve("global", X, y)
    assert 0.97 * restarted.objective < solution.lower_bound <= restarted.objective


def test_many_pairs_in_few_columns_are_bounded_and_then_branched_on(monkeypatch):
    X, y = datasets.make_toy("overlap", 30)
    formulation = Formulation("box", c1=Auto(10))
    expected = formulation.solve("global", X, y)
    monkeypatch.setattr(branching, "ROUND_HINGES", 100)
    solution = formulation.solve("global", X, y)
    assert solution.stop is Status.CONVERGED
    assert solution.lower_bound <= expected.objective <= 1.001 * solution.objective


def test_more_columns_than_rows_are_bounded_in_their_span():
    X, y = clouds(12, 200)
    solution = Formulation("logdet", standardize=False).solve("global", X, y)
    literal = reference.objective(solution.matrix, X, y, "logdet", *solution.weights[:3])
    assert 0.99 * literal < solution.lower_bound <= literal
