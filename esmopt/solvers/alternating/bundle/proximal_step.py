"""An S-step by the proximal point method, for weights at which the bundle method stalls.

The paper's dual has curvature 1 / c3, which is too large when c3 is small. Each round here replaces
the regulariser by its tangent at the best matrix so far, plus ρ‖X − X₀‖² / 2, in variables X where
that matrix X₀ is near I. The dual of a round has curvature 1 / ρ whatever the weights, and its
oracle is one projection.
"""

from typing import NamedTuple

import numpy as np

from esmopt._support.symmetric import divide_out, project_semidefinite
from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.formulations.scaling import root_near
from esmopt.formulations.step import SStep
from esmopt.solvers.alternating.bundle.master import SimplexQP
from esmopt.solvers.alternating.bundle.proximal_bundle import Cut, ProximalBundle

_ROUND = 25
"""The most bundle iterations in a round that has found a lower value."""

_PATIENCE = 40
"""The most in a round that has not."""

_CAP = 10
"""A hinge's weight is capped at this multiple of the largest multiplier that is expected."""


class Round(NamedTuple):
    """A round's matrix, its S-step objective, a bound on its gain, and its iteration count."""

    matrix: Floats
    value: float
    possible: float
    n_iter: int


class LocalDual:
    """The dual of one round, as a function of u in [0, 1], where u · caps are the multipliers."""

    def __init__(self, step: SStep, centre: Floats, proximity: float) -> None:
        problem, self.step, self.proximity = step.problem, step, proximity
        self.root, self.caps = root_near(problem, centre, floor=1.0), problem.hinge_weights
        self._centre = divide_out(self.root, centre)
        self._value, gradient = problem.regulariser(centre)
        self._gradient = self.root.T @ gradient @ self.root

    def __call__(self, scaled: Floats, tolerance: float) -> Cut:
        multipliers = scaled * self.caps
        linear = self.root.T @ self.step.plane(multipliers)[1] @ self.root
        moved = project_semidefinite(self._centre - (linear + self._gradient) / self.proximity)
        cut = self.cut(moved - self._centre)
        return cut._replace(value=cut.offset + float(multipliers @ cut.slope))

    def cut(self, move: Floats) -> Cut:
        """Return the cut of the matrix that is `move` away from the centre."""
        slope = self.step.violation(self.matrix(move))
        return Cut(-np.inf, self.model(move), slope, move)

    def model(self, move: Floats) -> float:
        """Return the round's model of the regulariser: its tangent plus the proximal term."""
        return self._value + float(np.vdot(self._gradient + self.proximity * move / 2, move))

    def matrix(self, move: Floats) -> Floats:
        """Return the S̃ that is `move` away from the centre."""
        return self.root @ (self._centre + move) @ self.root.T


class ProximalRounds:
    """A series of rounds, each warm-started with the last one's multipliers, ρ and step.

    `proximity` is ρ, as a multiple of :meth:`Problem.pull`.
    """

    def __init__(self, problem: Problem, solve_qp: SimplexQP, max_cuts: int) -> None:
        self.problem, self.solve_qp, self.max_cuts = problem, solve_qp, max_cuts
        self.multipliers = np.zeros_like(problem.hinge_weights)
        self.proximity = 1.0
        self._step = 1.0

    def improve(
        self, step: SStep, centre: Floats, value: float, max_iter: int, enough: float
    ) -> Round:
        """Take one round from `centre`, whose S-step objective is `value`.

        The round ends once it has gained half of what is possible, or once the possible gain is
        shown to be under `enough`.
        """
        problem, weights = self.problem, self.problem.hinge_weights
        regulariser_scale = problem.pull(centre) + 1e-3 * abs(value)
        dual = LocalDual(step, centre, self.proximity * regulariser_scale)
        reach = float(np.mean((problem.pairs.points @ dual.root) ** 2))
        # A weight far above any multiplier is a constraint. Capping it evens out the box.
        dual.caps = np.minimum(weights, _CAP * (self.multipliers.max() + regulariser_scale / reach))
        start = np.minimum(self.multipliers / np.where(dual.caps > 0, dual.caps, 1), 1)
        bundle = ProximalBundle(
            dual, start, dual.caps, self._step / reach, self.solve_qp, self.max_cuts
        )
        bundle.add(dual.cut(np.zeros_like(centre)))
        move, promised, count, is_solved = None, 0.0, 0, False
        while count < min(max_iter, _ROUND if promised else _PATIENCE) and not is_solved:
            bundle.iterate()
            count += 1
            slope, average = bundle.aggregate
            gain = value - dual.model(average) - float(weights @ np.maximum(slope, 0))
            if gain > promised:
                move, promised = average, gain
            possible = value - bundle.value
            is_solved = promised >= possible / 2 or possible <= enough
        self.multipliers, self._step = bundle.center * dual.caps, bundle.step * reach

        target = dual.matrix(average if move is None else move)
        for length in 3.0 ** -np.arange(5):
            matrix = centre + length * (target - centre)
            gained = value - step.objective(matrix)
            # ρ follows how well the model foretold the gain, as a trust region does.
            if length == 1 and promised and gained < promised / 2:
                self.proximity *= 3
            elif length == 1 and promised and gained >= promised and is_solved:
                self.proximity /= 2
            if gained > 0:
                return Round(matrix, value - gained, possible, count)
        return Round(centre, value, possible, count)
