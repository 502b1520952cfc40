"""The smooth solver's variables: a factor L of S̃ = LLᵀ, and where it starts."""

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.formulations.weights import mean_square_radius
from esmopt.geometry.ellipsoid import factorize
from esmopt.geometry.pairs import Loss


class Factorisation:
    """S̃ = (TV)(TV)ᵀ as a function of V.

    The fixed T moves the origin to the midpoint of the class means and the RMS radius to 1, so
    that steps in V are well scaled. V is square, or has one column fewer in the centered
    formulation: then S̃ has rank n, δ is 0, and the ellipsoid is (x − γ)ᵀF(x − γ) ≤ 1.
    """

    def __init__(self, problem: Problem) -> None:
        pairs, order = problem.pairs, problem.dimension
        self.problem, self.shape = problem, (order, order - problem.centered)
        positive, negative = (
            np.average(pairs.points[rows, 1:], axis=0, weights=pairs.weights[rows])
            for rows in pairs.classes
        )
        radius = np.sqrt(mean_square_radius(pairs))
        self._midpoint, self._radius = (positive + negative) / 2, radius
        self._axis = (positive - negative) / radius

    def evaluate(self, variables: Floats, width: float) -> tuple[Floats, Loss]:
        """Return S̃, and the objective with its gradient in the flattened V."""
        factor = self._factor(variables)
        matrix = factor @ factor.T
        loss = self.problem.evaluate(matrix, width)
        gradient = 2 * loss.gradient @ factor
        gradient[1:] -= np.outer(self._midpoint, gradient[0])
        gradient[1:] /= self._radius
        return matrix, loss._replace(gradient=gradient.ravel())

    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        """An ellipsoid between the class means, flattened along their difference.

        With `rng`, its centre and its flat direction are disturbed at random.
        """
        n = len(self._axis)
        axis = self._axis if rng is None else self._axis + rng.normal(size=n) / np.sqrt(n)
        length = max(float(np.linalg.norm(axis)), 0.2)
        variables = np.zeros(self.shape)
        variables[1:, :n] = 0.7 * np.eye(n) + 2 * np.outer(axis, axis) / length**3
        variables[0, n:] = 0.3
        if rng is not None:
            variables[0, :n] = 0.5 * rng.normal(size=n) / np.sqrt(n)
        return variables.ravel()

    def warm_start(self, matrix: Floats) -> Floats:
        """The V of a matrix, lifted to full rank: a zero column of L would have no gradient."""
        root = np.vstack([np.append(1.0, self._midpoint), self._radius * np.eye(len(matrix))[1:]])
        moved = root @ matrix @ root.T
        return factorize(moved, 1e-9 * moved.trace())[:, -self.shape[1] :].ravel()

    def _factor(self, variables: Floats) -> Floats:
        factor = variables.reshape(self.shape).copy()
        factor[1:] /= self._radius
        factor[0] -= self._midpoint @ factor[1:]
        return factor
