"""Fitting an entry on some rows, and what the table says of a fitted variant."""

from typing import Any, Self

import numpy as np

from esmopt._typing import Floats, Labels
from esmopt.estimators.routing import fit_copy
from esmopt.estimators.variant import VariantClassifier
from esmopt.experiments.entries import Plan
from esmopt.experiments.evaluation import Sample
from esmopt.experiments.runner import Row
from esmopt.geometry.separation import Placement
from esmopt.solution import Solution, Status

_BEST_FIRST = (
    Status.CONVERGED, Status.ADJUSTED, Status.UNBOUNDED, Status.BOUND_LIMIT, Status.STOPPED,
    Status.INACCURATE, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.SWALLOWS_CLASS,
    Status.EMPTY,
)  # fmt: skip


class ScoredVariant(VariantClassifier):
    """A plan's classifier whose ellipsoids have already placed the rows that it is asked about.

    A fold that was fitted roughly has only those places, and no solutions.
    """

    _known: tuple[Any, list[Placement]]

    def knowing(self, X: Any, placements: list[Placement], classes: Labels, spread: float) -> Self:
        """Keep each ellipsoid's placement of X, and the typical size of the clearance."""
        self._known, self.classes_ = (X, placements), classes
        self._spread = getattr(self, "_spread", spread)
        return self

    def _scores(self, X: Any) -> list[Floats]:
        if X is self._known[0] and not callable(rule := self._rule):
            return [getattr(placement, rule) for placement in self._known[1]]
        return super()._scores(X)


ScoredVariant.__name__ = VariantClassifier.__name__  # messages name the class that the user knows


def fit_classifier(entry: Any, rows: Sample) -> Any:
    """Return a fitted copy of a scikit-learn classifier."""
    return fit_copy(entry, rows.X, rows.y, rows.weights, rows.groups)


def described_fit(plan: Plan, solutions: list[Solution], warnings: list[Warning]) -> Row:
    """Return the columns of a variant's ellipsoids: their worst status, and their sums."""
    reasons, bounds = list(map(str, warnings)), [own.lower_bound for own in solutions]
    if any(own.stop is Status.TIME_LIMIT for own in solutions):
        reasons.insert(0, f"It ran out of time after {plan.solver.time_limit:g} s.")
    return {
        "status": str(max((own.status for own in solutions), key=_BEST_FIRST.index)),
        "objective": sum(own.objective for own in solutions),
        "lower_bound": None if None in bounds else float(np.sum(np.array(bounds, dtype=float))),
        "iterations": sum(own.n_iter for own in solutions),
        "sampled": any(own.sampled for own in solutions),
        "reason": " ".join(reasons),
    } | ({"is_joint": True} if len(solutions[0].classes) > 2 else {})
