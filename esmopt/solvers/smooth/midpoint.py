"""`SmoothSolver` on a problem that is convex in S̃: L-BFGS until a bound closes the gap.

The losses lie above their tangent plane at any matrix, so each iterate gives a lower bound. It is
the bound on an S-step, which here is the whole problem.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from esmopt._support.extrapolation import Extrapolation
from esmopt._support.quasi_newton import lbfgs_steps
from esmopt._typing import Floats
from esmopt.bounds.rows import SpanCharge
from esmopt.formulations import Problem
from esmopt.solution import Status
from esmopt.solvers.factor import Factorisation
from esmopt.solvers.run import Run
from esmopt.solvers.shaped_factor import ShapedFactorisation
from esmopt.solvers.smooth.preconditioned import Preconditioned
from esmopt.solvers.step_bound import Slopes, bound_step, has_step_bound, least_with, search_least

GAP = 1e-3
"""The relative gap at which the solver has converged."""

_AIM = 0.98 * GAP
"""The solver aims a little lower, to leave room for the rounding error of the objective."""

_WINDOW = 4
"""A bound costs about five steps, so there are at least this many steps between two bounds."""

_SLOW, _STALLED = 0.2, 0.01
"""A bound is tried when the last steps lower the objective by less than a fraction of `GAP`. The
first fraction applies if the gap has no forecast, and the second always."""

_CAUTION = 1.5
"""The first estimate of the gap over its forecast. Each bound corrects it."""

_SINGLE_FROM = 50
"""From this dimension, matrix products dominate the time, so the first run uses single
precision."""

_PATIENCE = 6
"""L-BFGS is restarted if this many bounds in a row reduce the gap by under 10% in all."""

_RENEWALS = 3
"""The solver stops after this many runs in a row that do not reduce the gap."""

_STIFF, _START_STEPS = 10, 200
"""The midpoint optimum is used as a start if the pairs' total weight is this many times the size
term's. At lower weights it does not help. The second number is its iteration limit."""


def midpoint_start(run: Run, problem: Problem) -> Floats | None:
    """Return the midpoint optimum as a start for the compact problem, or None if it won't help.

    With cohesion and a large c1, L-BFGS from the usual start can end far from the optimum.
    """
    is_stiff = problem.weights.c1 * math.prod(problem.pairs.class_weights) > _STIFF * problem.unit
    is_compact = problem.pairs.alphas is None and not problem.centered
    if not (problem.weights.cohesion and is_stiff and is_compact and has_step_bound(problem)):
        return None
    convex = problem.changed(pairs=replace(problem.pairs, alphas=np.full((1, 1), 0.5)))
    search = ConvexDescent(Run(run.formulation, convex, None, run.seconds_left), convex, None, 0.1)
    search.descend(_START_STEPS)
    return search.matrix if np.isfinite(search.matrix).all() else None


