"""A partial rank transform, which spreads out the crowded values of a skewed column."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from esmopt._support.rows import glimpse
from esmopt._typing import Floats
from esmopt.parts.learned.softening import QUANTILE_ROWS, find_flags

_KNOTS = 49
"""The quantiles between which a rank is interpolated."""

_SIZE_POWER = 4
"""A column's values get the weight ρ⁴ / 2, where ρ is their correlation with their ranks."""

RANGE = 12**0.5
"""The range of ranks that have a variance of 1."""


@dataclass(frozen=True, eq=False)
class Ranks:
    """The map u ↦ shares · u + (1 − shares) · rank(u), for each softened column u.

    The rank is taken among the training rows. The value and the rank have equal weight if they are
    perfectly correlated. The more skewed the column, the more the rank counts. A binary column is
    unchanged.
    """

    knots: Floats
    ranks: Floats
    shares: Floats

    @classmethod
    def fit(cls, X: Floats) -> "Ranks":
        """Find each column's quantiles and their ranks. Equal values share their mean rank."""
        ordered = np.sort(glimpse(X, QUANTILE_ROWS), axis=0).T
        knots = ordered[:, np.linspace(0, ordered.shape[1] - 1, _KNOTS).round().astype(int)]
        below = [
            a.searchsorted(k) + a.searchsorted(k, "right")
            for a, k in zip(ordered, knots, strict=True)
        ]
        ranks = RANGE * (np.array(below) / (2 * ordered.shape[1]) - 0.5)
        sizes = ordered.T - ordered.mean(axis=1)
        ranked = cls(knots, ranks, np.zeros(len(knots))).transform(ordered.T)
        lengths = np.linalg.norm(sizes, axis=0) * np.linalg.norm(ranked, axis=0)
        agreement = np.sum(sizes * ranked, axis=0) / np.maximum(lengths, 1e-300)
        ranks = np.where(find_flags(X)[:, None], knots, ranks)
        return cls(np.ascontiguousarray(knots), ranks, agreement**_SIZE_POWER / 2)

    def then(self, bend: Callable[[Floats], Floats]) -> "Ranks":
        """Return the transform that equals this one and then `bend`, at the knots."""
        ranks = (bend(self.transform(self.knots.T)) - self.shares * self.knots.T) / (
            1 - self.shares
        )
        return Ranks(self.knots, np.ascontiguousarray(ranks.T), self.shares)

    def transform(self, X: Floats) -> Floats:
        """Return softened rows mixed with their ranks."""
        ranked = np.column_stack(list(map(np.interp, X.T, self.knots, self.ranks)))
        return ranked + self.shares * (X - ranked)
