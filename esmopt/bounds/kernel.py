"""Turning a bound for a kernel's computed features into one for the kernel itself.

The features' Gram matrix is within η of the kernel's, in the spectral norm. A row can then have a
part of length √η outside their span. A matrix can use those parts only through its block E between
the span and the rest, for which the regulariser charges κ‖E‖². docs/bounds.md has the proof.
"""

from typing import Any

import numpy as np

from esmopt._typing import Floats
from esmopt.bounds.rows import SLACK, BoundCorrection, SpanCorrection, total_weight
from esmopt.formulations import Problem


class KernelCorrection(BoundCorrection):
    """The charge for the directions that a kernel's factorisation dropped, and for its rounding."""

    @property
    def is_due(self) -> bool:
        # The nuclear norm's features are made to need none.
        return bool(self.problem.frame.fidelity.error) and self.problem.norm.schatten == 2

    def cost(self, room: Any, ceiling: Any) -> Floats:
        problem, eta = self.problem, SLACK * self.problem.frame.fidelity.error
        (c1, c2, c3, cohesion, c_inverse), pairs = problem.weights, problem.pairs
        own, others = pairs.by_class(pairs.class_weights), pairs.by_class(pairs.other_weights)
        loads = SLACK * pairs.weights * (c1 * others + c2 + cohesion * own)
        kappa = c3
        if c_inverse:
            # In the convex SDP the pairs see G⁻¹, whose own block E only c_inverse charges for.
            further = SLACK * np.cbrt(c_inverse / c3)
            free, ceiling = SLACK * problem.free_eigenvalue + further, ceiling + further
            kappa = np.minimum(c3, c_inverse / (free**2 * ceiling))
        reach = eta * np.einsum("ij,ij->i", pairs.points, pairs.points).max()
        shift, form = 3 * eta * ceiling, problem.loss.hinge_form
        assert form is not None
        if not form.is_squared:
            return SLACK * (reach * (loads @ loads) / kappa + shift * total_weight(problem))
        leverage, beta = 4 * reach * loads.max(), shift * np.sqrt(total_weight(problem))
        crossed = np.where(kappa > 4 * leverage, leverage * room / (kappa - 2 * leverage), np.inf)
        return SLACK * (2 * beta * np.sqrt(room) + 2 * beta**2 + crossed)


def correction_for(problem: Problem) -> BoundCorrection:
    """Return the charge for a problem's coordinates."""
    return SpanCorrection(problem) if problem.frame.is_affine else KernelCorrection(problem)
