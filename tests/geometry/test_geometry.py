import threading
import tracemalloc
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds, lift, lowest_form, random_matrix
from threadpoolctl import threadpool_info, threadpool_limits

from esmopt import CompactFormulation, Ellipsoid, SmoothSolver
from esmopt._support import threads
from esmopt.data import tiles
from esmopt.errors import InputError
from esmopt.geometry.pairs import HingeWeights, Pairs
from esmopt.geometry.separation import SeparationRule

seeds = st.integers(0, 10_000)


def pairs_of(X, y):
    return Pairs(lift(np.vstack([X[y == 1], X[y == 0]])), np.ones(len(y)), int(y.sum()))


@given(seeds, st.integers(2, 15), st.integers(1, 4), st.sampled_from(reference.SIZES))
def test_pair_loop_equals_brute_force(seed, n_rows, n_columns, size):
    X, y = clouds(n_rows + n_columns, n_columns, seed)
    X[1] = X[0]  # a segment of length zero
    X, y = np.vstack([X, -X[2:3]]), np.append(y, 0)
    matrix, weights = (
        random_matrix(n_columns + 1, seed),
        {"c1": 0.7, "c2": 1.3, "c3": 0.2, "cohesion": 0.4},
    )
    problem = CompactFormulation(size, standardize=False, **weights).bind(X, y)
    assert_allclose(problem.objective(matrix), reference.objective(matrix, X, y, size, **weights))


def test_alpha_step_equals_the_cone_program():
    X, y = clouds(10, 3)
    pairs, matrix = pairs_of(X, y), 3 * random_matrix(4, 1)
    root, alpha, beta = (
        np.linalg.cholesky(matrix),
        cp.Variable(25, bounds=[0, 1]),
        cp.Variable(25, nonneg=True),
    )
    ends = product(pairs.points[:5], pairs.points[5:])
    cones = [
        cp.sum_squares(root.T @ (z + alpha[k] * (x - z))) - 1 <= beta[k]
        for k, (x, z) in enumerate(ends)
    ]
    cp.Problem(cp.Minimize(cp.sum(beta)), cones).solve(cp.CLARABEL)
    slacks = np.maximum(pairs.forms(matrix, pairs.closest(matrix))[0] - 1, 0)
    assert slacks.max() > 0.1
    assert_allclose(slacks.ravel(), beta.value, atol=1e-6)


