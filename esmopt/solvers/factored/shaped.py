"""A factor of S̃ whose block F lies in a shape for every point."""

import copy
from functools import partial
from typing import Self, cast

import numpy as np

from esmopt._typing import Floats
from esmopt.descent.quasi_newton import lbfgs
from esmopt.formulations import Problem
from esmopt.parts.shapes import Shape
from esmopt.solvers.factored.full import FullFactor

_LIFT = 1e-9
"""This multiple of a well-conditioned F is added to a warm start."""

_ROOM = 1e-2
"""This multiple is added to the matrix that scales the steps around it."""


class ShapedFactor(FullFactor):
    """S̃ = LLᵀ with L = [[bᵀ − mᵀB, d], [B, 0]], so that F = BBᵀ. The point m is among the rows.

    With A = R · restrict(V) for a fixed scale R, the block B is A, which has the pattern. If the
    shape has a floor, B is √floor · I + AAᵀ. The centered formulation has no column for d. The
    point holds b, d and the entries of V that the pattern uses.
    """

    # These variables are few and badly conditioned, and near d = 0 only a long step helps.
    method, patience = staticmethod(partial(lbfgs, memory=40)), 30

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._set = cast(Shape, problem.shape)
        self._least = np.sqrt(self._set.floor)
        n, self._used = problem.dimension - 1, np.zeros(self._layout, dtype=bool)
        generic = self._set.restrict(np.random.default_rng(0).normal(size=(n, n)))
        self._used[0], self._used[1:, :n] = True, generic != 0
        whitening = np.linalg.inv(self._change[1:, 1:])
        # The member that is most like the inverse of the rows' covariance.
        self._round = self._power(self._set.restrict(whitening.T @ whitening), -1)
        self._rescale(self._round + self._set.floor * np.eye(len(whitening)), 1.0, 1.0)

    def around(self, matrix: Floats, width: float = 0.0) -> Self:
        moved, spread = copy.copy(self), self.problem.whiten(matrix)[1:, 1:].trace()
        room = _LIFT if self.problem.size.is_barrier else _ROOM
        lifted = self._set.project(matrix[1:, 1:]) + room * (spread or 1.0) * self._round
        moved._rescale(lifted, np.sqrt(spread / len(lifted)) or 1.0, max(np.sqrt(spread), width))
        return moved

    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        """Return a well-conditioned member, centred between the classes. `rng` perturbs it."""
        n, point = len(self._round), np.zeros(self._layout)
        point[1:, :n], point[0, n:] = np.eye(n), 0.3
        # No gradient would lead a centre along a direction that the rows lack.
        point[0, :n] = 0.01 * np.random.default_rng(0).normal(size=n) / np.sqrt(n)
        if rng is not None:
            point[1:, :n] *= rng.lognormal(size=n)
            point[0, :n] = 0.5 * rng.normal(size=n) / np.sqrt(n)
        return point[self._used]

    def warm_start(self, matrix: Floats) -> Floats:
        n, point = len(self._round), np.zeros(self._layout)
        spread = self.problem.whiten(matrix)[1:, 1:].trace() or 1.0
        root = self._power(self._set.project(matrix[1:, 1:]) + _LIFT * spread * self._round, 0.5)
        pattern = root
        if self._least:
            pattern = self._power(root - (1 - 1e-6) * self._least * np.eye(n), 0.5)
        point[1:, :n] = np.linalg.solve(self._scale, pattern)
        first = np.linalg.solve(root, matrix[0, 1:])
        point[0, :n] = (first + self._middle @ root) / self._units[0]
        least = max(matrix[0, 0] - first @ first, _LIFT * matrix[0, 0], 1e-18)
        point[0, n:] = np.sqrt(least) / self._units[1]
        return point[self._used]

    def _rescale(self, block: Floats, of_centre: float, of_corner: float) -> None:
        """Choose R so that V = I gives about this F, and the units of b and d."""
        self._scale, self._units = self._power(block, 0.5), (of_centre, of_corner)
        if self._least:
            self._scale = self._power(self._scale - 0.9 * self._least * np.eye(len(block)), 0.5)

    def _power(self, matrix: Floats, exponent: float) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        floor = 1e-16 * matrix.diagonal().min() + 1e-300
        return self._set.restrict(vectors * np.maximum(values, floor) ** exponent @ vectors.T)

    def _pattern(self, point: Floats) -> Floats:
        n, entries = len(self._round), np.zeros(self._layout)
        entries[self._used] = point
        return self._scale @ self._set.restrict(entries[1:, :n])

    def _factor(self, point: Floats) -> Floats:
        root, factor, n = self._pattern(point), np.zeros(self._layout), len(self._round)
        factor[1:, :n] = root = self._least * np.eye(n) + root @ root.T if self._least else root
        factor[0, :n] = self._units[0] * point[:n] - self._middle @ root
        factor[0, n:] = self._units[1] * point[n : self._layout[1]]
        return factor

    def _pulled_back(self, point: Floats, gradient: Floats) -> Floats:
        pulled, n = np.zeros(self._layout), len(self._round)
        on_root = gradient[1:, :n] - np.outer(self._middle, gradient[0, :n])
        on_pattern = (on_root + on_root.T) @ self._pattern(point) if self._least else on_root
        pulled[1:, :n] = self._set.restrict(self._scale.T @ on_pattern)
        pulled[0, :n], pulled[0, n:] = (
            self._units[0] * gradient[0, :n],
            self._units[1] * gradient[0, n:],
        )
        return pulled[self._used]
