"""The Lagrangian dual of an S-step, from section 4 of the paper, evaluated with no SDP solver."""

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations.step import SStep
from esmopt.solvers.alternating.bundle.proximal_bundle import Cut
from esmopt.solvers.duality import OverCone


class Lagrangian:
    """The dual function of an S-step: the paper's (15).

    Its argument u lies in [0, 1], and u · hinge_weights are the multipliers λ, μ and ξ::

        D(u) = min over S̃ ⪰ 0 of  size(S̃) + c3 ‖S̃‖² / 2 + Σ u · hinge_weights · excess(S̃)

    With λ ≤ c1 and μ, ξ ≤ c2, the best slacks in (15) are 0, which leaves (16). Any S̃ ⪰ 0 gives a
    cut: a linear function above D. `least` gives a value below D.
    """

    def __init__(self, step: SStep, least: OverCone) -> None:
        self.step, self.problem, self.least = step, step.problem, least

    def __call__(self, scaled: Floats, tolerance: float) -> Cut:
        problem = self.problem
        multipliers = scaled * problem.hinge_weights
        constant, linear = self.step.plane(multipliers)  # (15a)
        constant -= problem.loss.corner * multipliers.sum()
        least, matrix = self.least(linear, min(tolerance, 1e-3 * problem.unit))  # (16), (17)
        return self.cut(matrix)._replace(value=least.value + constant, evidence=least)

    def cut(self, matrix: Floats) -> Cut:
        """Return the cut of a positive semidefinite matrix."""
        return Cut(
            -np.inf, self.problem.regulariser(matrix)[0], self.step.violation(matrix), matrix
        )
