"""The objectives in exact rational arithmetic. Only the logarithm of log det is rounded."""

import math
from fractions import Fraction
from itertools import combinations

import numpy as np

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


def regulariser(matrix, size, c3, norm="frobenius"):
    square = matrix.trace() ** 2 if norm == "nuclear" else (matrix * matrix).sum()
    value, block = Fraction(c3) * square / 2, matrix[1:, 1:]
    if size == "trace":
        return value - matrix.trace()
    if not all(pivots(block)):
        return math.inf
    if size == "box":
        return value + inverse(block).trace()
    determinant = math.prod(pivots(block))
    shift = determinant.numerator.bit_length() - determinant.denominator.bit_length()
    return value - Fraction(math.log(determinant / Fraction(2) ** shift) + shift * math.log(2))


def hinges(matrix, X, y, weights, prices, loss, alpha=None):
    """The three sums. `prices` are c1, c2 and cohesion. With `alpha`, those of that S-step."""
    rows, weights = rational(np.column_stack([np.ones(len(X)), X])), rational(weights)
    (c1, c2, cohesion), gram = rational(prices), rows @ matrix @ rows.T
    is_squared, margin = loss.hinge_form

    def charge(excess):
        return max(excess + Fraction(margin), 0) ** (1 + is_squared)

    total = c2 * sum(w * charge(1 - q) for w, q in zip(weights, gram.diagonal(), strict=True))
    for i, j in combinations(range(len(X)), 2):
        i, j = (i, j) if y[i] else (j, i)
        a, b, k = gram[i, i], gram[j, j], gram[i, j]
        q = (a * b - k * k) / (a + b - 2 * k) if k < min(a, b) else min(a, b)
        if y[i] != y[j] and alpha is not None:
            q = alpha**2 * a + 2 * alpha * (1 - alpha) * k + (1 - alpha) ** 2 * b
        price = c1 * charge(q - 1) if y[i] != y[j] else cohesion * charge(1 - q)
        total += weights[i] * weights[j] * price
    return total


def objective(formulation, solved, matrix, X, y, weights, alpha=None):
    """The compact objective of a matrix of floats, at the weights that a solution has `solved`."""
    matrix, (c1, c2, c3, cohesion, _) = rational(matrix), solved
    assert pivots(matrix) is not None, "the matrix is not semidefinite"
    total = hinges(matrix, X, y, weights, (c1, c2, cohesion), formulation.loss, alpha)
    return total + regulariser(matrix, formulation.size.name, c3, formulation.norm.name)


def convex_objective(formulation, solved, inner, outer, X, y, weights):
    """The convex SDP's objective at G⁻¹ = `inner` and S̃ = `inner` + `outer`."""
    inner, (c1, c2, c3, _, c_inverse) = rational(inner), solved
    matrix, loss = inner + rational(outer), formulation.loss
    if not all(pivots(inner)):
        return math.inf
    total = hinges(inner, X, y, weights, (c1, 0, 0), loss)
    total += hinges(matrix, X, y, weights, (0, c2, 0), loss)
    total += Fraction(c_inverse) * inverse(inner).trace()
    return total + regulariser(matrix, formulation.size.name, c3)
