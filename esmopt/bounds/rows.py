"""Bounds on the rounding errors in converting the user's rows to a solver's coordinates."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats
from esmopt.bounds.enclosure import Enclosure
from esmopt.bounds.regulariser import least_regulariser
from esmopt.formulations import Problem

SLACK = 1.01
"""Covers the rounding of the few dozen operations on positive numbers in a charge."""


def exact_rows(problem: Problem) -> Enclosure:
    """Enclose the homogeneous rows. Standardising takes two operations on each value."""
    return Enclosure.of(problem.pairs.points, 2)


class BoundCorrection(ABC):
    """Turns a bound for the rows that a solver has into one for the user's own problem.

    Only a matrix that beats the bound matters. Its losses sum to at most `room`, the bound less the
    least regulariser, and its eigenvalues are at most a `ceiling`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    @abstractmethod
    def is_due(self) -> bool:
        """Whether the two problems differ."""

    @abstractmethod
    def cost(self, room: Any, ceiling: Any) -> Floats:
        """Bound how much lower such a matrix can be in the user's problem."""

    @np.errstate(all="ignore")
    def __call__(self, bound: Any) -> Floats:
        """Return the bound, or each of an array, less the charge."""
        if not self.is_due:
            return bound
        problem, least = self.problem, least_regulariser(self.problem)
        room = SLACK * np.maximum(bound - least, 0) + 4 * EPSILON * abs(least)
        # The regulariser is strongly convex, and least where every eigenvalue is the free one.
        # With the nuclear norm it is strongly convex in the trace, and least where that is 1 / c3.
        centre = 1 / problem.weights.c3 if problem.norm.schatten == 1 else problem.free_eigenvalue
        ceiling = SLACK * centre + np.sqrt(2 * room / problem.weights.c3)
        charged = (Enclosure.of(bound) - self.cost(room, ceiling)).lower
        return np.maximum(charged, np.minimum(bound, least))


def total_weight(problem: Problem) -> float:
    """Return the sum of the weights of all losses."""
    (c1, c2, cohesion), pairs = problem.weights.hinges, problem.pairs
    return c1 * pairs.across_weight + c2 * sum(pairs.class_weights) + cohesion * pairs.within_weight


class SpanCorrection(BoundCorrection):
    """The charge for the rounding in the rotation into the rows' span.

    The rotated rows are off by some distance e, and F ⪯ R·I. So the root of each form is off by at
    most d = e√R, and each loss by 6(d + d²)(1 + loss).
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._error = _rotation_error(problem)

    @property
    def is_due(self) -> bool:
        return bool(self._error)

    def cost(self, room: Any, ceiling: Any) -> Floats:
        d = SLACK * self._error * np.sqrt(ceiling)
        return np.where(
            d < 0.09, 6 * SLACK * (d + d**2) * (total_weight(self.problem) + room), np.inf
        )


def _rotation_error(problem: Problem) -> float:
    """Bound ‖x − Qp‖ over all rows, where Q is the exactly orthonormal basis nearest to B.

    It is at most ‖x − Bp‖ + ‖B − Q‖‖p‖, and ‖B − Q‖ is at most ‖BᵀB − I‖.
    """
    if problem.unrotated is None:
        return 0.0
    basis, inside = problem.frame.affine("span").basis, problem.pairs.points[:, 1:]
    assert basis is not None
    missed = Enclosure.of(problem.unrotated[:, 1:], 2) - Enclosure.of(inside) @ basis.T
    skew = (Enclosure.of(basis).mT @ basis - np.eye(basis.shape[1])).size
    errors = np.linalg.norm(missed.size, axis=1)
    return float(np.max(errors + np.linalg.norm(skew) * np.linalg.norm(inside, axis=1)))
