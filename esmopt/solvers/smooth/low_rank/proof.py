"""From a thin factor to a result: its matrix, its exact objective, and the proof of its gap."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from esmopt._support.symmetric import made_semidefinite
from esmopt._typing import Floats
from esmopt.bounds.nuclear import KernelPlane
from esmopt.bounds.objective import objective_at_most
from esmopt.data.cholesky_frame import CholeskyFrame
from esmopt.formulations import Problem
from esmopt.geometry.pairs import map_points
from esmopt.solution import Status
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.smooth.low_rank.factor import ALPHA_SMOOTHING
from esmopt.solvers.step_bound import Slopes, bound_step, slopes_at, tangents_at

_LOOSER = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
"""If the last proof fails, these multiples of the wanted gap are tried, to leave some bound."""


class Candidate:
    """The matrix of a factor. With an exact kernel, it is stated in the span of the factor alone.

    Attributes
    ----------
    reduced : Problem
        The problem in the coordinates of `matrix`.
    """

    def __init__(self, problem: Problem, factor: Floats) -> None:
        self.problem = self.reduced = problem
        frame = problem.frame
        if isinstance(frame, CholeskyFrame) and problem.pairs.max_pairs is None:
            axes, rows, inside = frame.along(factor[1 : 1 + len(frame.triangle)])
            points = np.pad(rows, ((0, 0), (1, 1)), constant_values=(1, 0))
            pairs = replace(problem.pairs, points=points)
            self.reduced = problem.changed(frame=axes.resized(len(inside) + 1), pairs=pairs)
            factor = np.vstack([factor[0], inside, np.zeros(factor.shape[1])])
        matrix = factor @ factor.T
        if frame.has_outside:
            # The last axis is one that no row uses. It takes any trace that the regulariser wants.
            matrix[-1, -1] += max(1 / problem.weights.c3 - matrix.trace(), 0.0)
        self.matrix = made_semidefinite(matrix)

    @cached_property
    def objective(self) -> float:
        """The exact objective of `matrix`."""
        return self.reduced.objective(self.matrix)

    def bound(self, width: float, target: float, is_last: bool) -> float:
        """Return a lower bound from the losses' tangent plane here. It need not exceed `target`."""
        problem, reduced, matrix = self.problem, self.reduced, self.matrix
        if not math.isfinite(self.objective):
            return -math.inf
        alpha_smoothing = ALPHA_SMOOTHING * width
        if reduced is problem or not isinstance(problem.frame, CholeskyFrame):
            return bound_step(
                problem,
                Slopes.at(problem, matrix, width, alpha_smoothing=alpha_smoothing),
                matrix,
                target,
            )
        chosen = tangents_at(reduced, matrix, problem.weights.hinges, width, alpha_smoothing)
        on_rows = slopes_at(problem, 1 - map_points(reduced.pairs.points, matrix)[1], width)
        plane = KernelPlane(problem, problem.frame.triangle, chosen, on_rows)
        # The largest shift that closes the gap is the likeliest to succeed.
        for times in (1.0, *_LOOSER) if is_last else (1.0,):
            wanted = self.objective - times * (self.objective - target)
            if (bound := plane.bound(plane.shift_for(wanted), is_retry=times > 1)) > -math.inf:
                return bound
        return -math.inf

    def outcome(self, stop: Status, bound: float | None = None) -> Outcome:
        """Return it as a solver's result, with any lower bound."""
        found = Outcome(self.matrix, stop, self.objective, lower_bound=bound, is_audited=True)
        if bound is not None and (stop is Status.CONVERGED or bound > self.objective):
            found = replace(found, upper_bound=objective_at_most(self.reduced, self.matrix))
        return found if self.reduced is self.problem else replace(found, problem=self.reduced)
