"""The variables of the midpoint formulation: a factor, scaled along the rows' principal axes.

Most hinges are active in that problem, so the curvature along an axis grows with the rows' variance
λᵢ on it. Dividing row i of the factor by √(λᵢ + τ) evens that out. The damping τ is the variance at
which the losses and the regulariser have the same curvature.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss, Pairs

_DAMPING = 2 / 3
"""τ = _DAMPING · R² / √k, for rows of RMS radius R, where the losses outweigh the size term by
k."""

_ROUNDNESS = 10
"""The start is a ball, shrunk along the axes whose variance is over this many τ."""

_LIFT = 1e-4
"""This multiple of the usual start is added to a warm start. A zero column has no gradient."""


class Preconditioned:
    """The map from the flattened V to S̃ = (TV)(TV)ᵀ. It computes in the precision of V."""

    def __init__(self, problem: Problem, rank: int | None = None) -> None:
        pairs, order = problem.pairs, problem.dimension
        bulk = pairs.bulk if problem.frame.is_affine else pairs
        self.problem, self.shape = problem, (order, min(rank or order, order))
        self.is_thin, share = self.shape[1] < order, bulk.weights / bulk.weights.sum()
        mean, self._axes = share @ bulk.points[:, 1:], None
        offsets = bulk.points[:, 1:] - mean
        if problem.frame.is_affine:
            self._axes = np.linalg.eigh(offsets.T * share @ offsets)[1][:, ::-1]
            offsets, mean = offsets @ self._axes, mean @ self._axes
        self._variances, radius = share @ offsets**2, bulk.mean_square_radius
        stiffness = problem.weights.c1 * math.prod(pairs.class_weights)
        stiffness *= 4 * radius**2 / problem.weights.c3
        self._damping = _DAMPING * radius / math.sqrt(max(stiffness, 1e-12))
        self._scales = np.append(1.0, (self._variances + self._damping) ** -0.5)[:, None]
        self._shift = -mean * self._scales[1:, 0]
        self._pairs: dict[Any, Pairs] = {
            np.dtype(float): replace(pairs, points=self._turned(pairs.points.T).T.copy())
        }

    def matrix(self, variables: Floats) -> Floats:
        """Return S̃."""
        factor = self._factor(variables.reshape(self.shape).astype(float))
        return factor @ factor.T

    def evaluate(self, variables: Floats, width: float) -> tuple[Floats, Loss]:
        """Return S̃, and the objective with its gradient in the flattened V."""
        problem, variables = self.problem, variables.reshape(self.shape)
        if variables.dtype not in self._pairs:
            pairs = self._pairs[np.dtype(float)]
            self._pairs[variables.dtype] = replace(
                pairs, points=pairs.points.astype(variables.dtype)
            )
        hinges = self._pairs[variables.dtype].factor_loss(
            variables, problem.weights.hinges, width, problem.penalty
        )
        matrix = (factor := self._factor(variables)) @ factor.T
        base = problem.rounded_regulariser(matrix, width)
        slope = self._turned(base.gradient.astype(factor.dtype, copy=False) @ factor)
        total = base._replace(gradient=2 * slope).plus(hinges)
        return matrix, total._replace(gradient=total.gradient.ravel())

    def residual(self, variables: Floats, gradient: Floats) -> Floats:
        """Return an array whose squared norm is about the gap that a bound would show at V.

        That gap is ‖G‖² / 2c3 for the gradient G in S̃. The gradient in L is 2GL, and the columns of
        L are about orthogonal.
        """
        slope, scales = gradient.reshape(self.shape), self._scales.astype(gradient.dtype)
        slope = slope / scales
        slope[1:] -= np.outer(self._shift.astype(slope.dtype) / scales[1:, 0], slope[0])
        lengths = scales[:, 0] ** 2 @ variables.reshape(self.shape) ** 2
        slope /= np.sqrt(8 * self.problem.weights.c3 * (lengths + 0.1 * lengths.mean()))
        return slope

    def data_start(self) -> Floats:
        """Return the V of a ball that contains few rows, flattened along a ridge discriminant."""
        pairs = self._pairs[np.dtype(float)]
        f = min(self.problem.free_eigenvalue or 1.0, 1 / (2 * self._variances.sum() + 1e-100))
        shrunk = f / (1 + self._variances / (_ROUNDNESS * self._damping))
        variables = np.diag(np.append(0.3, np.sqrt(shrunk))) / self._scales
        signs = np.repeat([1.0, -1.0], pairs.shape)
        share = pairs.weights / np.repeat(pairs.class_weights, pairs.shape) / 2
        ridge = np.diag(np.append(1e-12, 0.3 * self._damping * self._scales[1:, 0] ** 2))
        normal = np.linalg.solve(
            pairs.points.T * share @ pairs.points + ridge, share * signs @ pairs.points
        )
        variables[:, 0] += normal / max(share * signs @ (pairs.points @ normal), 0.1)
        return np.ascontiguousarray(variables[:, : self.shape[1]]).ravel()

    def warm_start(self, matrix: Floats) -> Floats:
        """Return the V of a matrix, raised to full rank."""
        moved = self._solved(self._solved(matrix).T)
        cold = self.data_start().reshape(self.shape)
        return factorize(moved + _LIFT * cold @ cold.T)[:, -self.shape[1] :].ravel()

    def _factor(self, variables: Floats) -> Floats:
        """Return TV."""
        factor = variables * self._scales.astype(variables.dtype)
        factor[0] += self._shift.astype(variables.dtype) @ variables[1:]
        if self._axes is not None:
            factor[1:] = self._axes @ factor[1:]
        return factor

    def _turned(self, matrix: Floats) -> Floats:
        """Return Tᵀ · matrix."""
        turned: Any = matrix.copy()
        if self._axes is not None:
            turned[1:] = self._axes.T @ matrix[1:]
        turned *= self._scales.astype(matrix.dtype)
        turned[1:] += np.outer(self._shift.astype(matrix.dtype), matrix[0])
        return turned

    def _solved(self, matrix: Floats) -> Floats:
        """Return T⁻¹ · matrix."""
        rest = (matrix[1:] if self._axes is None else self._axes.T @ matrix[1:]) / self._scales[1:]
        return np.vstack([matrix[0] - self._shift @ rest, rest])
