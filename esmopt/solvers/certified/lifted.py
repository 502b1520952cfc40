"""Finding the multipliers of the bound in many columns, from a low-rank form of its dual.

The best multipliers are the slopes at the minimum of a relaxation in which S̃ is a random matrix,
with mean LLᵀ and a few *directions* of variance. Variance along a direction raises the regulariser,
by its curvature, and lowers the pairs' losses, by their bends (see :mod:`esmopt.geometry.bending`).
Nothing here has to be exact, because any multipliers give a valid bound.
"""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import cast

import numpy as np

from esmopt._support.symmetric import factorize
from esmopt._support.threads import parallel_map
from esmopt._typing import Floats, HingeForm
from esmopt.bounds.curvature import Multipliers
from esmopt.bounds.paraboloid import Paraboloid
from esmopt.data.tiles import tile_pairs
from esmopt.descent.quasi_newton import lbfgs
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal
from esmopt.geometry import bending
from esmopt.geometry.pairs import HingeWeights
from esmopt.solvers.step_bound import tangents_at

_PASS_COST = 12
"""The work for one pair, as a multiple of that in the plain pair loop."""

_FRESH = 0.02
"""The size of a new direction's random entries, relative to the centre's mean eigenvalue."""

_FLOOR = 0.02
"""The variance that is added for every pair, as a multiple of the smoothing width."""

_PENALTY = 30.0
"""The curvature of the penalty for leaving a shape, as a multiple of the regulariser's."""

_NO_RECORD = np.empty((0, 0, 0))


