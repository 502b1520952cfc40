"""The stage that fits one ellipsoid for each pair of classes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from esmopt._support.rows import Rows, balance, class_pairs, glimpse
from esmopt._typing import Floats, Integers
from esmopt.formulations import Variant
from esmopt.formulations.path import solve_in_turn
from esmopt.geometry.intervals import Intervals
from esmopt.geometry.separation import Placement
from esmopt.geometry.threads import borrowed_threads
from esmopt.solution import Solution

_SPREAD_ROWS = 2000
"""The number of rows on which the standard deviation of a clearance is measured."""

_ON_AXIS = 80
"""On a pair's axis, a larger class is replaced by this many evenly spaced quantiles."""


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """A solution for each of :func:`class_pairs`, and the standard deviation of its clearance.

    If `on_axes`, the mapped rows are class scores, and each pair's ellipsoid is an interval on the
    difference of its two scores. Otherwise every ellipsoid uses all coordinates.
    """

    solutions: list[Solution]
    spreads: Floats
    on_axes: bool = False

    @classmethod
    def fit(
        cls, variant: Variant, rows: Rows, balanced: bool, starts: Sequence[Any] = ()
    ) -> "Ellipsoids":
        """Fit on all coordinates. With `balanced`, the two classes of a pair weigh the same.

        `starts` may hold a warm start for each pair.
        """
        found = []
        for pair, start in zip_longest(class_pairs(rows.n_classes), starts):
            X, codes, weights = rows.take(np.isin(rows.codes, pair))
            weights = balance(codes, weights) if balanced else weights
            found.append(
                _with_spread(variant.fit(X, codes, sample_weight=weights, warm_start=start), X)
            )
        solutions, spreads = zip(*found, strict=True)
        return cls(list(solutions), np.array(spreads))

    @classmethod
    def along(cls, variants: list[Variant], rows: Rows, balanced: bool) -> list["Ellipsoids"]:
        """Fit each of several variants like :meth:`fit`, warm-started from one another."""
        pairs = (rows.take(np.isin(rows.codes, pair)) for pair in class_pairs(rows.n_classes))
        paths = [_solve(variants, pair, balanced) for pair in pairs]
        found = (zip(*of_variant, strict=True) for of_variant in zip(*paths, strict=True))
        return [cls(list(solutions), np.array(spreads)) for solutions, spreads in found]

    @classmethod
    @borrowed_threads()
    def fit_on_axes(
        cls, variant: Variant, rows: Rows, balanced: bool, in_sample: Callable[[], Floats]
    ) -> "Ellipsoids":
        """Fit on held-out class scores, which are distributed as those of new rows will be.

        An ellipsoid does not know which side should be which class. If a pair's held-out scores are
        worse than chance, it would learn to reverse the map's predictions. Such a pair is fitted on
        the training scores, `in_sample`, instead.
        """
        members = [np.flatnonzero(rows.codes == code) for code in range(rows.n_classes)]
        found = []
        for negative, positive in class_pairs(rows.n_classes):
            sides = members[negative], members[positive]
            on_axis = _quantiles(rows.X[:, positive] - rows.X[:, negative], rows, sides)
            means = [on_axis.X[on_axis.codes == code].mean() for code in (negative, positive)]
            if means[0] >= means[1]:
                scores = in_sample()
                on_axis = _quantiles(scores[:, positive] - scores[:, negative], rows, sides)
            found += _solve([variant], on_axis, balanced)
        solutions, spreads = zip(*found, strict=True)
        return cls(list(solutions), np.array(spreads), on_axes=True)

    def place(self, mapped: Floats) -> Placement:
        """Score rows with every ellipsoid, one column each. The clearance is standardised."""
        if self.on_axes:
            negative, positive = np.triu_indices(mapped.shape[1], 1)
            placement = self._intervals.place(mapped[:, positive] - mapped[:, negative])
        else:
            placement = Placement(*np.stack([s.rule.place(mapped) for s in self.solutions], -1))
        return placement._replace(clearance=placement.clearance / self.spreads)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals([solution.rule for solution in self.solutions])


def _solve(variants: list[Variant], rows: Rows, balanced: bool) -> list[tuple[Solution, float]]:
    X, codes, weights = rows
    solutions = solve_in_turn(variants, X, codes, balance(codes, weights) if balanced else weights)
    return [_with_spread(solution, X) for solution in solutions]


def _with_spread(solution: Solution, X: Floats) -> tuple[Solution, float]:
    return solution, solution.clearance(glimpse(X, _SPREAD_ROWS)).std() or 1.0


def _quantiles(positions: Floats, rows: Rows, sides: tuple[Integers, Integers]) -> Rows:
    """Return two classes' rows on an axis, with a large class replaced by its quantiles."""
    kept, weights = [], []
    for side in sides:
        own = rows.weights[side]
        if len(side) > _ON_AXIS:
            order = np.argsort(positions[side], kind="stable")
            marks = (np.arange(_ON_AXIS) + 0.5) * own.sum() / _ON_AXIS
            side = side[order[np.searchsorted(np.cumsum(own[order]), marks)]]
            own = np.full(_ON_AXIS, own.sum() / _ON_AXIS)
        kept.append(side)
        weights.append(own)
    chosen = np.concatenate(kept)
    return Rows(positions[chosen, None], rows.codes[chosen], np.concatenate(weights))
