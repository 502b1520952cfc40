"""Slow, literal versions of the formulas, which share no code with esmopt."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np

SIZES = ("trace", "logdet", "box")


def clouds(n_rows=20, n_columns=2, seed=0, distance=3.0):
    rng = np.random.default_rng(seed)
    y = np.arange(n_rows) % 2
    X = rng.normal(size=(n_rows, n_columns))
    X[:, 0] += distance * (y - 0.5)
    return X, y


def random_matrix(order, seed):
    factor = np.random.default_rng(seed).normal(size=(order, order))
    return factor @ factor.T / order


def lift(X):
    return np.column_stack([np.ones(len(X)), X])


def lowest_form(matrix, x, z):
    """The least form on a segment, from the parabola through three of its points."""
    q0, q_half, q1 = (p @ matrix @ p for p in (z, (x + z) / 2, x))
    curvature, slope = 2 * (q0 - 2 * q_half + q1), 4 * q_half - 3 * q0 - q1
    if curvature > 0 and 0 < -slope < 2 * curvature:
        return q0 - slope**2 / (4 * curvature)
    return min(q0, q1)


def objective(
    matrix,
    X,
    y,
    size,
    c1,
    c2,
    c3,
    cohesion=0.0,
    centered=False,
    loss=lambda e: max(0, e),
    norm=np.linalg.norm,
):
    points, block = lift(X), matrix[1:, 1:]
    whole = block if centered else matrix
    value = c3 * norm(whole) ** 2 / 2
    if size == "trace":
        value -= np.trace(whole)
    else:
        value += (
            -np.linalg.slogdet(block)[1] if size == "logdet" else np.trace(np.linalg.inv(block))
        )
    value += c2 * sum(loss(1 - p @ matrix @ p) for p in points)
    for i, j in combinations(range(len(X)), 2):
        excess = lowest_form(matrix, points[i], points[j]) - 1
        value += c1 * loss(excess) if y[i] != y[j] else cohesion * loss(-excess)
    return value


def separation(matrix, X, y, Z):
    points = lift(X)
    outside = np.array([p @ matrix @ p > 1 for p in points])

    def share(z, label):
        return np.mean([lowest_form(matrix, x, z) <= 1 for x in points[outside & (y == label)]])

    return np.array([share(z, 0) - share(z, 1) for z in lift(Z)])


def midpoint_sdp(X, y, size, c1, c2, c3, holds=None):
    """The optimum of the paper's S-step at α = 1/2, with any constraint that F `holds`."""
    points = lift(X)
    middles = np.array([(x + z) / 2 for x, z in product(points[y == 1], points[y == 0])])
    S = cp.Variable((points.shape[1],) * 2, PSD=True)
    beta, nu = cp.Variable(len(middles), nonneg=True), cp.Variable(len(points), nonneg=True)
    term = {"trace": -cp.trace(S), "logdet": -cp.log_det(S[1:, 1:]), "box": cp.tr_inv(S[1:, 1:])}
    cost = term[size] + c1 * cp.sum(beta) + c2 * cp.sum(nu) + c3 * cp.sum_squares(S) / 2
    constraints = [
        cp.sum(cp.multiply(middles @ S, middles), axis=1) - 1 <= beta,
        1 - cp.sum(cp.multiply(points @ S, points), axis=1) <= nu,
    ]
    constraints += [holds(S[1:, 1:])] if holds else []
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


def fans(n_rows=24, n_classes=3, n_columns=2, seed=0, distance=2.5):
    """Normal clouds around the points of a circle, with the classes in turn."""
    y, rng = np.arange(n_rows) % n_classes, np.random.default_rng(seed)
    X, angles = rng.normal(size=(n_rows, n_columns)), 2 * np.pi * y / n_classes
    X[:, :2] += distance * np.column_stack([np.cos(angles), np.sin(angles)])
    return X, y


def spirals(n_rows, seed=0, turns=3):
    y, rng = np.arange(n_rows) % 2, np.random.default_rng(seed)
    radii = np.sqrt(rng.uniform(0.01, 1, n_rows))
    angles = 2 * np.pi * turns * radii + np.pi * y
    points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return points + 0.01 * rng.normal(size=(n_rows, 2)), y


def by_clarabel(X, y, solved, loss, size="trace", norm="nuclear"):
    """The optimum of the midpoint formulation, written out from its definition."""
    (c1, c2, c3, cohesion, _), (is_squared, margin) = solved, loss.hinge_form
    points, (i, j) = lift(X), np.transpose(list(combinations(range(len(X)), 2)))
    S = cp.Variable((points.shape[1],) * 2, PSD=True)

    def products(left, right):
        return cp.sum(cp.multiply(left @ S, right), axis=1)

    def losses(excess):
        return cp.sum(cp.pos(excess + margin) ** (1 + is_squared))

    middles = ((points[i] + points[j]) / 2)[y[i] != y[j]]
    x, z = points[i[y[i] == y[j]]], points[j[y[i] == y[j]]]
    # The form is at least t on a segment if and only if its 2 × 2 matrix less t is copositive.
    t, slack = cp.Variable(len(x)), cp.Variable(len(x), nonneg=True)
    a, b, k = products(x, x) - t, products(z, z) - t, products(x, z) - t - slack
    term = {"trace": -cp.trace(S), "logdet": -cp.log_det(S[1:, 1:]), "box": cp.tr_inv(S[1:, 1:])}
    square = {
        "nuclear": cp.trace(S) ** 2,
        "frobenius": cp.sum_squares(S),
        "spectral": cp.pos(cp.lambda_max(S)) ** 2,
    }
    cost = term[size] + c3 * square[norm] / 2 + c2 * losses(1 - products(points, points))
    cost += c1 * losses(products(middles, middles) - 1) + cohesion * losses(1 - t)
    return cp.Problem(cp.Minimize(cost), [cp.SOC(a + b, cp.vstack([2 * k, a - b]))]).solve(
        cp.CLARABEL
    )


def assert_brackets(solution, optimum, must_close=True):
    slack = 1e-6 * abs(optimum)  # Clarabel's own accuracy
    assert solution.lower_bound - slack <= optimum <= solution.objective + slack
    assert (solution.stop == "converged") == (solution.gap <= 1e-3)
    assert solution.stop == "converged" or not must_close
