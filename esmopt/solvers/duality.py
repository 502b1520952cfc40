"""The search for the least value of the regulariser plus a linear term: the paper's (16) and (17).

With the Frobenius norm, that minimum has a closed form in the eigenvalues. The values here are
estimates in plain floating point, and :mod:`esmopt.bounds` turns their matrices into proofs.
"""

from typing import NamedTuple

import numpy as np

from esmopt._support.symmetric import project_semidefinite
from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.parts.losses import LossTerm
from esmopt.parts.norms import NormTerm
from esmopt.parts.sizes import SizeTerm


def refusal_to_bound(size: SizeTerm, loss: LossTerm, norm: NormTerm) -> str | None:
    """Return why no bound on a whole problem is derived for these parts, or None if one is."""
    if loss.hinge_form is None:
        return "its bounds are derived for the losses Hinge and SquaredHinge alone"
    if norm.schatten != 2:
        return "its bounds rest on the strong convexity of FrobeniusNorm"
    return size.fault


class Least(NamedTuple):
    """A minimum, the matrix that reaches it, and the spectrum of the block that the size sees."""

    value: float
    matrix: Floats
    eigenvalues: Floats
    vectors: Floats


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


class OverCone:
    """Minimises regulariser(S̃) + ⟨linear, S̃⟩ over S̃ ⪰ 0, each time from where it last ended.

    If the size term sees only F, the cone gets a multiplier Y ⪰ 0. Any Y gives a value below the
    minimum, and accelerated projected ascent on Y closes the gap.
    """

    def __init__(self, problem: Problem, max_steps: int = 50) -> None:
        self.problem, self.max_steps, self.n_steps = problem, max_steps, 0
        self._cone: Floats = np.zeros((problem.dimension,) * 2)
        self._is_closed_form = problem.size_block == problem.norm_block

    def expect(self, matrix: Floats, linear: Floats) -> None:
        """Start Y where it would be if `matrix` were the minimum: at the gradient there."""
        if self._is_closed_form:
            return
        slope = self.problem.regulariser(matrix)[1] + linear
        starts = [project_semidefinite(slope)]
        # A small c3 magnifies whatever is left of the first row, and this leaves nothing of it.
        starts += [np.outer(slope[0], slope[0]) / slope[0, 0]] if slope[0, 0] > 0 else []
        self._cone = max(starts, key=lambda y: least_without_cone(self.problem, linear - y).value)

    def __call__(self, linear: Floats, tolerance: float) -> tuple[Least, Floats]:
        """Return the best relaxed minimum, and an S̃ ⪰ 0 that is within `tolerance` if reached."""
        problem = self.problem
        if self._is_closed_form:
            return (best := least_without_cone(problem, linear)), best.matrix
        ahead = self._cone
        for count in range(self.max_steps):
            self.n_steps += 1
            latest = least_without_cone(problem, linear - self._cone)
            best = latest if count == 0 or latest.value > best.value else best
            matrix = project_semidefinite(latest.matrix)
            if problem.regulariser(matrix)[0] + np.vdot(linear, matrix) - best.value <= tolerance:
                break
            if count > 1:
                latest = least_without_cone(problem, linear - ahead)
            previous = self._cone
            self._cone = project_semidefinite(ahead - problem.weights.c3 * latest.matrix)
            ahead = self._cone + count / (count + 3) * (self._cone - previous)
        return best, matrix
