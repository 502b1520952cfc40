"""The stage that fits one ellipsoid for each pair of classes, or one between them all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from esmopt._support.rows import LabelledRows, balance, class_pairs, glimpse
from esmopt._support.threads import borrowed_threads
from esmopt._typing import Floats, Integers
from esmopt.formulations import Variant
from esmopt.geometry.separation import Placement
from esmopt.selection.multi_class import by_pair, clearance_spread, solve_groups, spread_of
from esmopt.solution import Solution
from esmopt.tabular.intervals import Intervals
from esmopt.tabular.settings import Settings

_SPREAD_ROWS = 2000
"""The number of rows on which the standard deviation of a clearance is measured."""

_ON_AXIS = 80
"""On a pair's axis, a larger class is replaced by this many evenly spaced quantiles."""


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """A solution for each group of classes, and the spread of its clearance.

    If `on_axes`, the mapped rows are class scores, and each pair's ellipsoid is an interval on the
    difference of its two scores. Otherwise every ellipsoid uses all coordinates.
    """

    solutions: list[Solution]
    spreads: Floats
    on_axes: bool = False

    @classmethod
    def fit(cls, settings: Settings, rows: LabelledRows, start: Any = None) -> "Ellipsoids":
        """Fit on all coordinates. For calibration, the two classes of a pair weigh the same."""
        codes, balanced = np.arange(rows.n_classes), settings.calibrate
        solutions = solve_groups(
            settings.variant, settings.multi_class, rows, codes, start, balanced
        )
        if settings.has_quick_folds:
            spreads = [clearance_spread(solution.rule) for solution in solutions]
        else:
            spreads = [_spread(own, rows.X[np.isin(rows.codes, own.classes)]) for own in solutions]
        return cls(solutions, np.array(spreads))

    @classmethod
    @borrowed_threads()
    def fit_on_axes(
        cls, variant: Variant, rows: LabelledRows, balanced: bool, in_sample: Callable[[], Floats]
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
            X, codes, weights = on_axis
            # A quantile's weight stands for different rows, and not for copies.
            weights = balance(codes, weights) if balanced else weights
            solution = variant._fit(X, codes, weights, None, has_copies=False)
            found.append((solution, _spread(solution, X)))
        solutions, spreads = zip(*found, strict=True)
        return cls(list(solutions), np.array(spreads), on_axes=True)

    @property
    def is_joint(self) -> bool:
        """Whether one ellipsoid lies between more than two classes."""
        return len(self.solutions[0].classes) > 2

    def place(self, mapped: Floats) -> Placement:
        """Score rows, with a column for each pair of classes. The clearance is standardised."""
        if self.on_axes:
            negative, positive = np.triu_indices(mapped.shape[1], 1)
            placement = self._intervals.place(mapped[:, positive] - mapped[:, negative])
        else:
            placement = by_pair([solution.rule.place(mapped) for solution in self.solutions])
        return placement._replace(clearance=placement.clearance / self.spreads)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals([solution.rule for solution in self.solutions])


def _spread(solution: Solution, X: Floats) -> float:
    return spread_of(solution.clearance(glimpse(X, _SPREAD_ROWS)))


def _quantiles(
    positions: Floats, rows: LabelledRows, sides: tuple[Integers, Integers]
) -> LabelledRows:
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
    return LabelledRows(positions[chosen, None], rows.codes[chosen], np.concatenate(weights))
