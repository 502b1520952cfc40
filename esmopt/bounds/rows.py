"""Bounds on the rounding errors in converting the user's rows to a solver's coordinates."""

from typing import Any

import numpy as np

from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats
from esmopt.bounds.enclosure import Enclosure
from esmopt.bounds.regulariser import least_regulariser
from esmopt.formulations import Problem

_SLACK = 1.01
"""Covers the rounding of the few dozen operations on positive numbers below."""


def exact_rows(problem: Problem) -> Enclosure:
    """Enclose the homogeneous rows. Standardising takes two operations on each value."""
    return Enclosure.of(problem.pairs.points, 2)


class SpanCharge:
    """Turns a bound in the rows' span into one in all columns.

    The rotated rows are off by some distance e, and a matrix that beats the bound has F ⪯ R·I. So
    the root of each form is off by at most d = e√R, and each loss by 6(d + d²)(1 + loss).
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._error = problem, _rotation_error(problem)

    @np.errstate(all="ignore")
    def __call__(self, bound: Any) -> Floats:
        """Return the bound, or each of an array, less what the rotation can have cost."""
        if not self._error:
            return bound
        problem, least = self.problem, least_regulariser(self.problem)
        (c1, c2, c3, cohesion, _), (positive, negative) = (
            problem.weights,
            problem.pairs.class_weights,
        )
        room = _SLACK * np.maximum(bound - least, 0) + 4 * EPSILON * abs(least)
        # The regulariser is strongly convex, and least where every eigenvalue is the free one.
        ceiling = _SLACK * problem.free_eigenvalue + np.sqrt(2 * room / c3)
        d = _SLACK * self._error * np.sqrt(ceiling)
        total = c1 * positive * negative + c2 * (positive + negative)
        total += cohesion * (positive**2 + negative**2) / 2
        charge = np.where(d < 0.09, 6 * _SLACK * (d + d**2) * (total + room), np.inf)
        return np.maximum((Enclosure.of(bound) - charge).lower, np.minimum(bound, least))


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