class Lifted:
    """The relaxation and its current point. Matrices are in the coordinates of `below`.

    Attributes
    ----------
    anchor : array
        The matrix at which the pairs' bends are taken.
    """

    def __init__(self, problem: Problem, below: Paraboloid, rank: int) -> None:
        pairs, order = problem.pairs, problem.dimension
        self.problem, self.below, self.anchor = problem, below, below.centre
        self._points = pairs.points @ below.rotation
        self._twins = np.unique(pairs.points, axis=0, return_inverse=True)[1].ravel().astype(float)
        spans = [range(rows.start, rows.stop) for rows in pairs.classes]
        self._tasks = tile_pairs(spans[0], spans[1], None, bending.STRIP_SHAPE, _PASS_COST).tasks
        self._size = float(below.centre.trace()) / order
        # In these units the regulariser curves about equally in every variable.
        self._units = self._size * np.sqrt(problem.weights.c3 / below.curvature)
        self._root_units = np.sqrt(self._units.diagonal()[:, None]) / 2
        root = factorize(below.centre, 1e-4 * self._size)
        self._variables, self._rng = (root / self._root_units)[None], np.random.default_rng(0)
        self._shape_price: Floats = np.zeros((order - 1,) * 2)
        self.widen(rank)

    @property
    def rank(self) -> int:
        """The number of directions."""
        return len(self._variables) - 1

    @property
    def mean(self) -> Floats:
        """The mean matrix."""
        root = self._variables[0] * self._root_units
        return root @ root.T

    def widen(self, count: int) -> None:
        """Add directions."""
        fresh = _FRESH * self._rng.normal(size=(count, *self.anchor.shape))
        self._variables = np.concatenate([self._variables, fresh])

    def descend(
        self, width: float, held: float, max_iter: int, must_stop: Callable[[], bool]
    ) -> tuple[Multipliers, int]:
        """Take L-BFGS steps. Return the multipliers at the new point, and the number of steps.

        The fraction `held` of the norm's curvature is left unused, so that the quadratic in the
        proof is strictly convex.
        """
        # A direction that has died out could not grow again when it is needed.
        self._variables[1:] += 0.01 * _FRESH * self._rng.normal(size=self._variables[1:].shape)
        stops: list[bool] = []

        def after_step(_: Floats) -> bool:
            stops.append(must_stop())
            return stops[-1]

        slope = partial(self.slope, width=width, held=held)
        self._variables = lbfgs(slope, self._variables, max_iter, after_step)
        record = np.empty((bending.N_RECORDED, *self.problem.pairs.counts))
        _, slopes, on_rows = self._evaluate(self._variables, width, held, record)
        # The cone's multiplier is the gradient along the directions in which the mean is flat.
        on_cone = factorize(np.nan_to_num(slopes[0] - self.problem.weights.c3 * self.mean))
        problem, mean = self.problem, self.below.rotation @ self.mean @ self.below.rotation.T
        within = list(tangents_at(problem, mean, self._cohesion, width))
        if normal := self._normal(mean):
            self._shape_price = -normal.plane(problem)[1][1:, 1:]
        found = Multipliers(self.anchor, record, on_rows, on_cone, within, normal)
        return found, max(len(stops), 1)

    @property
    def _cohesion(self) -> HingeWeights:
        return HingeWeights(0.0, 0.0, self.problem.weights.cohesion)

    def _normal(self, mean: Floats) -> Normal | None:
        """Return the shape's multiplier at a matrix, by the method of multipliers."""
        length = _PENALTY * float(self.below.curvature.mean())
        point = mean[1:, 1:] - self._shape_price / length
        return Normal(point, length) if self.problem.shape and np.isfinite(point).all() else None

    def _convex_terms(self, mean: Floats, width: float) -> tuple[float, Floats]:
        """Return the value and gradient of cohesion, and of the penalty for leaving the shape."""
        problem, rotation = self.problem, self.below.rotation
        matrix = rotation @ mean @ rotation.T
        _, value, gradient = problem.pairs.loss(matrix, self._cohesion, width, problem.penalty)
        if normal := self._normal(matrix):
            slope = normal.plane(problem)[1]
            value, gradient = (
                value + np.vdot(slope, slope) / (2 * normal.length),
                gradient + slope,
            )
        return value, rotation.T @ gradient @ rotation

    def slope(self, variables: Floats, width: float, held: float) -> tuple[float, Floats]:
        """Return the value and its gradient in the variables, both in units that suit L-BFGS."""
        value, slopes, _ = self._evaluate(variables, width, held, _NO_RECORD)
        slopes[0] = 2 * slopes[0] @ (variables[0] * self._root_units) * self._root_units
        slopes[1:] *= self._units
        unit = self.problem.weights.c3 * self._size**2
        return value / unit, slopes / unit

    def _evaluate(
        self, variables: Floats, width: float, held: float, record: Floats
    ) -> tuple[float, Floats, Floats]:
        """Return the value, its gradient in the mean and each direction, and the rows' slopes."""
        problem, points, below = self.problem, self._points, self.below
        pairs, order = problem.pairs, problem.dimension
        root = variables[0] * self._root_units
        mean, directions = root @ root.T, (variables[1:] + variables[1:].mT) * (self._units / 2)
        matrices = np.concatenate([[self.anchor, mean - self.anchor], directions])
        mapped = (points @ matrices.reshape(-1, order).T).reshape(len(points), -1, order)
        forms = np.ascontiguousarray((mapped @ points[..., None])[..., 0].T)
        mapped = mapped[: pairs.n_positive].reshape(-1, order)
        pulled = np.zeros_like(mapped)
        is_squared, margin = cast(HingeForm, problem.loss.hinge_form)
        settings = (problem.weights.c1, width, _FLOOR * width, is_squared, 1 - margin)
        shared = (points, mapped, forms, pairs.weights, self._twins, settings, pulled, record)
        losses, diagonals = zip(
            *parallel_map(bending.bent_tiles, self._tasks, *shared), strict=True
        )

        _, inside, on_rows = problem.loss.rounded(1 - forms[0] - forms[1], width)
        on_rows, diagonal = problem.weights.c2 * pairs.weights * on_rows, np.sum(diagonals, axis=0)
        diagonal[1] -= on_rows
        halves = diagonal.T[..., None] / 2 * points[:, None]
        halves[: pairs.n_positive] += pulled.reshape(pairs.n_positive, -1, order)
        slopes = (halves.reshape(len(points), -1).T @ points).reshape(-1, order, order)[1:]
        slopes = slopes + slopes.mT

        value, slope = below.at(mean)
        if problem.weights.cohesion or problem.shape:
            value, slope = map(add, (value, slope), self._convex_terms(mean, width))
        back, move = held * problem.weights.c3, mean - below.centre
        pushes = (below.curvature - back) * directions
        slopes[0] += slope - back * move
        slopes[1:] += pushes
        value += (np.vdot(pushes, directions) - back * np.vdot(move, move)) / 2
        value += sum(losses) + problem.weights.c2 * float(pairs.weights @ inside)
        return value, slopes, on_rows
