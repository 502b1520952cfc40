"""Choosing the landmarks of a Nyström approximation, from the rows and their weights alone.

This is a randomly pivoted Cholesky factorisation (Chen, Epperly, Tropp and Webber, "Randomly
pivoted Cholesky", arXiv:2207.06503), which keeps the best of a few pivots at each step.
"""

import numpy as np

from esmopt._support.deadline import check_clock
from esmopt._support.sparse_rows import distinct_rows
from esmopt._typing import Floats, Integers
from esmopt.parts.kernels import Kernel

_POOL = 4
"""The landmarks come from a sample of this many rows for each landmark."""

_LEAST_POOL = 1000
"""That sample has at least this many rows."""

_TRIALS = 8
"""The pivots that a step compares. With one, isolated rows are chosen so often that the accuracy is
no better than with a plain random sample."""

_NEGLIGIBLE = 1e-6
"""A row counts as explained once this fraction of its squared length is left. If all are, further
landmarks are drawn by weight alone. So small a share of a weight or a gain is negligible too."""


def choose_landmarks(
    kernel: Kernel, X: Floats, rescaled: Floats, weights: Floats, count: int
) -> Integers:
    """Return the indices of `count` different rows, or of all if there are fewer.

    The rows are sorted, and equal ones are merged. Each draw then inverts a cumulative sum of
    weights, so it does not depend on the rows' order, or on rows of negligible weight.
    """
    distinct, groups = distinct_rows(X)
    masses, rng = np.bincount(groups, weights).astype(float), np.random.default_rng(0)
    size = max(_POOL * count, _LEAST_POOL)
    drawn, times = np.unique(_draw(masses, size, rng), return_counts=True)
    if len(drawn) >= count and np.count_nonzero(masses > _NEGLIGIBLE * masses.max()) > size:
        distinct, masses = distinct[drawn], times.astype(float)
    return distinct[_pivots(kernel, rescaled[distinct], masses, min(count, len(distinct)), rng)]


def _pivots(
    kernel: Kernel, rows: Floats, masses: Floats, count: int, rng: np.random.Generator
) -> Integers:
    """Return the pivots, each of which explains the most weighted variance among its trials."""
    residuals = np.maximum(kernel.matched(rows, rows), 0)
    floors, masses = _NEGLIGIBLE * residuals + 1e-300, masses / masses.sum()
    factor, chosen, unused = np.zeros((count, len(rows))), np.empty(count, np.int64), masses.copy()
    for step in range(count):
        check_clock()
        left = np.maximum(residuals, floors)
        trials = _draw(unused * (left / left.max()), _TRIALS, rng)
        columns = kernel.values(rows[trials], rows) - factor[:step, trials].T @ factor[:step]
        columns *= ((residuals[trials] > floors[trials]) / np.sqrt(left[trials]))[:, None]
        gains = columns**2 @ masses
        # The first of equal gains is taken, whatever their rounding errors.
        best = np.argmax(gains >= (1 - _NEGLIGIBLE) * gains.max())
        factor[step], chosen[step], unused[trials[best]] = columns[best], trials[best], 0.0
        residuals -= factor[step] ** 2
    return np.sort(chosen)


def _draw(masses: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Draw indices with replacement, in proportion to their masses."""
    totals = np.cumsum(masses)
    return np.searchsorted(totals, totals[-1] * (1 - rng.random(count)))
