"""`SmoothSolver` on a problem that is convex in S̃: L-BFGS until a bound closes the gap.

The losses lie above their tangent plane at any matrix, so each iterate gives a lower bound. It is
the bound on an S-step, which here is the whole problem.
"""

import math
from dataclasses import replace

import numpy as np

from esmopt._support.deadline import within
from esmopt._typing import Floats
from esmopt.bounds.regulariser import least_regulariser
from esmopt.descent.driver import Driver, Stall, gap_to_close
from esmopt.formulations import Problem
from esmopt.solution import Status
from esmopt.solution.records import Tangency
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.algorithm import AIM, GAP, RESTART, ProvingAlgorithm
from esmopt.solvers.smooth.dense.factor import midpoint_variables
from esmopt.solvers.smooth.dense.schedule import BoundSchedule, smoothing_error
from esmopt.solvers.step_bound import (
    Slopes,
    bound_step,
    least_with,
    search_least,
    tangency_at,
)

_LEFT = 0.9
"""Bounds or runs that leave this fraction of the gap have stalled."""

_MAX_IDLE = 3
"""So many stalled runs in a row end the search."""


class Dense(ProvingAlgorithm):
    """The algorithm for the midpoint formulation, with any parts that have a bound."""

    def descend(self, run: Run, problem: Problem, rng: np.random.Generator) -> Outcome:
        settings = self.settings
        search = DenseSearch(run, problem, settings.rank, settings.smoothing[0], settings.max_iter)
        stop, objective = search.descend(), search.driver.lowest
        found = Outcome(search.driver.best, stop, gap=GAP, is_audited=True)
        if not search.variables.reach_optimum:
            return replace(found, advice="With a low rank, no gap can be proven. Leave out rank.")
        gap = (objective - search.bound) / max(abs(objective), 1e-300)
        found = replace(found, advice=f"The gap to its lower bound stays at {gap:.1e}. {RESTART}")
        if not math.isfinite(search.bound):
            return found
        return replace(found, lower_bound=search.bound, tangency=search.tangency)

    def descend_roughly(self, run: Run, problem: Problem) -> Outcome:
        variables = midpoint_variables(problem, self.settings.rank)
        start = variables.data_start() if run.start is None else variables.warm_start(run.start)
        return self.few_steps(run, variables, variables.method, start, n_widths=1)


class DenseSearch:
    """The search for the optimum and its proof. Its `driver` has the best matrix so far.

    `problem` is that of the run, or a sample of it, whose `bound` is kept out of the history.
    """

    def __init__(
        self, run: Run, problem: Problem, rank: int | None, width: float, max_iter: int
    ) -> None:
        self.run, self.problem, self.width = run, problem, width
        self.variables, self.bound = midpoint_variables(problem, rank), -math.inf
        self.driver = Driver(self._record, max_iter)
        self._inside = -math.inf  # the bound for the rows as they are in the problem
        self.tangency: Tangency | None = None
        self.driver.best = np.full((problem.dimension,) * 2, np.nan)

    @np.errstate(all="ignore")
    def descend(self) -> Status:
        """Run L-BFGS, restarting it whenever it stalls, and return the status."""
        driver, variables, start = self.driver, self.variables, self.run.start
        point = variables.data_start() if start is None else variables.warm_start(start)
        point, gaps, n_idle = variables.quickest(point), [math.inf], 0
        while True:
            matrix = self._one_run(point)
            if self._is_closed and driver.interruption is not Status.STOPPED:
                return Status.CONVERGED
            gaps.append(driver.lowest - self._inside)
            n_idle = n_idle + 1 if Stall(1, _LEFT).holds_for(gaps) else 0
            if driver.limit or n_idle >= _MAX_IDLE or not variables.reach_optimum:
                self.bound = max(self.bound, least_regulariser(self.problem))
                return driver.limit or Status.INACCURATE
            if smoothing_error(driver.latest) > gaps[-1] / 4 or n_idle:
                self.width /= 4
            self.variables = self.variables.around(matrix, self.width)
            point = self.variables.warm_start(matrix)

    def _one_run(self, start: Floats) -> Floats:
        """Descend until the gap is closed, stalls or a limit is reached. Return the last matrix."""
        driver, variables, gaps = self.driver, self.variables, []
        schedule, stall = BoundSchedule(variables, AIM), Stall(variables.patience, _LEFT)

        def is_over(point: Floats) -> bool:
            due = schedule.due_point(point, driver.latest) if variables.reach_optimum else None
            if due is None:
                return False
            gaps.append(self._gap_at(self._kept(due), must_prove=False))
            schedule.learn(gaps[-1])
            is_too_smooth = smoothing_error(driver.latest) > gaps[-1] / 2
            return self._is_closed or stall.holds_for(gaps) or is_too_smooth

        settings = start, self.width, self.problem.unit
        end = driver.descend(variables.method, variables.evaluate, *settings, until=is_over)
        if self._is_closed:
            return driver.best
        if driver.interruption and not math.isfinite(driver.lowest):
            # There is nothing to compare it with, so its exact objective can wait.
            driver.best = variables.matrix(end)
            return driver.best
        matrix = self._kept(end)
        if variables.reach_optimum and not driver.interruption:
            self._gap_at(matrix, must_prove=True)
        return matrix

    @property
    def _is_closed(self) -> bool:
        return self._target <= self._inside

    @property
    def _target(self) -> float:
        """The bound that closes the gap."""
        if not math.isfinite(objective := self.driver.lowest):
            return math.inf
        charge = self._inside - self.bound if math.isfinite(self.bound) else 0.0
        return objective - gap_to_close(AIM * abs(objective), charge)

    def _record(self, objective: float) -> Status | None:
        is_whole = self.problem is self.run.problem and math.isfinite(self.bound)
        return self.run.record(objective, lower_bound=self.bound if is_whole else None)

    def _kept(self, point: Floats) -> Floats:
        """Return a point's matrix, after offering it to the driver with its exact objective."""
        matrix = self.variables.matrix(point)
        self.driver.offer(matrix, self.problem.objective(matrix))
        if not self.run.history:
            self.driver.count_step()
        self.run.amend(objective=self.driver.least_seen)
        return matrix

    def _gap_at(self, matrix: Floats, must_prove: bool) -> float:
        """Raise the bound by the tangent plane at a matrix, and return the gap.

        The gap is only estimated if that shows it to be too large, unless `must_prove` is set.
        """
        if np.isfinite(matrix).all():
            with within(self.run.seconds_left):
                return self.driver.lowest - self._bound_at(matrix, must_prove)
        return math.inf

    def _bound_at(self, matrix: Floats, must_prove: bool) -> float:
        problem, target = self.problem, self._target
        slopes = Slopes.at(problem, matrix, self.width)
        if problem.norm.schatten == 2 and not must_prove:
            constant, linear = slopes.plane(problem)
            enough = target - float(constant.mid)
            least = search_least(problem, linear.mid, matrix, enough)
            if least.value < enough:
                return float(constant.mid) + least.value
            found = float((constant + least_with(problem, linear, matrix, enough, least)).lower)
        else:
            found = bound_step(problem, slopes, matrix, target)
        if found > self._inside:
            self._inside, self.tangency = found, tangency_at(problem, self.width, matrix, matrix)
        self.bound = float(self.run._bound_correction(self._inside))
        if problem is self.run.problem:
            self.run.amend(lower_bound=self.bound)
        return self._inside
