from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import clouds

from esmopt import Formulation
from esmopt._support.symmetric import balanced_factor, made_semidefinite, spectrum, triangle
from esmopt.bounds.enclosure import Enclosure, eigenvalues
from esmopt.bounds.hinges import lowest_form
from esmopt.solvers.certified import cones

SEEDS = st.integers(0, 10_000)
rational = np.vectorize(Fraction, otypes=[object])


def pivots(matrix):
    """The pivots of Gaussian elimination, or None if the matrix is not semidefinite."""
    rest, found = np.array(matrix, dtype=object), []
    while len(rest):
        pivot, row, rest = rest[0, 0], rest[0, 1:], rest[1:, 1:]
        if pivot < 0 or (pivot == 0 and any(row)):
            return None
        rest = rest - np.outer(row, row) / (pivot or 1)
        found.append(pivot)
    return found


def inverse(matrix):
    n = len(matrix)
    both = np.hstack([matrix, rational(np.eye(n))])
    for i in range(n):
        k = next(k for k in range(i, n) if both[k, i])
        both[[i, k]] = both[[k, i]]
        both[i] /= both[i, i]
        for j in set(range(n)) - {i}:
            both[j] -= both[j, i] * both[i]
    return both[:, n:]


def wild(rng, *shape):
    return rng.normal(size=shape) * 10 ** rng.uniform(-18, 18, shape)


def holds(enclosure, value):
    return np.all(rational(enclosure.lower) <= value) and np.all(value <= rational(enclosure.upper))


@given(SEEDS)
def test_every_operation_encloses_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    a, b = wild(rng, 2, 4, 4)
    b[:, 0] = np.linalg.svd(a[:3])[2][-1]  # the products then cancel
    A, exact_a, exact_b = Enclosure.of(a), rational(a), rational(b)
    product, exact_product = A @ b, exact_a @ exact_b
    assert holds(product, exact_product)
    assert holds((product - a) * product / 3.0, (exact_product - exact_a) * exact_product / 3)
    assert holds(product.seen_from(product), exact_product.T @ exact_product @ exact_product)
    assert holds(product.dot(b), (exact_product * exact_b).sum())


@given(SEEDS)
def test_the_least_form_is_enclosed(seed):
    a, b, k = wild(np.random.default_rng(seed), 3, 50)
    least = [
        (x * z - c * c) / (x + z - 2 * c) if c < min(x, z) else min(x, z)
        for x, z, c in zip(*rational([a, b, k]), strict=True)
    ]
    assert holds(lowest_form(a, b, k), np.array(least))


@given(SEEDS)
def test_eigenvalues_are_enclosed_closely_in_any_units(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 8)) * 10 ** rng.uniform(-9, 9, (4, 1))
    matrix = made_semidefinite(root @ root.T)
    found = eigenvalues(Enclosure.of(matrix), spectrum(balanced_factor(matrix))[1])
    assert pivots(rational(matrix) - rational(found.lower.min() * np.eye(4))) is not None
    assert pivots(rational(found.upper.max() * np.eye(4)) - rational(matrix)) is not None
    assert np.all(found.radius <= 1e-8 * found.mid)


@given(SEEDS)
def test_a_singular_product_is_made_exactly_semidefinite(seed):
    root = wild(np.random.default_rng(seed), 4, 2)
    matrix = made_semidefinite(root @ root.T)
    assert pivots(rational(matrix)) is not None
    np.testing.assert_allclose(matrix.diagonal(), np.sum(root**2, axis=1), rtol=1e-11)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_roots_enclose_the_rays_of_a_cone_around_the_semidefinite_matrices(n):
    rows, columns, factors = triangle(n)
    directions = rational([a - b for a, b in combinations(cones.regular_simplex(n), 2)])
    # vᵀFv, for the F whose vector this multiplies.
    facets = directions[:, rows] * directions[:, columns] * (1 + (rows != columns))
    rays = inverse(facets / rational(factors)).T
    found = cones.Cones(Formulation().bind(*clouds(40, n))).roots()[0, n:, n:]
    lengths = [[Fraction(np.linalg.norm(ray.astype(float)))] for ray in rays]
    assert holds(found, rays / np.array(lengths))
