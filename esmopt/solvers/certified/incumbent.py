"""The incumbent: the best matrix that the global solver has found, which gives its upper bound."""

import math

import numpy as np

from esmopt._support.symmetric import made_semidefinite
from esmopt._typing import Floats
from esmopt.bounds.objective import objective_at_most
from esmopt.formulations.feasible import feasible
from esmopt.formulations.step import SStep
from esmopt.solvers.interior.step import in_reach, small_step
from esmopt.solvers.run import Run
from esmopt.solvers.smooth import SmoothSolver

_POLISH_STEPS = 10


class Incumbent:
    """The best matrix so far. It starts as the result of `SmoothSolver`.

    Attributes
    ----------
    objective, upper_bound : float
        Its computed objective, and a proven upper bound on its exact objective.
    """

    def __init__(self, run: Run, gap: float, seconds: float) -> None:
        self.run, self.problem, self.gap = run, run.problem, gap
        local = Run(run.formulation, run.problem, run.start, seconds)
        self.matrix = SmoothSolver().descend(local).matrix
        self.objective = self.upper_bound = math.inf
        self.offer(self.matrix)
        if not self.upper_bound - self.objective <= gap * abs(self.objective):
            # The descent has followed rounding errors, which a plainer matrix may not have.
            self.objective = self.upper_bound
            # No form of a diagonal matrix has terms that cancel.
            diagonal = np.diag(1 / (np.mean(self.problem.pairs.points**2, axis=0) + 1e-100))
            for plain in (run.data_start, *(scale * diagonal for scale in np.logspace(-6, 6, 13))):
                self.offer(plain)
            self.objective = self.problem.objective(self.matrix)

    @property
    def cutoff(self) -> float:
        """The lower bound that closes the gap."""
        doubt = min(self.upper_bound - self.objective, self.gap / 2 * abs(self.objective))
        return self.objective + doubt - self.gap * abs(self.objective)

    def offer(self, matrix: Floats) -> None:
        """Keep a matrix if its objective is lower, and its proven upper bound is no higher."""
        if not np.isfinite(matrix).all():
            return
        if not self.problem.objective(matrix := feasible(self.problem, matrix)) < self.objective:
            return
        matrix = made_semidefinite(matrix)
        if (upper := objective_at_most(self.problem, matrix)) <= self.upper_bound:
            self.matrix, self.upper_bound = matrix, upper
            self.objective = self.problem.objective(matrix)

    def polish(self) -> None:
        """Improve the matrix by exact S-steps, or by `SmoothSolver` if those are too costly."""
        if not in_reach(self.problem):
            local = Run(self.run.formulation, self.problem, self.matrix, self.run.seconds_left)
            self.offer(SmoothSolver().descend(local).matrix)
            return
        for _ in range(_POLISH_STEPS):
            before, step = self.objective, SStep.after(self.problem, self.matrix)
            self.offer(small_step(step, self.matrix).matrix)
            if before - self.objective <= self.gap / 30 * abs(before) or self.run.seconds_left <= 0:
                break