class ConvexDescent:
    """The best `matrix` so far, its `objective`, and the best `bound`."""

    def __init__(self, run: Run, problem: Problem, rank: int | None, width: float) -> None:
        self.run, self.problem, self.width = run, problem, width
        self.factors: Preconditioned | Factorisation
        self.factors = (
            ShapedFactorisation(problem) if problem.shape else Preconditioned(problem, rank)
        )
        self.objective, self.bound = math.inf, -math.inf
        self._charge, self._recorded, self._smoothing = SpanCharge(problem), math.inf, 0.0

    def descend(self, max_iter: int) -> Status:
        """Run L-BFGS, restarting it whenever it stalls, and return the status."""
        start, n_idle = self.run.start, 0
        variables = self.factors.data_start() if start is None else self.factors.warm_start(start)
        is_large = self.problem.dimension >= _SINGLE_FROM and not self.problem.shape
        if is_large and self.problem.penalty == self.problem.loss.hinge_form:
            variables = variables.astype(np.float32)
        while True:
            before = self.objective - self.bound
            if stop := self._one_run(variables, max_iter):
                return stop
            n_idle = 0 if self.objective - self.bound < 0.9 * before else n_idle + 1
            if n_idle >= _RENEWALS or self.factors.is_thin:
                return Status.INACCURATE
            if self._smoothing > (self.objective - self.bound) / 4 or n_idle:
                self.width /= 4
            if isinstance(self.factors, ShapedFactorisation):
                self.factors = self.factors.around(self._last, self.width)
            variables = self.factors.warm_start(self._last)

    def _one_run(self, start: Floats, max_iter: int) -> Status | None:
        """Descend until the gap is closed, or a limit is reached. Return None if it stalls."""
        values: deque[float] = deque(maxlen=_WINDOW + 1)
        gaps, stop, variables, caution = [], None, start, _CAUTION
        recent = Extrapolation()
        with np.errstate(all="ignore"):
            for variables, value in lbfgs_steps(self._evaluate, start):
                values.append(value)
                stop = self._record(self._latest.value)
                if stop or len(self.run.history) >= max_iter:
                    stop = stop or Status.ITERATION_LIMIT
                    break
                forecast, allowed = (
                    self._forecast(recent, variables),
                    _AIM * abs(self._latest.value),
                )
                slow = _SLOW if forecast is None or self._smoothing else _STALLED
                is_near = forecast is not None and caution * forecast <= allowed
                is_due = is_near or values[0] - value <= slow * GAP * abs(value)
                if len(values) <= _WINDOW or not is_due or self.factors.is_thin:
                    continue
                values.clear()
                # The gap swings a hundredfold from step to step, and a mix evens that out.
                gaps.append(self._take_bound(recent.mix() if forecast else variables, False))
                if self._is_closed:
                    return Status.CONVERGED
                caution = min(gaps[-1] / forecast, _CAUTION * caution) if forecast else caution
                is_stalled = len(gaps) > _PATIENCE and gaps[-1] > 0.9 * gaps[-1 - _PATIENCE]
                if is_stalled or self._smoothing > gaps[-1] / 2:
                    break
            self._take_bound(variables, must_prove=True)
        return Status.CONVERGED if self._is_closed and stop is not Status.STOPPED else stop

    def _forecast(self, recent: Extrapolation, variables: Floats) -> float | None:
        """Estimate the gap at the extrapolation of the recent iterates, or return None."""
        factors = self.factors
        if not isinstance(factors, Preconditioned) or factors.is_thin:
            return None
        return recent.add(variables, factors.residual(variables, self._latest.gradient))

    @property
    def _is_closed(self) -> bool:
        return self.objective - self.bound <= _AIM * abs(self.objective)

    def _evaluate(self, variables: Floats) -> tuple[float, Floats]:
        loss, unit = self.factors.evaluate(variables, self.width)[1], self.problem.unit
        self._latest, self._smoothing = loss, abs(loss.smoothed - loss.value)
        self._smoothing *= self._smoothing > 1e-12 * abs(loss.value)
        return loss.smoothed / unit, loss.gradient / unit

    def _record(self, value: float) -> Status | None:
        self._recorded = min(self._recorded, value)
        is_whole = self.problem is self.run.problem and math.isfinite(self.bound)
        return self.run.record(self._recorded, lower_bound=self.bound if is_whole else None)

    def _take_bound(self, variables: Floats, must_prove: bool) -> float:
        """Keep the point if it is the best, and return the gap.

        The bound is only estimated if that shows the gap to be too large, unless `must_prove` is
        set.
        """
        problem, matrix = self.problem, self.factors.matrix(variables)
        self._last = matrix
        # A low-rank run proves no gap, so its objective need not be computed again exactly.
        is_known = self.factors.is_thin and self.run.history
        if (
            not (value := self._recorded if is_known else problem.objective(matrix))
            >= self.objective
        ):
            self.matrix, self.objective = matrix, value
        if not self.run.history:
            self._record(value)
        self._recorded = min(self._recorded, self.objective)
        self.run.amend(objective=self._recorded)
        if self.factors.is_thin or not np.isfinite(matrix).all():
            return math.inf
        slopes = Slopes.at(problem, matrix, self.width)
        target = self.objective - _AIM * abs(self.objective)
        if problem.norm.schatten == 2 and not must_prove:
            constant, linear = slopes.plane(problem)
            least = search_least(problem, linear.mid, matrix)
            if (estimate := float(constant.mid) + least.value) < target:
                return self.objective - estimate
            enough = target - float(constant.mid)
            found = float((constant + least_with(problem, linear, matrix, enough, least)).lower)
        else:
            found = bound_step(problem, slopes, matrix, target)
        self.bound = max(self.bound, float(self._charge(found)))
        if problem is self.run.problem:
            self.run.amend(lower_bound=self.bound)
        return self.objective - self.bound
