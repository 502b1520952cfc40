"""Rows that stay sparse, and the few things that a kernel asks of rows, dense or sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from esmopt._typing import Floats, Integers, Mask
from esmopt.errors import TooLargeError

MAX_CELLS = 500_000_000
"""The most values (rows × columns) in a dense table: 4 GB."""

_MOSTLY_FILLED = 2.0
"""A column whose mean is this many standard deviations from 0 has few zeros. Its mean is subtracted
from each value, since subtracting it from the products would cancel digits."""


def check_cells(n_rows: int, n_columns: int, name: str) -> None:
    """Refuse a table whose dense form is too large, before it is allocated."""
    if n_rows * n_columns > MAX_CELLS:
        raise TooLargeError(
            f"{name} has {n_rows:,} rows × {n_columns:,} columns, past the limit of "
            f"{MAX_CELLS:,} values. Use fewer rows, or select or project the columns first."
        )


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The rows of a sparse `matrix`, each less a `shift`. Only `np.asarray` makes them dense."""

    matrix: sparse.csr_array
    shift: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.matrix.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "SparseRows":
        return SparseRows(self.matrix[index], self.shift)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        check_cells(*self.shape, "X")
        return self.matrix.toarray() if self.shift is None else self.matrix.toarray() - self.shift

    def rescaled(self, origin: Floats, scale: Floats) -> "SparseRows":
        """Return (x − origin) / scale for each row."""
        matrix, origin = self.matrix, origin if self.shift is None else origin + self.shift
        is_filled = np.abs(origin) > _MOSTLY_FILLED * scale
        if is_filled.any():
            ones = sparse.csr_array(np.ones((len(self), 1)))
            matrix = matrix - ones @ sparse.csr_array(origin[None] * is_filled)
        parts = matrix.data / scale[matrix.indices], matrix.indices, matrix.indptr
        shift = np.where(is_filled, 0.0, origin / scale)
        return SparseRows(sparse.csr_array(parts, self.shape), shift if shift.any() else None)


def _parts(rows: Any) -> tuple[Any, Floats | None]:
    return (rows.matrix, rows.shift) if isinstance(rows, SparseRows) else (rows, None)


def inner_products(A: Any, B: Any) -> Floats:
    """Return A Bᵀ."""
    (left, of_left), (right, of_right) = _parts(A), _parts(B)
    table = left @ right.T
    table = table.toarray() if sparse.issparse(table) else table
    if of_right is not None:
        table -= (left @ of_right)[:, None]
    if of_left is not None:
        table -= right @ of_left - (0.0 if of_right is None else of_right @ of_left)
    return table


def squared_lengths(rows: Any) -> Floats:
    """Return each row's squared length."""
    if not isinstance(rows, SparseRows):
        return np.einsum("ij,ij->i", rows, rows)
    squares = rows.matrix.power(2).sum(axis=1)
    if rows.shift is None:
        return squares
    return np.maximum(squares - 2 * (rows.matrix @ rows.shift) + rows.shift @ rows.shift, 0)


def summed_sizes(rows: Any) -> Floats:
    """Return a bound on the sizes of the terms that a row's squared length is summed from.

    The rounding error of an inner product is in proportion to the roots of two of these.
    """
    matrix, shift = _parts(rows)
    if shift is None:
        return squared_lengths(rows)
    return (np.sqrt(squared_lengths(SparseRows(matrix))) + np.linalg.norm(shift)) ** 2


def column_moments(rows: Any, shares: Floats | None = None) -> tuple[Floats, Floats]:
    """Return each column's mean and variance. That of a constant column is exactly 0."""
    shares = np.full(len(rows), 1 / len(rows)) if shares is None else shares
    if not isinstance(rows, SparseRows):
        offsets = rows - rows[0]
        offsets -= (mean := shares @ offsets)
        return rows[0] + mean, shares @ np.square(offsets, out=offsets)
    matrix, (n_rows, n_columns) = rows.matrix, rows.shape
    columns, weights = matrix.indices, np.repeat(shares, np.diff(matrix.indptr))
    is_full, first = np.bincount(columns, minlength=n_columns) == n_rows, matrix[[0]].toarray()[0]
    offsets = matrix.data - (first := first * is_full)[columns]
    mean = np.bincount(columns, weights * offsets, n_columns)
    of_zeros = np.maximum(1 - np.bincount(columns, weights, n_columns), 0) * ~is_full * mean**2
    variances = np.bincount(columns, weights * (offsets - mean[columns]) ** 2, n_columns) + of_zeros
    return first + mean - (0.0 if rows.shift is None else rows.shift), variances


def count_nonzero(rows: Any) -> Integers:
    """Return each column's number of values that are not 0, before any shift."""
    if isinstance(rows, SparseRows):
        return np.bincount(rows.matrix.indices, minlength=rows.shape[1])
    return np.count_nonzero(rows, axis=0)


def are_equal(A: Any, B: Any) -> bool:
    """Tell whether two tables are equal and are stored alike."""
    if not (isinstance(A, SparseRows) and isinstance(B, SparseRows)):
        return type(A) is type(B) and np.array_equal(A, B)
    are_alike = A.shape == B.shape and np.array_equal(A.shift, B.shift)  # type: ignore[arg-type]
    return are_alike and not (A.matrix != B.matrix).nnz


def differ_from_next(rows: Any) -> Mask:
    """Tell which rows, of all but the last, differ from the one after them."""
    matrix = _parts(rows)[0]
    return np.asarray((matrix[:-1] != matrix[1:]).sum(axis=1) > 0)


def distinct_rows(rows: Any) -> tuple[Integers, Integers]:
    """Return the first index of each distinct row, in sorted order, and each row's place in it."""
    if not isinstance(rows, SparseRows):
        _, firsts, places = np.unique(rows + 0.0, axis=0, return_index=True, return_inverse=True)
        return firsts, places.ravel()
    matrix, keys = rows.matrix, np.empty(len(rows), object)
    # These keys sort as the dense rows would: an earlier positive value is greater than any zero.
    signs = np.sign(matrix.data)
    entries = np.column_stack([signs * (rows.shape[1] - matrix.indices), matrix.data])
    for number, own in enumerate(np.split(entries, matrix.indptr[1:-1])):
        keys[number] = (*own.ravel().tolist(), 0.0)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
