"""Permutation importance: how much the held-out error rises when a column is shuffled."""

from dataclasses import replace

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.parts.learned.class_scores import LearnedMap
from esmopt.parts.learned.ridge import Targets

_SHUFFLED_ROWS = 4000
"""The number of predictions that the importances may cost."""

_SHUFFLED_COLUMNS = 40
"""The most columns whose importance is measured."""


def measure_importances(
    fits: list[LearnedMap],
    tests: list[Targets],
    owners: Integers,
    rng: np.random.Generator,
) -> Floats:
    """Return the rise in held-out squared error from shuffling each column, scaled to sum to 1."""
    gains = np.bincount(owners) * 1e-30
    if not fits:
        return gains / gains.sum()
    first, columns = fits[0], np.unique(owners)
    assert first.levels is not None
    stretches = np.bincount(first.levels.owners(owners), first.metric.stretch)[columns]
    columns = columns[np.argsort(-stretches)[:_SHUFFLED_COLUMNS]]
    n_rows, moves, slips = _SHUFFLED_ROWS // (len(columns) * len(fits)) + 1, [], []
    for fit, (rows, Y, weights, _) in zip(fits, tests, strict=True):
        drawn = rng.choice(len(Y), (2, min(n_rows, 3 * len(Y))), p=weights / weights.sum())
        X, others = rows[drawn]
        copies = np.vstack([X, *(np.where(owners == column, others, X) for column in columns)])
        scores = (
            replace(fit, blend=1).transform(copies).reshape(-1, len(X), Y.shape[1]) - fit.shares
        )
        moves.append(np.sum((scores[1:] - scores[0]) ** 2, axis=2))
        slips.append(2 * np.sum((scores[1:] - scores[0]) * (scores[0] - Y[drawn[0]]), axis=2))
    # The added error is the scores' squared move, plus a term that is 0 on average unless they had
    # fitted noise. That one is hard to measure, so it counts only as far as it is known.
    move, slip = np.hstack(moves).mean(axis=1), np.hstack(slips)
    trust = move**2 / (move**2 + slip.var(axis=1) / slip.shape[1] + 1e-300)
    gains[columns] += np.maximum(move + trust * slip.mean(axis=1), 0)
    return gains / gains.sum()
