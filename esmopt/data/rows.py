"""The training rows: their points, their classes and their weights."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.data.frame import FAR, remoteness

_CACHED_CELLS = 30_000
"""A batch of this many numbers stays in the second-level cache."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Weighted rows (1, x), sorted by class from the last label to the first.

    Of two classes, the positive one therefore comes first.

    Attributes
    ----------
    splits : int or tuple of int
        The index at which each class after the first begins.
    copy_weights : float or tuple of float
        The weight of one copy of a row, for each class. A heavier row stands for several equal
        rows, which form pairs with one another. With infinity, no row does.
    """

    points: Floats
    weights: Floats
    splits: int | tuple[int, ...]
    copy_weights: float | tuple[float, ...] = field(default=1.0, kw_only=True)

    @cached_property
    def classes(self) -> tuple[slice, ...]:
        """The rows of each class."""
        splits = self.splits if isinstance(self.splits, tuple) else (int(self.splits),)
        return tuple(slice(*ends) for ends in pairwise((0, *splits, len(self.points))))

    @cached_property
    def counts(self) -> tuple[int, ...]:
        """The number of rows in each class."""
        return tuple(rows.stop - rows.start for rows in self.classes)

    @property
    def n_across(self) -> int:
        """The number of pairs of rows from different classes."""
        return count_across(self.counts)

    def by_class(self, values: Any) -> Floats:
        """Return one value for each row, given one for each class or one for all."""
        return np.repeat(np.broadcast_to(values, len(self.counts)), self.counts)

    @property
    def codes(self) -> Integers:
        """Each row's class as an index into the sorted labels. The rows run from last to first."""
        return np.repeat(np.arange(len(self.counts))[::-1], self.counts)

    @property
    def point_weights(self) -> Floats:
        """Each row's weight in a sum over rows."""
        return self.weights

    @property
    def class_weights(self) -> list[float]:
        """The total weight of each class."""
        return [float(self.point_weights[rows].sum()) for rows in self.classes]

    @property
    def other_weights(self) -> list[float]:
        """For each class, the total weight of all the others."""
        totals = self.class_weights
        return [sum(totals[:n] + totals[n + 1 :]) for n in range(len(totals))]

    @property
    def across_weight(self) -> float:
        """The total weight of the pairs of rows from different classes."""
        totals = self.class_weights
        return sum(own * sum(totals[n + 1 :]) for n, own in enumerate(totals))

    @property
    def within_weight(self) -> float:
        """An upper bound on the total weight of the pairs within the classes."""
        return sum(total**2 for total in self.class_weights) / 2

    @cached_property
    def copies(self) -> Floats:
        """The number of equal rows that each row stands for. It is at least 1."""
        return np.maximum(self.weights / self.by_class(self.copy_weights), 1.0)

    @cached_property
    def self_weights(self) -> Floats:
        """The weight of the pairs among each row's own copies: k(k − 1) / 2 for the weight k."""
        others = np.maximum(self.weights - self.by_class(self.copy_weights), 0.0)
        return self.point_weights * others / 2

    @cached_property
    def mean_square_radius(self) -> float:
        """The rows' mean squared distance to their mean, or 1 if they all coincide."""
        share = self.weights / self.weights.sum()
        first, height = self.points[0], _CACHED_CELLS // self.points.shape[1] + 1
        batches = [slice(top, top + height) for top in range(0, len(share), height)]
        mean = sum(share[rows] @ (self.points[rows] - first) for rows in batches)
        offsets = (self.points[rows] - first - mean for rows in batches)
        return float(share @ np.concatenate([np.einsum("ij,ij->i", v, v) for v in offsets])) or 1.0

    @cached_property
    def effective_rank(self) -> float:
        """The rows' effective dimension: (Σ λ)² / Σ λ², over their covariance's eigenvalues."""
        share = self.weights / self.weights.sum()
        offsets = self.points - share @ self.points
        covariance = offsets.T * share @ offsets / self.mean_square_radius
        return 1 / (float(np.vdot(covariance, covariance)) or 1.0)

    @cached_property
    def bulk(self) -> "Rows":
        """The rows without extreme outliers, which would dominate a covariance."""
        is_near = remoteness(self.points[:, 1:]).max(axis=1) < FAR
        kept = [rows.start + np.flatnonzero(is_near[rows]) for rows in self.classes]
        if is_near.all() or not all(map(len, kept)):
            return self
        return Rows(self.points, self.weights, self.splits).take(kept)

    def take(self, chosen: list[Integers], **changes: Any) -> Self:
        """Keep some rows, given their indices for each class, and change any further fields."""
        index, splits = np.concatenate(chosen), tuple(accumulate(map(len, chosen[:-1])))
        kept: Any = {"points": self.points[index], "weights": self.weights[index], "splits": splits}
        return replace(self, **kept | changes)

    def _thinned(self, max_rows: int, **changes: Any) -> Self:
        chosen = [
            np.arange(rows.start, rows.stop, math.ceil(count / max_rows))
            for rows, count in zip(self.classes, self.counts, strict=True)
        ]
        factors = np.divide(self.class_weights, [self.weights[own].sum() for own in chosen])
        weights = np.hstack([self.weights[own] * f for own, f in zip(chosen, factors, strict=True)])
        # A row that stands for different rows has no more copies than it had.
        copy_weights = tuple(factors * self.copy_weights)
        return self.take(chosen, weights=weights, copy_weights=copy_weights, **changes)


def count_across(counts: tuple[int, ...]) -> int:
    """Return the number of pairs of rows from different classes, given each class's rows."""
    return math.comb(sum(counts), 2) - sum(math.comb(count, 2) for count in counts)
