"""Minimising the regulariser plus a linear term: the paper's subproblems (16) and (17).

With the Frobenius norm, that minimum has a closed form in the eigenvalues. The values here are
estimates in plain floating point. :mod:`esmopt.bounds` turns the minimisers into proofs.
"""

from typing import NamedTuple

import numpy as np

from esmopt._support.deadline import check_clock
from esmopt._support.symmetric import project_semidefinite
from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal, feasible
from esmopt.parts.losses import LossTerm
from esmopt.parts.norms import NormTerm
from esmopt.parts.sizes import SizeTerm


def refusal_to_bound(size: SizeTerm, loss: LossTerm, norm: NormTerm) -> str | None:
    """Return why no lower bound on the whole problem is derived for these parts, or None."""
    if loss.hinge_form is None:
        return "the lower bound is derived only for the losses Hinge and SquaredHinge"
    if norm.schatten != 2:
        return "the lower bound is derived only for FrobeniusNorm, which is strongly convex"
    return size.fault


class Least(NamedTuple):
    """A minimum, its minimiser, and the eigendecomposition of the size term's block of that.

    `normal` is the shape's multiplier, if one was used.
    """

    value: float
    matrix: Floats
    eigenvalues: Floats
    vectors: Floats
    normal: Normal | None = None


def least_without_cone(problem: Problem, linear: Floats) -> Least:
    """Minimise regulariser(S̃) + ⟨linear, S̃⟩ with only the size term's block kept semidefinite."""
    block, c3 = problem.size_block, problem.weights.c3
    slopes, vectors = np.linalg.eigh(linear[block])
    f = np.maximum(problem.size.nearest(-slopes / c3, 1 / c3), 1e-100)
    matrix = -linear / c3
    matrix[block] = 0.0
    outside = c3 * float(np.vdot(matrix, matrix)) / 2
    matrix[block] = (vectors * f) @ vectors.T
    value = float(problem.size.value(f) + f @ (slopes + c3 * f / 2))
    return Least(value - outside + problem.constant, matrix, f, vectors)


class _Prices(NamedTuple):
    """The multipliers of S̃ ⪰ 0 and of the shape.

    Every feasible S̃ has offset + ⟨of_shape − of_cone, S̃⟩ ≤ 0.
    """

    of_cone: Floats
    of_shape: Floats
    offset: float = 0.0
    normal: Normal | None = None


class OverCone:
    """Minimises regulariser(S̃) + ⟨linear, S̃⟩ over the feasible S̃, warm-started at each call.

    If the size term depends only on F, the constraint S̃ ⪰ 0 gets a multiplier Y ⪰ 0. A shape gets
    one too. Any multipliers give a value below the minimum, and accelerated gradient ascent on them
    closes the gap.
    """

    def __init__(self, problem: Problem, max_steps: int = 50) -> None:
        self.problem, self.max_steps, self.n_steps = problem, max_steps, 0
        self._prices = _Prices(*np.zeros((2, problem.dimension, problem.dimension)))
        self._needs_cone = problem.size_block != problem.norm_block

    def expect(self, matrix: Floats, linear: Floats) -> None:
        """Start the multipliers where they would be if `matrix` were the minimum."""
        problem = self.problem
        if not (self._needs_cone or problem.shape):
            return
        slope = problem.regulariser(matrix)[1] + linear
        start = _Prices(*np.zeros((2, *slope.shape)))
        if problem.shape:
            start = self._with_normal(start, Normal.of_slope(matrix, slope))
            slope = slope + start.of_shape
        cones = [project_semidefinite(slope)] if self._needs_cone else [start.of_cone]
        # A small c3 magnifies whatever is left of the first row, and this leaves nothing of it.
        if self._needs_cone and slope[0, 0] > 0:
            cones.append(np.outer(slope[0], slope[0]) / slope[0, 0])
        starts = (start._replace(of_cone=cone) for cone in cones)
        self._prices = max(starts, key=lambda prices: self._least(linear, prices).value)

    def __call__(self, linear: Floats, tolerance: float) -> tuple[Least, Floats]:
        """Return the best dual value and a feasible S̃. Stop once they are within `tolerance`."""
        problem = self.problem
        if not (self._needs_cone or problem.shape):
            return (best := least_without_cone(problem, linear)), best.matrix
        ahead = self._prices
        for count in range(self.max_steps):
            self.n_steps += 1
            latest = self._least(linear, self._prices)
            best = latest if count == 0 or latest.value > best.value else best
            matrix = feasible(problem, project_semidefinite(latest.matrix))
            if problem.regulariser(matrix)[0] + np.vdot(linear, matrix) - best.value <= tolerance:
                break
            relaxed = (self._least(linear, ahead) if count > 1 else latest).matrix
            previous, self._prices = self._prices, self._ascended(ahead, relaxed)
            moves = zip(self._prices[:2], previous[:2], strict=True)
            of_cone, of_shape = (new + count / (count + 3) * (new - old) for new, old in moves)
            ahead = _Prices(of_cone, of_shape)
        return best, matrix

    def _least(self, linear: Floats, prices: _Prices) -> Least:
        check_clock()
        least = least_without_cone(self.problem, linear - prices.of_cone + prices.of_shape)
        return least._replace(value=least.value + prices.offset, normal=prices.normal)

    def _ascended(self, prices: _Prices, relaxed: Floats) -> _Prices:
        """Take a proximal step. The dual's curvature is at most 1 / c3 for each multiplier."""
        step = self.problem.weights.c3 / (self._needs_cone + bool(self.problem.shape))
        if self._needs_cone:
            prices = prices._replace(of_cone=project_semidefinite(prices.of_cone - step * relaxed))
        if self.problem.shape:
            point = (relaxed + prices.of_shape / step)[1:, 1:]
            prices = self._with_normal(prices, Normal(point, step))
        return prices

    def _with_normal(self, prices: _Prices, normal: Normal) -> _Prices:
        offset, linear = normal.plane(self.problem)
        return _Prices(prices.of_cone, linear, offset, normal)
