"""The Lagrangian dual of an S-step, evaluated without an SDP solver."""

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.solvers.alternating.bundle.proximal_bundle import Cut
from esmopt.solvers.duality import OverCone
from esmopt.solvers.step_bound import Slopes, bound_step


class Lagrangian:
    """The dual function of u in [0, 1], where u · hinge_weights are the multipliers λ and μ::

        D(u) = min over S̃ ⪰ 0 of  regulariser(S̃) + Σ u · hinge_weights · excess(S̃)

    Any S̃ ⪰ 0 gives a cut above D, and `least` gives a value below it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.least = problem, OverCone(problem)
        self.alphas: Floats = np.empty(0)

    def __call__(self, scaled: Floats, tolerance: float) -> Cut:
        problem = self.problem
        multipliers = scaled * problem.hinge_weights
        constant, linear = problem.plane(multipliers, self.alphas)
        constant -= problem.loss.corner * multipliers.sum()
        least, matrix = self.least(linear, min(tolerance, 1e-3 * problem.unit))
        return self.cut(matrix)._replace(value=least.value + constant)

    def bound_near(self, matrix: Floats, multipliers: Floats, target: float) -> float:
        """Prove a bound on D at multipliers that are nearly optimal together with `matrix`."""
        slopes = Slopes.of_multipliers(self.problem, self.alphas, multipliers)
        return bound_step(self.problem, slopes, matrix, target)

    def cut(self, matrix: Floats) -> Cut:
        """Return the cut of a positive semidefinite matrix."""
        offset, excess = (
            self.problem.regulariser(matrix)[0],
            self.problem.excess(matrix, self.alphas),
        )
        return Cut(-np.inf, offset, excess - self.problem.loss.corner, matrix)
