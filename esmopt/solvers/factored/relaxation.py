"""The variables of the paper's convex SDP: factors L and P, with G⁻¹ = LLᵀ and S̃ = G⁻¹ + PPᵀ."""

import numpy as np

from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.formulations import ConvexFormulation, Problem
from esmopt.geometry.pairs import Loss


class RelaxationFactors:
    """The map from two matrices to L and P, scaled around given `factors`.

    In these coordinates G⁻¹ and S̃ are the identity there, so all steps are alike in effect.

    Attributes
    ----------
    start : array of shape (2, dimension, dimension)
        The point of the given factors.
    unit : float
        A typical change in the objective.
    """

    def __init__(self, problem: Problem, factors: Floats) -> None:
        inner, outer = factors @ factors.mT
        self.problem, self.unit = problem, problem.pull(inner + outer) / problem.dimension
        self._roots = np.array([factorize(m, 1e-14 * m.trace()) for m in (inner, inner + outer)])
        of_inner, of_outer = np.linalg.solve(self._roots, factors)
        # A column of P that has vanished would have no gradient, and could never come back.
        self.start = np.array([of_inner, factorize(of_outer @ of_outer.T, 1e-8)])

    def factors(self, point: Floats) -> Floats:
        """Return L and P."""
        return self._roots @ point

    def evaluate(self, point: Floats, width: float) -> tuple[Floats, Loss]:
        """Return L and P, and the SDP's objective with its gradient in the point."""
        inner, outer = (factors := self.factors(point)) @ factors.mT
        root, price = np.linalg.inv(factors[0]), self.problem.weights.c_inverse
        on_matrix, on_inner = ConvexFormulation.terms(self.problem, inner + outer, inner, width)
        (value, smoothed, on_both), on_inverse = (
            on_matrix.plus(on_inner),
            price * float(np.vdot(root, root)),
        )
        slopes = 2 * np.array([on_both, on_matrix.gradient]) @ factors
        slopes[0] -= 2 * price * root.T @ (root @ root.T)
        return factors, Loss(value + on_inverse, smoothed + on_inverse, self._roots.mT @ slopes)
