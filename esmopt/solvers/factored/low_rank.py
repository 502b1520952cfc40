"""A factor L with few columns, which is faster than a square one and only approximate."""

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss
from esmopt.solvers.factored.full import FullFactor

_FLOOR = 1e-4
"""This over the squared RMS radius is added to F's diagonal. That limits the axes to 100 radii."""


class LowRankFactor(FullFactor):
    """S̃ = LLᵀ plus a small floor under F, which the losses ignore during the search."""

    reach_optimum = False

    def __init__(self, problem: Problem, rank: int) -> None:
        super().__init__(problem)
        self._layout = problem.dimension, rank
        floor = _FLOOR / problem.pairs.bulk.mean_square_radius
        self._floor = np.diag(np.append(0.0, np.full(problem.dimension - 1, floor)))

    def matrix(self, point: Floats) -> Floats:
        return super().matrix(point) + self._floor

    def evaluate(self, point: Floats, width: float) -> tuple[Floats, Loss]:
        problem, factor = self.problem, self._factor(point)
        matrix = factor @ factor.T + self._floor
        is_own = "evaluate" in problem.overrides
        loss = (problem.evaluate if is_own else problem.rounded_regulariser)(matrix, width)
        loss = loss._replace(gradient=2 * loss.gradient @ factor)
        if not is_own:
            weights = problem.weights.hinges
            loss = loss.plus(problem.pairs.factor_loss(factor, weights, width, problem.penalty))
        return matrix, loss._replace(gradient=self._pulled_back(point, loss.gradient).ravel())

    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        """Return the flat direction, and columns that mix all the others with the constant."""
        (full, axis), (order, rank) = self._flat_ellipsoid(rng), self._layout
        mixed = 0.1 * np.random.default_rng(0).normal(size=(order, rank - 1))
        return np.column_stack([full[:, : order - 1] @ axis, mixed]).ravel()
