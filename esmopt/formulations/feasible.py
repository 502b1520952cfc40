"""Projecting a matrix onto a problem's shape, and the Lagrange multiplier of that constraint."""

from typing import NamedTuple

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations.problem import Problem

_ROUNDING = 1e-13
"""If F changes by less than this, relatively, then t needs no correction."""


def feasible(problem: Problem, matrix: Floats) -> Floats:
    """Return a semidefinite matrix near the given one, whose F lies in the problem's shape.

    If F + E ⪰ F₀ for the old block F₀, then t = F(F + E)⁻¹t₀ keeps S̃ semidefinite with the same s.
    """
    if problem.shape is None:
        return matrix
    old, moved = matrix[1:, 1:], matrix.copy()
    moved[1:, 1:] = new = problem.shape.safely_inside(old)
    units = np.sqrt(np.abs(old.diagonal()) + new.diagonal() + 1e-300)
    balanced = new / units / units[:, None]
    if (lack := np.linalg.eigvalsh(old / units / units[:, None] - balanced)[-1]) > _ROUNDING:
        shrunk = np.linalg.solve(balanced + lack * np.eye(len(old)), matrix[0, 1:] / units)
        moved[0, 1:] = moved[1:, 0] = units * (balanced @ shrunk)
    return moved


class Normal(NamedTuple):
    """The multiplier U = length · (project(point) − point) of the shape.

    Every member F has ⟨U, F⟩ ≥ ⟨U, project(point)⟩, because the set is convex.
    """

    point: Floats
    length: float

    @classmethod
    def near(cls, block: Floats, guess: Floats) -> "Normal":
        """Return the valid multiplier that is nearest to `guess`, at a member near `block`."""
        length = float(np.linalg.norm(guess) / (np.linalg.norm(block) or 1.0)) or 1.0
        return cls(block - guess / length, length)

    @classmethod
    def of_slope(cls, matrix: Floats, slope: Floats) -> "Normal":
        """Return the multiplier that cancels the objective's gradient `slope` at an optimum.

        The multiplier of S̃ ⪰ 0 cancels the gradient's first row, and this one cancels the rest.
        """
        of_cone = np.outer(slope[0], slope[0]) / slope[0, 0] if slope[0, 0] > 0 else 0 * slope
        return cls.near(matrix[1:, 1:], (slope - of_cone)[1:, 1:])

    def plane(self, problem: Problem) -> tuple[float, Floats]:
        """Return c and C with c + ⟨C, S̃⟩ ≤ 0 wherever F is a member."""
        assert problem.shape is not None
        member = problem.shape.project(self.point)
        multiplier = self.length * (member - self.point)
        return float(np.vdot(multiplier, member)), -np.pad(multiplier, (1, 0))
