"""A square factor L with S̃ = LLᵀ, in roughly whitened coordinates."""

import copy
from itertools import combinations
from typing import Self

import numpy as np

from esmopt._support.symmetric import divide_out, factorize
from esmopt._typing import Floats
from esmopt.data.whitening import centred_on
from esmopt.formulations import Problem
from esmopt.formulations.scaling import root_near
from esmopt.geometry.pairs import Loss
from esmopt.solvers.factored.variables import Variables

_SHRINKAGE = 0.2
"""This fraction of the mean variance is added to each, so that noise alone does not dominate."""


_FLOOR = 1e-4
"""This over the squared RMS radius is added to F's diagonal. That limits the axes to 100 radii."""


class FullFactor(Variables):
    """The map from the flattened matrix V to S̃ = (TV)(TV)ᵀ.

    The fixed matrix T moves the origin to the midpoint of the class means, and roughly whitens the
    rows to an RMS radius of 1, so that steps in V are well scaled.

    V is square. In the centered formulation it has one column fewer: S̃ then has rank n, and the
    ellipsoid is (x − γ)ᵀF(x − γ) ≤ 1.
    """

    def __init__(self, problem: Problem) -> None:
        pairs, order, n_classes = problem.pairs.bulk, problem.dimension, len(problem.pairs.classes)
        self.problem, self._layout = problem, (order, order - problem.centered)
        means, covariance = [], np.zeros((order - 1, order - 1))
        for rows in pairs.classes:
            points, share = pairs.points[rows, 1:], pairs.weights[rows] / pairs.weights[rows].sum()
            means.append(share @ points)
            covariance += (points - means[-1]).T * (share / n_classes) @ (points - means[-1])
        differences = np.array([first - second for first, second in combinations(means, 2)])
        between = np.einsum("pi,pj->ij", differences, differences) / n_classes**2
        variances, directions = np.linalg.eigh(covariance + between)
        difference = differences[np.linalg.norm(differences, axis=1).argmax()]
        shrunk = np.maximum(variances, 0) + _SHRINKAGE * pairs.mean_square_radius / len(variances)
        whitening = directions / np.sqrt(shrunk * max(float(np.sum(variances / shrunk)), 1.0))
        self._axis, self._middle = difference @ whitening, np.mean(means, axis=0)
        self._change = centred_on(self._middle, whitening)
        # The more the pairs outweigh the size term, the wider the optimal ellipsoid.
        on_pairs = problem.weights.c1 * pairs.across_weight / problem.unit
        self._roundness = float(np.clip(1 / np.sqrt(1 + on_pairs), 0.1, 0.7))

    def matrix(self, point: Floats) -> Floats:
        factor = self._factor(point)
        return factor @ factor.T

    def evaluate(self, point: Floats, width: float) -> tuple[Floats, Loss]:
        matrix = (factor := self._factor(point)) @ factor.T
        value, smoothed, gradient = self.problem.evaluate(matrix, width)
        return matrix, Loss(
            value, smoothed, self._pulled_back(point, 2 * gradient @ factor).ravel()
        )

    def _factor(self, point: Floats) -> Floats:
        return self._change @ point.reshape(self._layout)

    def _pulled_back(self, point: Floats, gradient: Floats) -> Floats:
        """Turn a gradient in L into one in V."""
        return self._change.T @ gradient

    def around(self, matrix: Floats, width: float = 0.0) -> Self:
        """Return a copy whose T is rescaled so that `matrix` has V near the identity.

        A unit step then moves the entry s by at least about the smoothing `width`.
        """
        moved = copy.copy(self)
        moved._change = root_near(self.problem, matrix, 1e-2)
        # Near the constant form, s must move as little as the form varies over the rows.
        corner = self.problem.whiten(matrix)[0, 0]
        if not (self.problem.centered or self.problem.size.whole_matrix):
            moved._change[0, 0] *= min(moved._change[0, 0] / np.sqrt(corner or 1.0), 1.0)
        moved._change[0, 0] = max(moved._change[0, 0], width)
        return moved

    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        return self._flat_ellipsoid(rng)[0].ravel()

    def _flat_ellipsoid(self, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        """Return the V of an ellipsoid between the class means, and its short axis.

        That axis is along the means' greatest difference. With `rng`, it and the centre are
        perturbed.
        """
        n = len(self._axis)
        axis = self._axis if rng is None else self._axis + rng.normal(size=n) / n
        length = max(float(np.linalg.norm(axis)), 0.5 / np.sqrt(n))
        start = np.zeros((n + 1, n + 1 - self.problem.centered))
        start[1:, :n] = self._roundness * np.eye(n) + 2 * np.outer(axis, axis) / length**3
        start[0, n:] = 0.3
        if rng is not None:
            start[0, :n] = 0.5 * rng.normal(size=n) / np.sqrt(n)
        return start, axis / length

    def warm_start(self, matrix: Floats) -> Floats:
        moved = divide_out(self._change, matrix)
        if self._layout[1] < len(moved):
            return factorize(moved, 1e-9 * moved.trace())[:, -self._layout[1] :].ravel()
        # A triangular factor leaves F's part whole, however large s is beside it.
        factor = np.zeros_like(moved)
        factor[1:, 1:] = factorize(moved[1:, 1:], 1e-9 * (moved[1:, 1:].trace() or 1.0))
        factor[0, 1:] = np.linalg.solve(factor[1:, 1:], moved[0, 1:])
        factor[0, 0] = np.sqrt(max(moved[0, 0] - factor[0] @ factor[0], 1e-9 * moved[0, 0], 1e-18))
        return factor.ravel()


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