def test_oracle_sums_equal_those_over_explicit_points(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_SHAPE", (3, 2))
    rng, pairs, matrix = np.random.default_rng(0), pairs_of(*clouds(15, 3)), random_matrix(4, 0)
    alphas, weights, own = rng.random(pairs.shape), rng.random(pairs.shape), rng.random(15)
    points = alphas[..., None] * pairs.points[:7, None] + (1 - alphas[..., None]) * pairs.points[7:]
    assert_allclose(
        pairs.forms(matrix, alphas)[0], np.einsum("ija,ab,ijb->ij", points, matrix, points)
    )
    expected = (
        np.einsum("ij,ija,ijb->ab", weights, points, points) + pairs.points.T * own @ pairs.points
    )
    assert_allclose(pairs.moment(alphas, weights, own), expected)


@given(seeds)
def test_separation_equals_brute_force(seed):
    X, y = clouds(24, 3, seed, distance=5)
    matrix, Z = 0.5 * random_matrix(4, seed), 2 * clouds(10, 3, seed + 1)[0]
    rule = SeparationRule.build(Ellipsoid.from_matrix(matrix), pairs_of(X, y))
    expected = np.zeros(10) if rule.swallows_class else reference.separation(matrix, X, y, Z)
    assert_allclose(rule.place(Z).separation, expected, atol=1e-12)
    roots = np.sqrt([[lowest_form(matrix, x, z) for x in lift(X)] for z in lift(Z)])
    assert_allclose(
        rule.place(Z).clearance, roots[:, y == 1].mean(1) - roots[:, y == 0].mean(1), atol=1e-9
    )


@pytest.mark.parametrize("shape", [(1, 7), (13, 5), (1000, 1000)])
def test_results_do_not_depend_on_the_tile_shape(monkeypatch, shape):
    data, matrix, weights = clouds(300, 4), random_matrix(5, 0), HingeWeights(1, 2, 3)
    expected = pairs_of(*data).loss(matrix, weights, 0.1)
    monkeypatch.setattr(tiles, "TILE_SHAPE", shape)
    for found, wanted in zip(pairs_of(*data).loss(matrix, weights, 0.1), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-10)


@pytest.mark.parametrize("rank", [None, 2])
def test_results_do_not_depend_on_the_threads(rank):
    X, y = clouds(1500, 4)
    found = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            solution = CompactFormulation(cohesion=1e-6).solve(
                SmoothSolver(max_iter=8, rank=rank), X, y
            )
            found.append(np.append(solution.matrix, solution.separation(X)))
            assert {pool["num_threads"] for pool in threadpool_info()} <= {1, n_threads}
    assert_allclose(*found, rtol=1e-10)


def test_the_pair_loop_gets_the_threads_that_blas_may_use():
    both = threading.Barrier(2, timeout=10)
    with threadpool_limits(2):
        if max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas") < 2:
            pytest.skip("BLAS has one thread here")
        assert sorted(threads.parallel_map(lambda _: both.wait(), range(2))) == [0, 1]
    with threadpool_limits(1):
        assert set(threads.parallel_map(lambda _: threading.get_ident(), range(4))) == {
            threading.get_ident()
        }


def test_blas_is_held_to_one_thread_and_released():
    def blas_threads():
        return {p["num_threads"] for p in threadpool_info() if p["prefix"] == "libscipy_openblas"}

    before, seen = blas_threads(), []
    solver = SmoothSolver(max_iter=1, callback=lambda _: seen.append(blas_threads()))
    CompactFormulation().solve(solver, *clouds())
    assert seen[0] <= {1}
    assert blas_threads() == before


def test_no_array_grows_with_the_pairs():
    X, y = clouds(2000, 10)
    variant = CompactFormulation().solve(SmoothSolver(max_iter=2))
    variant.fit(X[:50], y[:50]).separation(X[:5])
    tracemalloc.start()
    variant.fit(X, y).separation(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 1000 / 2


def test_semi_axes_are_inverse_square_roots():
    ellipse = Ellipsoid([1, 2], np.diag([4, 0.25]))
    assert_allclose(ellipse.axes, [2, 0.5])
    assert_allclose(np.abs(ellipse.directions), [[0, 1], [1, 0]], atol=1e-12)
    assert_allclose(ellipse.volume, np.pi)
    assert_array_equal(ellipse.contains([[1, 3.99], [1, 4.01], [1.51, 2]]), [True, False, False])


@given(seeds)
def test_center_and_shape_describe_the_matrix(seed):
    matrix, (X, _) = random_matrix(4, seed), clouds(30, 3, seed)
    ellipsoid = Ellipsoid.from_matrix(0.9 * matrix / matrix[0, 0])
    offsets = X - ellipsoid.center
    assert_array_equal(
        ellipsoid.contains(X), np.einsum("ia,ab,ib->i", offsets, ellipsoid.shape, offsets) <= 1
    )
    tips = ellipsoid.center + (ellipsoid.directions * ellipsoid.axes).T
    assert_allclose(ellipsoid.form(tips), 1, rtol=1e-6)
    expected = [[lowest_form(ellipsoid.matrix, x, z) <= 1 for z in lift(X[:4])] for x in lift(X)]
    assert_array_equal(ellipsoid.crosses(X[:, None], X[:4]), expected)


def test_degenerate_ellipsoids_have_no_nan():
    empty, slab = (Ellipsoid.from_matrix(np.diag(d)) for d in ([2.0, 1, 1], [0.0, 4, 0]))
    assert (empty.is_empty, empty.volume, empty.axes.tolist()) == (True, 0, [0, 0])
    assert (slab.is_bounded, slab.volume, slab.axes.tolist()) == (False, np.inf, [np.inf, 0.5])
    assert all(np.isfinite(e.center).all() and np.isfinite(e.shape).all() for e in (empty, slab))
    with pytest.raises(InputError, match="semidefinite"):
        Ellipsoid([0, 0], np.diag([1, -1]))


def test_far_points_behind_a_class_are_not_rejected_by_r():
    X, y = np.array([[2, 0.1], [2, -0.1], [-2, 0.1], [-2, -0.1]]), np.array([1, 1, 0, 0])
    rule = SeparationRule.build(Ellipsoid.from_matrix(np.diag([0.0, 1, 1])), pairs_of(X, y))
    assert_array_equal(
        rule.place([[1e3, 0], [-1e3, 0], [0, 1e3], [0, 0]]).separation, [1, -1, 0, 0]
    )
