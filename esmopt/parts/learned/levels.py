"""Target encoding: each level of a category is replaced by its smoothed class frequencies."""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.parts.learned.ridge import Targets

_PARTS = 20
"""The training rows are split into this many parts. Each is encoded from the other parts'
labels."""

_MAX_SCORES = 3
"""The most scores for a level. With more classes, they are the leading combinations."""


@dataclass(frozen=True, eq=False)
class Levels:
    """The target encoding. The features `places` hold level numbers, which index `tables`."""

    places: Integers
    tables: list[Floats]

    def transform(self, X: Floats) -> Floats:
        """Return the other features, and then the scores."""
        scores = (
            t[X[:, place].astype(int)] for place, t in zip(self.places, self.tables, strict=True)
        )
        return np.hstack([np.delete(X, self.places, axis=1), *scores])

    def owners(self, of_features: Integers) -> Integers:
        """Return the column of each transformed feature, given that of each feature."""
        repeated = of_features[self.places].repeat([table.shape[1] for table in self.tables])
        return np.append(np.delete(of_features, self.places), repeated)


class Tally:
    """Fits the target encoding. `sizes` maps each encoded feature to its number of levels."""

    def __init__(self, targets: Targets, sizes: dict[int, int]) -> None:
        self._targets, self._sizes, self._parts = targets, sizes, []
        X, Y, weights, _ = targets
        for place, size in sizes.items():
            count, total = _sums(keys := X[:, place].astype(int), size, Y, weights)
            prior = _prior_weight(count, total, float(weights @ np.sum(Y**2, axis=1)))
            axes = np.linalg.svd(total / np.sqrt(count + 1), False)[2]
            axes = axes[: min(Y.shape[1] - 1, _MAX_SCORES)].T
            # Their signs are fixed, so that a score means the same in every fold.
            leanings = Y @ (axes * np.copysign(1, axes[0]))
            self._parts.append((keys, size, leanings, prior))

    def levels(self, without: Integers | None = None) -> Levels:
        """Return the encoding, fitted without the families of the rows `without`.

        The other rows are summed afresh. Subtracting from the total would leave a trace of the
        labels in the last digits, and the rank transform would turn that trace into a feature.
        """
        _, _, weights, families = self._targets
        if without is not None:
            weights = weights * ~np.isin(families, families[without])
        tables = []
        for keys, size, leanings, prior in self._parts:
            count, total = _sums(keys, size, leanings, weights)
            tables.append(total / (count + prior))
        return Levels(np.array(list(self._sizes), dtype=np.int64), tables)

    def cross_scored(self) -> Floats:
        """Return the training rows, each encoded without the labels of its own family."""
        X, families = self._targets.X, np.unique(self._targets.families, return_inverse=True)[1]
        parts = np.random.default_rng(0).permutation(families.max() + 1)[families] % _PARTS
        members = [np.flatnonzero(parts == part) for part in range(_PARTS if self._sizes else 0)]
        scored = self.levels().transform(X)
        for rows in members:
            scored[rows] = self.levels(without=rows).transform(X[rows])
        return scored


def _sums(keys: Integers, size: int, Y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each key's weight, as a column, and the weighted sum of its rows of `Y`."""
    count, *sums = (np.bincount(keys, w, size).astype(float) for w in (weights, *(weights * Y.T)))
    return count[:, None], np.column_stack(sums)


def _prior_weight(counts: Floats, sums: Floats, squares: float) -> float:
    """Return the smoothing, in rows: the variance within levels over that between levels.

    It is infinite if the levels differ no more than by chance, as unique levels do.
    """
    n, n_levels = counts.sum(), np.count_nonzero(counts)
    between = np.sum(sums**2 / np.where(counts > 0, counts, 1))
    within = (squares - between) / max(n - n_levels, 1)
    excess = between - (n_levels - 1) * within
    if excess <= 0 or n - n_levels < 1:
        return np.inf
    return float(max(within * (n - np.sum(counts**2) / n) / excess, 1.0))
