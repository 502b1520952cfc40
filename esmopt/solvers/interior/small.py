"""Linear algebra on matrices so small that a call to LAPACK would cost more than the work."""

import math

import numpy as np

from esmopt._support.compiling import subroutine
from esmopt._typing import Floats

_ROOT_TWO = math.sqrt(2)


@subroutine
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@subroutine
def add(vector: Floats, times: float, other: Floats) -> None:
    """Add a multiple of another vector."""
    for i in range(len(vector)):
        vector[i] += times * other[i]


@subroutine
def assign(vector: Floats, other: Floats) -> None:
    """Overwrite a vector with another."""
    for i in range(len(vector)):
        vector[i] = other[i]


@subroutine
def multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Write left · right."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@subroutine
def cholesky(matrix: Floats) -> bool:
    """Overwrite a matrix with its lower factor. Return False if it is not positive definite."""
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if i > j:
                matrix[i, j], matrix[j, i] = rest / matrix[j, j], 0.0
            elif 0 < rest < math.inf:
                matrix[j, j] = math.sqrt(rest)
            else:
                return False
    return True


@subroutine
def solve_factored(factor: Floats, vector: Floats) -> None:
    """Overwrite a vector with (factor · factorᵀ)⁻¹ times it."""
    for i in range(len(vector)):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]


@subroutine
def orthogonalise(rows: Floats, squares: Floats) -> None:
    """Rotate rows until they are orthogonal, and write their squared lengths (one-sided Jacobi).

    Those are the eigenvalues of rows · rowsᵀ, each accurate to its own size.
    """
    for _ in range(30):
        settled = True
        for i in range(len(rows)):
            for j in range(i):
                a = b = cross = 0.0
                for k in range(rows.shape[1]):
                    a, b = a + rows[i, k] ** 2, b + rows[j, k] ** 2
                    cross += rows[i, k] * rows[j, k]
                if cross**2 > 1e-29 * a * b:
                    settled, half = False, (b - a) / 2
                    tangent = cross / (half + math.copysign(math.sqrt(half**2 + cross**2), half))
                    cosine = 1 / math.sqrt(1 + tangent**2)
                    for k in range(rows.shape[1]):
                        x, z = rows[i, k], rows[j, k]
                        rows[i, k] = cosine * (x - tangent * z)
                        rows[j, k] = cosine * (z + tangent * x)
        if settled:
            break
    for i in range(len(rows)):
        squares[i] = 0.0
        for k in range(rows.shape[1]):
            squares[i] += rows[i, k] ** 2


@subroutine
def outer(rows: Floats, i: int, j: int, out: Floats) -> None:
    """Write the vector of the symmetric product of two rows, times √2 if they are not the same."""
    entry, factor = 0, 0.5 if i == j else 1 / _ROOT_TWO
    for a in range(rows.shape[1]):
        for b in range(a, rows.shape[1]):
            mixed = rows[i, a] * rows[j, b] + rows[i, b] * rows[j, a]
            out[entry] = factor * mixed * (1.0 if a == b else _ROOT_TWO)
            entry += 1


@subroutine
def congruence(change: Floats, out: Floats) -> None:
    """Write the matrix that takes the vector of S to that of change · S · changeᵀ."""
    entry = 0
    for i in range(len(change)):
        for j in range(i, len(change)):
            outer(change, i, j, out[entry])
            entry += 1


@subroutine
def unpack(vector: Floats, out: Floats) -> None:
    """Write the symmetric matrix of a vector."""
    entry = 0
    for i in range(len(out)):
        for j in range(i, len(out)):
            out[i, j] = out[j, i] = vector[entry] / (1.0 if i == j else _ROOT_TWO)
            entry += 1


@subroutine
def product_map(vector: Floats, order: int) -> Floats:
    """Return the matrix that takes the vector of S to that of (SY + YS) / 2, given that of Y."""
    y, out = np.empty((order, order)), np.empty((len(vector), len(vector)))
    unpack(vector, y)
    row = 0
    for i in range(order):
        for j in range(i, order):
            column = 0
            for a in range(order):
                for b in range(a, order):
                    total = (i == a) * y[j, b] + (i == b) * y[j, a]
                    total += (j == a) * y[i, b] + (j == b) * y[i, a]
                    factor = (1.0 if i == j else _ROOT_TWO) * (1.0 if a == b else _ROOT_TWO)
                    out[row, column] = total * factor / 4
                    column += 1
            row += 1
    return out


@subroutine
def step_inside(vector: Floats, move: Floats, length: float, scratch: Floats) -> float:
    """Shorten a step until the matrix of vector + length · move is positive definite.

    `scratch` is left with its factor. The result is 0 if no step is short enough.
    """
    trial = np.empty(len(vector))
    while length > 1e-12:
        for i in range(len(vector)):
            trial[i] = vector[i] + length * move[i]
        unpack(trial, scratch)
        if cholesky(scratch):
            return length
        length *= 0.85
    return 0.0
