"""The lowest eigenvectors of the losses' gradient C, from products with a few vectors.

They forecast the nuclear norm's bound, and they are the columns that a thin factor lacks.
"""

import numpy as np

from esmopt._typing import Floats
from esmopt.bounds.rows import total_weight
from esmopt.geometry.pairs import Loss
from esmopt.solvers.smooth.low_rank.factor import Directions, ThinFactor, losses_at

_SPARE_PER_ROOT = 0.55
"""This many directions, times the root of the rows, are followed beyond the factor's own. A round
adds at most so many. The optimum's rank grows about as fast."""

_SPARE = (10, 32)
"""The least and the most of those directions."""

_NEW = 5e-4
"""The least size of a new column, as a share of the trace."""

_VANISHED = 2e-6
"""A column below this share is dropped."""


def lowest_directions(
    variables: ThinFactor, factor: Floats, width: float, probes: Floats, n_steps: int
) -> tuple[Loss, Directions]:
    """Return the losses at a factor, and estimates of the lowest eigenpairs of their gradient.

    Each step finds the eigenpairs within the factor, the best directions so far and their scaled
    residuals (block steepest descent). The loss's `smoothed` value is the constant of its tangent.
    """
    rows, rank = variables.rows, factor.shape[1]
    n_kept = rank + int(np.clip(_SPARE_PER_ROOT * rows.n_rows**0.5, *_SPARE))
    vectors = np.hstack([factor, probes.astype(factor.dtype)])
    value, smoothed, products = losses_at(variables.problem, rows, vectors, width, rank)
    constant = smoothed - float(np.vdot(factor.astype(float), products[:, :rank])) / 2
    for step in range(n_steps + 1):
        slopes, change = _eigenpairs(rows.gram(vectors), vectors.T.astype(float) @ products / 2)
        slopes, change = slopes[:n_kept], change[:, :n_kept].astype(factor.dtype)
        vectors, products = vectors @ change, products @ change
        if step < n_steps:
            own = rows.centred_slope(rows.uncentred(vectors)) * (2 * slopes).astype(factor.dtype)
            moves = variables.as_step(products - own)
            moves /= np.abs(moves).max(axis=0) + 1e-30
            moved = losses_at(variables.problem, rows, np.hstack([factor, moves]), width, rank)
            vectors = np.hstack([vectors, moves])
            products = np.hstack([products, moved.gradient[:, rank:]])
    return Loss(value, constant, products), Directions(slopes, vectors)


def regrown(
    variables: ThinFactor, factor: Floats, lowest: Directions, most: int
) -> tuple[Floats, Floats]:
    """Drop the columns that have vanished, and add directions that lower the objective.

    Return a factor of at most `most` columns, and the directions that were not added.
    """
    problem, rows = variables.problem, variables.rows
    squares, turn = np.linalg.eigh(rows.gram(factor))
    trace, kept = squares.sum(), squares >= _VANISHED * squares.sum()
    factor = factor @ turn[:, kept].astype(factor.dtype)
    units = factor / np.sqrt(squares[kept] + 1e-300)
    outside = lowest.vectors - units @ (rows.uncentred(units).T @ rows.uncentred(lowest.vectors))
    # Of the lowest directions' span, keep what lies mostly outside the factor's.
    lengths, mixes = np.linalg.eigh(rows.gram(outside))
    mixes = mixes[:, lengths > 0.5]
    slopes, turn = np.linalg.eigh(mixes.T * lowest.slopes @ mixes)
    price = max(problem.weights.c3 * trace, float(problem.frame.has_outside))
    fresh, gains = outside @ (mixes @ turn), 1 - slopes - price
    is_added = (gains > 0) & (np.arange(len(gains)) < most - factor.shape[1])
    bends = total_weight(problem) / 2 * (rows.variances @ fresh**2) ** 2 + problem.weights.c3
    added = (fresh * np.sqrt(np.maximum(gains / bends, _NEW * trace)))[:, is_added]
    return np.hstack([factor, added]), fresh[:, ~is_added]


def _eigenpairs(gram: Floats, inside: Floats) -> tuple[Floats, Floats]:
    """Solve the eigenproblem of `inside` in a basis whose inner products are `gram`."""
    # A residual of exactly 0 leaves a zero vector, which an infinite length takes out of the basis.
    lengths = np.where(gram.diagonal() > 0, np.sqrt(gram.diagonal()), np.inf)
    squares, turn = np.linalg.eigh(gram / lengths / lengths[:, None])
    # A nearly dependent combination would magnify the rounding of single precision.
    kept = squares > 1e-4
    basis = turn[:, kept] / np.sqrt(squares[kept]) / lengths[:, None]
    slopes, turn = np.linalg.eigh(basis.T @ (inside + inside.T) @ basis / 2)
    return slopes, basis @ turn
