"""The variables of the midpoint formulation: a factor, scaled along the rows' principal axes.

Most hinges are active in that problem, so the curvature along an axis grows with the rows' variance
λᵢ on it. Dividing row i of the factor by √(λᵢ + τ) evens that out. The damping τ is the variance at
which the losses and the regulariser have the same curvature.
"""

import math
from dataclasses import replace

import numpy as np

from esmopt._support.rows import simplex
from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.data.whitening import DampedWhitening
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss
from esmopt.solvers.factored.shaped import ShapedFactor
from esmopt.solvers.factored.variables import Variables

_DAMPING = 2 / 3
"""τ = _DAMPING · R² / √k, for rows of RMS radius R, where the losses outweigh the size term by
k."""

_ROUNDNESS = 10
"""The start is a ball, shrunk along the axes whose variance is over this many τ."""

_LIFT = 1e-4
"""This multiple of the usual start is added to a warm start. A zero column has no gradient."""

_SINGLE_FROM = 50
"""From this dimension, matrix products dominate the time, so a first run uses single precision."""


_CENTRE_UNIT = 0.3
"""The scale of γ's variables. The first row of V can also move the centre, and does that in fewer
steps: at the scale 1, a kernel's problem takes twice as many."""


class PrincipalFactor(Variables):
    """The map from the flattened V to S̃ = (TV)(TV)ᵀ. It computes in the precision of V."""

    def __init__(self, problem: Problem, rank: int | None = None) -> None:
        pairs, order = problem.pairs, problem.dimension
        self.problem, self._layout = problem, (order, min(rank or order, order))
        self.reach_optimum = self._layout[1] == order
        bulk = pairs.bulk if problem.frame.is_affine else pairs
        radius, on_pairs = (
            bulk.mean_square_radius,
            problem.weights.c1 * pairs.across_weight,
        )
        outweighs = on_pairs * (4 * radius**2 / problem.weights.c3)
        self._damping = _DAMPING * radius / math.sqrt(max(outweighs, 1e-12))
        self._change = DampedWhitening.of(bulk, self._damping, rotates=problem.frame.is_affine)
        self._whitened = replace(
            pairs, points=self._change.transposed_times(pairs.points.T).T.copy()
        )
        self._pairs = {self._whitened.points.dtype: self._whitened}

    def matrix(self, point: Floats) -> Floats:
        factor = self._change.times(point.reshape(self._layout).astype(float))
        return factor @ factor.T

    def evaluate(self, point: Floats, width: float) -> tuple[Floats | None, Loss]:
        problem, point = self.problem, point.reshape(self._layout)
        pairs = self._pairs[point.dtype]
        hinges = pairs.factor_loss(point, problem.weights.hinges, width, problem.penalty)
        matrix = (factor := self._change.times(point)) @ factor.T
        base = problem.rounded_regulariser(matrix, width)
        slope = self._change.transposed_times(
            base.gradient.astype(point.dtype, copy=False) @ factor
        )
        total = base._replace(gradient=2 * slope).plus(hinges)
        is_exact = pairs is self._whitened
        return matrix if is_exact else None, total._replace(gradient=total.gradient.ravel())

    def quickest(self, point: Floats) -> Floats:
        if self.problem.dimension < _SINGLE_FROM or callable(self.problem.penalty):
            return point
        rows = self._whitened.points.astype(np.float32)
        self._pairs[rows.dtype] = replace(self._whitened, points=rows)
        return point.astype(np.float32)

    def residual(self, point: Floats, gradient: Floats) -> Floats:
        """Return an array whose squared norm is about the gap that a bound would show at V.

        That gap is ‖G‖² / 2c3 for the gradient G in S̃. The gradient in L is 2GL, and the columns of
        L are about orthogonal.
        """
        scales, shift = (a.astype(point.dtype) for a in (self._change.scales, self._change.shift))
        slope = gradient.reshape(self._layout) / scales
        slope[1:] -= np.outer(shift / scales[1:, 0], slope[0])
        lengths = scales[:, 0] ** 2 @ point.reshape(self._layout) ** 2
        slope /= np.sqrt(8 * self.problem.weights.c3 * (lengths + 0.1 * lengths.mean()))
        return slope

    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        """Return the V of a ball that contains few rows, flattened along ridge discriminants."""
        pairs, variances, scales = self._whitened, self._change.variances, self._change.scales
        f = min(self.problem.free_eigenvalue or 1.0, 1 / (2 * variances.sum() + 1e-100))
        shrunk = f / (1 + variances / (_ROUNDNESS * self._damping))
        start = np.diag(np.append(0.3, np.sqrt(shrunk))) / scales
        share = pairs.weights / pairs.by_class(pairs.class_weights) / len(pairs.classes)
        vertices = np.repeat(simplex(len(pairs.classes))[:, : len(start)], pairs.counts, axis=0)
        ridge = np.diag(np.append(1e-12, 0.3 * self._damping * scales[1:, 0] ** 2))
        system = pairs.points.T * share @ pairs.points + ridge
        for column, signs in enumerate(vertices.T):
            normal = np.linalg.solve(system, share * signs @ pairs.points)
            fitted = share * signs @ (pairs.points @ normal) * (len(pairs.classes) - 1)
            start[:, column] += normal / max(fitted, 0.1)
        return np.ascontiguousarray(start[:, : self._layout[1]]).ravel()

    def warm_start(self, matrix: Floats) -> Floats:
        return self._lifted_factor(self._whitened_matrix(matrix))

    def _whitened_matrix(self, matrix: Floats) -> Floats:
        return self._change.solve(self._change.solve(matrix).T)

    def _lifted_factor(self, whitened: Floats) -> Floats:
        cold = PrincipalFactor.data_start(self).reshape(self._layout)
        return factorize(whitened + _LIFT * cold @ cold.T)[:, -self._layout[1] :].ravel()


