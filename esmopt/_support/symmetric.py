"""Symmetric matrices: their factors, and their form as vectors with the same inner product.

In the vector form, leading axes hold a batch.
"""

import math
from functools import cache

import numpy as np

from esmopt._typing import Floats, Integers

EPSILON = float(np.finfo(np.float64).eps)
"""Twice the largest relative error of one floating-point operation."""

_GRADED = 1e-6
"""If the diagonal's least entry is below this fraction of its largest, a plain eigendecomposition
loses the small eigenvalues."""


def factorize(matrix: Floats, floor: float = 0.0) -> Floats:
    """Return L, largest column last, where LLᵀ is `matrix` with eigenvalues raised to `floor`."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(eigenvalues, floor))


def balanced_factor(matrix: Floats) -> Floats:
    """Return L with LLᵀ ≈ `matrix`, in which each row has a small relative error."""
    units = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    # No entry of a semidefinite matrix exceeds these units. Beside a zero diagonal, rounding may.
    balanced = np.clip(matrix / units / units[:, None], -1, 1)
    return factorize(balanced) * units[:, None]


def spectrum(root: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of root · rootᵀ, largest first, and its eigenvectors as columns.

    Sorting the rows by size keeps the small eigenvalues accurate when the columns of the data have
    very different units. Leading axes hold a batch.
    """
    order = np.argsort(-np.abs(root).max(axis=-1), axis=-1)[..., None]
    vectors, singular, _ = np.linalg.svd(np.take_along_axis(root, order, -2), full_matrices=False)
    return singular**2, np.take_along_axis(vectors, np.argsort(order, axis=-2), -2)


def decompose(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a semidefinite matrix's eigenvalues and vectors, accurately in any units."""
    if matrix.diagonal().min() > _GRADED * matrix.diagonal().max():
        return np.linalg.eigh(matrix)
    return spectrum(balanced_factor(matrix))


def semidefinite_product(factor: Floats) -> Floats:
    """Return factor · factorᵀ, with its diagonal raised so that it is exactly semidefinite.

    For k columns, and rows of norm dᵢ, the rounding error in entry i, j is at most k·ε/2·dᵢdⱼ. An
    error matrix of that form is ⪰ −n·k·ε/2·diag(d²), and more than that is added.
    """
    product = factor @ factor.T
    product = (product + product.T) / 2
    return product + np.diag((factor.size + 2 * len(factor)) * EPSILON * product.diagonal())


def is_surely_semidefinite(matrix: Floats) -> bool:
    """Tell whether the stored numbers are semidefinite, beyond any doubt from rounding.

    A Cholesky factor in floating point is exact for a matrix within (n + 1)·ε/2·√(aᵢᵢaⱼⱼ) in each
    entry, so one of the matrix with a diagonal that is lower by n times that is a proof.
    """
    used = matrix.any(axis=0)
    block, n = matrix[np.ix_(used, used)], int(used.sum())
    lowered = block - np.diag(n * (n + 2) * EPSILON / 2 * np.abs(block.diagonal()))
    return np.array_equal(matrix, matrix.T) and is_definite(lowered)


def made_semidefinite(matrix: Floats) -> Floats:
    """Return an exactly semidefinite matrix, given one that is semidefinite up to rounding."""
    matrix = (matrix + matrix.T) / 2
    if is_surely_semidefinite(matrix):
        return matrix
    # Raising the diagonal alone keeps zeros and equal entries as they are.
    order = len(matrix)
    for share in order * (order + 2) * EPSILON * 4.0 ** np.arange(5):
        if is_surely_semidefinite(raised := matrix + np.diag(share * np.abs(matrix.diagonal()))):
            return raised
    return semidefinite_product(balanced_factor(matrix))


def project_semidefinite(matrix: Floats) -> Floats:
    """Return the nearest positive semidefinite matrix."""
    factor = factorize(matrix)
    return factor @ factor.T


def is_definite(matrix: Floats) -> bool:
    """Tell whether a matrix has a Cholesky factor."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def divide_out(root: Floats, matrix: Floats) -> Floats:
    """Solve root · X · rootᵀ = `matrix` for X."""
    return np.linalg.solve(root, np.linalg.solve(root, matrix).T)


@cache
def triangle(order: int) -> tuple[Integers, Integers, Floats]:
    """Return the row, column and factor of each entry of the vector. Entry 0 is the corner s."""
    rows, columns = np.triu_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


@cache
def places(length: int) -> Integers:
    """Return, for a vector of this length, the entry that holds each place of the matrix."""
    order = math.isqrt(2 * length)
    rows, columns, _ = triangle(order)
    found = np.empty((order, order), dtype=np.int64)
    found[rows, columns] = found[columns, rows] = np.arange(length)
    return found


def to_vector(matrix: Floats) -> Floats:
    """Return the upper triangle, with the entries off the diagonal times √2."""
    rows, columns, factors = triangle(matrix.shape[-1])
    return matrix[..., rows, columns] * factors


def to_matrix(vector: Floats) -> Floats:
    """Invert :func:`to_vector`."""
    entries = places(vector.shape[-1])
    return (vector / triangle(len(entries))[2])[..., entries]


def products(left: Floats, right: Floats) -> Floats:
    """Return for each two rows x and z the vector a with a · to_vector(S) = xᵀSz."""
    rows, columns, factors = triangle(left.shape[-1])
    mixed = left[..., rows] * right[..., columns] + left[..., columns] * right[..., rows]
    return mixed * (factors / 2)
