"""Distances between all rows of two tables, in the tables' own precision."""

import numpy as np

from esmopt._support.compiling import compiled
from esmopt._typing import Floats


def squared_distances(left: Floats, right: Floats) -> Floats:
    """Return the squared Euclidean distances."""
    lefts, rights = (np.einsum("ij,ij->i", rows, rows)[:, None] for rows in (left, right))
    squares = np.hstack([-2 * left, lefts, lefts**0]) @ np.hstack([right, rights**0, rights]).T
    return squares.clip(0, np.inf, out=squares)


def manhattan_distances(left: Floats, right: Floats) -> Floats:
    """Return the sums of the absolute differences. SciPy's take several times as long."""
    distances = np.zeros((len(left), len(right)), left.dtype)
    _add_differences(np.array(left, order="C"), np.array(right.T, left.dtype, order="C"), distances)
    return distances


@compiled
def _add_differences(left: Floats, columns: Floats, out: Floats) -> None:
    for i in range(len(left)):
        for k in range(len(columns)):
            value = left[i, k]
            for j in range(columns.shape[1]):
                out[i, j] += abs(value - columns[k, j])


def manhattan_slopes(X: Floats, weights: Floats) -> Floats:
    """Return Σⱼ weights[i, j] · sign(X[i] − X[j]) for each row i."""
    slopes = np.empty(X.shape, X.dtype)
    _add_signed(np.array(X.T, order="C"), np.asarray(weights, X.dtype, order="C"), slopes)
    return slopes


@compiled
def _add_signed(columns: Floats, weights: Floats, out: Floats) -> None:
    zero = out.dtype.type(0)
    for i in range(len(out)):
        for k in range(len(columns)):
            value, total = columns[k, i], zero
            for j in range(len(out)):
                other, weight = columns[k, j], weights[i, j]
                total += (weight if value > other else zero) - (weight if value < other else zero)
            out[i, k] = total
