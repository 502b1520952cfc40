"""The variables of `SmoothSolver`: a factor L with S̃ = LLᵀ, and its starting values."""

import copy
import math

import numpy as np

from esmopt._support.symmetric import divide_out, factorize
from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.formulations.scaling import root_near
from esmopt.geometry.pairs import Loss

_SHRINKAGE = 0.2

_FLOOR = 1e-4
"""With a low-rank factor, this over the squared RMS radius is added to F's diagonal. That limits
the axes to 100 radii."""


class Factorisation:
    """The map from the variables V to S̃ = (TV)(TV)ᵀ.

    The fixed matrix T moves the origin to the midpoint of the class means, and roughly whitens the
    rows to an RMS radius of 1, so that steps in V are well scaled.

    V is square. In the centered formulation it has one column fewer: S̃ then has rank n, and the
    ellipsoid is (x − γ)ᵀF(x − γ) ≤ 1. With a lower `rank`, V has that many columns (`is_thin`). F
    then gets a small floor, which the losses ignore during the search.
    """

    def __init__(self, problem: Problem, rank: int | None = None) -> None:
        pairs, order = problem.pairs.bulk, problem.dimension
        full_rank = order - problem.centered
        self.problem, self.shape = problem, (order, min(rank or full_rank, full_rank))
        self.is_thin, radius = self.shape[1] < full_rank, pairs.mean_square_radius
        self._floor = np.diag(np.append(0.0, np.full(order - 1, _FLOOR / radius)))
        means, covariance = [], np.zeros((order - 1, order - 1))
        for rows in pairs.classes:
            points, share = pairs.points[rows, 1:], pairs.weights[rows] / pairs.weights[rows].sum()
            means.append(share @ points)
            covariance += (points - means[-1]).T * (share / 2) @ (points - means[-1])
        difference = means[0] - means[1]
        variances, directions = np.linalg.eigh(covariance + np.outer(difference, difference) / 4)
        # Shrinking toward the mean variance keeps directions that hold only noise from dominating.
        shrunk = np.maximum(variances, 0) + _SHRINKAGE * radius / len(variances)
        whitening = directions / np.sqrt(shrunk * max(float(np.sum(variances / shrunk)), 1.0))
        self._change: Floats = np.eye(order)
        self._change[0, 1:], self._change[1:, 1:] = -np.mean(means, axis=0) @ whitening, whitening
        self._axis, self._middle = difference @ whitening, np.mean(means, axis=0)
        # The more the pairs outweigh the size term, the wider the optimal ellipsoid.
        on_pairs = problem.weights.c1 * math.prod(pairs.class_weights) / problem.unit
        self._roundness = float(np.clip(1 / np.sqrt(1 + on_pairs), 0.1, 0.7))

    def matrix(self, variables: Floats) -> Floats:
        """Return S̃."""
        factor = self._factor(variables)
        return factor @ factor.T + self._floor if self.is_thin else factor @ factor.T

    def evaluate(self, variables: Floats, width: float) -> tuple[Floats, Loss]:
        """Return S̃, and the objective with its gradient in the flattened V."""
        factor = self._factor(variables)
        matrix = factor @ factor.T + self._floor if self.is_thin else factor @ factor.T
        if self.is_thin and "evaluate" not in self.problem.changes:
            problem, weights = self.problem, self.problem.weights.hinges
            base = problem.rounded_regulariser(matrix, width)
            hinges = problem.pairs.factor_loss(factor, weights, width, problem.penalty)
            loss = base._replace(gradient=2 * base.gradient @ factor).plus(hinges)
        else:
            loss = self.problem.evaluate(matrix, width)
            loss = loss._replace(gradient=2 * loss.gradient @ factor)
        return matrix, loss._replace(gradient=self._pulled_back(variables, loss.gradient).ravel())

    def _factor(self, variables: Floats) -> Floats:
        return self._change @ variables.reshape(self.shape)

    def _pulled_back(self, variables: Floats, gradient: Floats) -> Floats:
        """Turn a gradient in L into one in V."""
        return self._change.T @ gradient

    def around(self, matrix: Floats, width: float = 0.0) -> "Factorisation":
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
        """Return the V of an ellipsoid between the class means, flattened along their difference.

        With `rng`, its centre and its short axis are perturbed at random.
        """
        n = len(self._axis)
        axis = self._axis if rng is None else self._axis + rng.normal(size=n) / n
        length = max(float(np.linalg.norm(axis)), 0.5 / np.sqrt(n))
        variables = np.zeros((n + 1, n + 1 - self.problem.centered))
        variables[1:, :n] = self._roundness * np.eye(n) + 2 * np.outer(axis, axis) / length**3
        variables[0, n:] = 0.3
        if rng is not None:
            variables[0, :n] = 0.5 * rng.normal(size=n) / np.sqrt(n)
        if self.is_thin:
            # The flat direction, and columns that mix all the others with the constant.
            mixed = 0.1 * np.random.default_rng(0).normal(size=(n + 1, self.shape[1] - 1))
            variables = np.column_stack([variables[:, :n] @ axis / length, mixed])
        return variables.ravel()

    def warm_start(self, matrix: Floats) -> Floats:
        """Return the V of a matrix, raised to full rank: a zero column would have no gradient."""
        moved = divide_out(self._change, matrix)
        if self.shape[1] < len(moved):
            return factorize(moved, 1e-9 * moved.trace())[:, -self.shape[1] :].ravel()
        # A triangular factor leaves F's part whole, however large s is beside it.
        factor = np.zeros_like(moved)
        factor[1:, 1:] = factorize(moved[1:, 1:], 1e-9 * (moved[1:, 1:].trace() or 1.0))
        factor[0, 1:] = np.linalg.solve(factor[1:, 1:], moved[0, 1:])
        factor[0, 0] = np.sqrt(max(moved[0, 0] - factor[0] @ factor[0], 1e-9 * moved[0, 0], 1e-18))
        return factor.ravel()