class FlooredFactor(PrincipalFactor):
    """The point is V, followed by a multiple of −√φ·γ along the principal axes."""

    def __init__(self, problem: Problem, floor: float) -> None:
        super().__init__(problem)
        # The second term's factor has this diagonal, below a first row that holds the centre.
        self._radii = np.sqrt(floor) / self._change.scales[1:, 0]

    def matrix(self, point: Floats) -> Floats:
        return self._unwhitened(self._whitened_at(point.astype(float)))

    def evaluate(self, point: Floats, width: float) -> tuple[Floats | None, Loss]:
        problem, pairs, change = self.problem, self._pairs[point.dtype], self._change
        matrix = self._unwhitened(whitened := self._whitened_at(point))
        base = problem.rounded_regulariser(matrix, width)
        slope = change.transposed_times(change.transposed_times(base.gradient).T)
        total = pairs.loss(whitened, problem.weights.hinges, width, problem.penalty)
        total = total.plus(base._replace(gradient=slope.astype(point.dtype, copy=False)))
        (factor, centre), slope = self._split(point), 2 * total.gradient
        on_centre = slope[0, 0] * centre + slope[0, 1:] * self._radii.astype(point.dtype)
        total = total._replace(gradient=np.append(slope @ factor, _CENTRE_UNIT * on_centre))
        return matrix if pairs is self._whitened else None, total

    def residual(self, point: Floats, gradient: Floats) -> Floats:
        count = self.problem.dimension**2
        return super().residual(point[:count], gradient[:count])

    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        return np.append(super().data_start(), np.zeros(self.problem.dimension - 1))

    def warm_start(self, matrix: Floats) -> Floats:
        whitened = self._whitened_matrix(matrix)
        lifted = whitened[1:, 1:] + 1e-12 * np.diag(whitened.diagonal()[1:])
        centre = np.linalg.solve(lifted, whitened[0, 1:]) * self._radii
        return np.append(self._lifted_factor(whitened - self._ball(centre)), centre / _CENTRE_UNIT)

    def _split(self, point: Floats) -> tuple[Floats, Floats]:
        count = self.problem.dimension**2
        return point[:count].reshape(self._layout), _CENTRE_UNIT * point[count:]

    def _ball(self, centre: Floats) -> Floats:
        """Return the whitened matrix of the form φ‖x − γ‖²."""
        ball = np.diag(np.append(centre @ centre, self._radii**2).astype(centre.dtype))
        ball[0, 1:] = ball[1:, 0] = centre * self._radii
        return ball

    def _whitened_at(self, point: Floats) -> Floats:
        factor, centre = self._split(point)
        return factor @ factor.T + self._ball(centre)

    def _unwhitened(self, whitened: Floats) -> Floats:
        half = self._change.times(self._change.times(whitened).T) / 2
        return half + half.T


def midpoint_variables(problem: Problem, rank: int | None = None) -> Variables:
    """Return the variables for the midpoint formulation, in which most hinges are active."""
    if problem.shape is None:
        return PrincipalFactor(problem, rank)
    if problem.shape.is_separable:
        return FlooredFactor(problem, problem.shape.floor)
    return ShapedFactor(problem)
