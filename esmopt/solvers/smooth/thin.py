"""`SmoothSolver` on −tr with the nuclear norm: a thin factor whose rank grows until the gap closes.

At the optimum, the losses' gradient C has its least eigenvalue 1 − c3·τ on every column of the
factor, where τ is the trace. Between runs of L-BFGS, the search estimates C's lowest eigenvectors.
They forecast the bound, and those that lie too low become new columns.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from esmopt._support.deadline import within
from esmopt._typing import Floats
from esmopt.bounds.regulariser import least_regulariser
from esmopt.descent.driver import Driver
from esmopt.descent.quasi_newton import backtracking_lbfgs
from esmopt.descent.stopping import Stall
from esmopt.formulations import Problem
from esmopt.formulations.features import shared
from esmopt.formulations.given import factor_of
from esmopt.geometry.principal_rows import PrincipalRows
from esmopt.solution import Status
from esmopt.solvers.factored.lowest import lowest_directions, regrown
from esmopt.solvers.factored.thin import SAG, Directions, ThinFactor, first_factor, regressed
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.midpoint import AIM, GAP
from esmopt.solvers.smooth.schedule import smoothing_error
from esmopt.solvers.smooth.thin_proof import Candidate
from esmopt.solvers.step_bound import tangency_at

METHOD = partial(backtracking_lbfgs, length=1.0, memory=14, noise=1e-6)
"""A thin factor's variables are scaled by their curvature, so the first step has the length 1."""

_FIRST_RANK, _MOST_WARM = 5, 64
"""The columns of a cold start, and the most of a warm one."""

_FIRST_RUN, _GROWTH, _LONGEST_RUN = 11, 1.25, 25
"""The steps of the first run, their growth from run to run, and their limit. Early runs are short,
because the rank is still growing."""

_HOPEFUL = 0.8 * GAP
"""A proof costs as much as dozens of steps, so it waits for a forecast with some room."""

_EIGEN_STEPS, _MOST_EIGEN_STEPS = 2, 16
"""The steps of each search for eigenvectors. A hopeful forecast is confirmed by a second search,
whose steps are doubled whenever a proof fails, up to about the cost of a run."""

_SINGLE_RANGE = 1e6
"""Rows whose squared radius is further than this factor from 1 could overflow single precision."""

_STALL = Stall(patience=8, left=0.9)


class ThinSearch:
    """The search for the optimum and its proof. `problem` is that of the run, or a sample of it."""

    def __init__(
        self, run: Run, problem: Problem, rank: int | None, width: float, max_iter: int
    ) -> None:
        self.run, self.problem, self.width = run, problem, width
        self.driver, self.bound = Driver(self._record, max_iter), -math.inf
        self._most, self._care = min(rank or problem.dimension, problem.dimension), _EIGEN_STEPS
        self._rows, self._gaps = principal_rows(problem), [math.inf]

    @np.errstate(all="ignore")
    def descend(self) -> Outcome:
        """Descend until the gap is proven, the forecasts stall or a limit is reached."""
        driver, problem, steps = self.driver, self.problem, float(_FIRST_RUN)
        factor = starting_factor(self.run, problem, self._rows, _FIRST_RANK, self._most)
        variables, probes = ThinFactor(problem, self._rows, factor), factor[:, :0]
        least, best = math.inf, factor
        while True:
            settings, left = (self.width, problem.unit, int(steps)), driver.steps_left
            end = driver.descend(METHOD, variables.evaluate, variables.start, *settings)
            factor, is_stuck = variables.factor(end), left - driver.steps_left < int(steps)
            # New columns and a narrower smoothing can both raise the objective for a while.
            if driver.latest.value < least:
                least, best = driver.latest.value, factor
            if driver.limit:
                return self._ended(best, driver.limit)
            gap, losses, lowest = self._forecast(variables, factor, probes, _EIGEN_STEPS)
            if gap <= _HOPEFUL:
                gap, losses, lowest = self._forecast(variables, factor, lowest.vectors, self._care)
            if gap <= _HOPEFUL:
                if (found := self._ended(factor, None)).stop is not Status.INACCURATE:
                    return found
                gap, self._care = 2 * GAP, min(2 * self._care, _MOST_EIGEN_STEPS)
            if not self._goes_on(gap, is_stuck):
                return self._ended(best, Status.INACCURATE)
            factor, probes = regrown(variables, factor, lowest, self._most)
            variables = ThinFactor(problem, self._rows, factor, losses, lowest)
            steps = min(steps * _GROWTH, _LONGEST_RUN)

    def _record(self, objective: float) -> Status | None:
        is_whole = self.problem is self.run.problem and math.isfinite(self.bound)
        return self.run.record(objective, lower_bound=self.bound if is_whole else None)

    def _forecast(
        self, variables: ThinFactor, factor: Floats, probes: Floats, n_steps: int
    ) -> tuple[float, float, Directions]:
        """Return the relative gap that a proof would show, the losses, and C's lowest vectors."""
        (losses, constant, _), lowest = lowest_directions(
            variables, factor, self.width, probes, n_steps
        )
        least = min(lowest.slopes[0], 0.0 if self.problem.frame.has_outside else 1.0)
        latest = self.driver.latest
        bound = (
            constant - (1 - least) ** 2 / (2 * self.problem.weights.c3) - smoothing_error(latest)
        )
        return (latest.value - bound) / (abs(latest.value) or 1e-300), losses, lowest

    def _goes_on(self, gap: float, is_stuck: bool) -> bool:
        """Narrow the smoothing or raise the precision, if that is needed. False means a stall."""
        latest, rows = self.driver.latest, self._rows
        self._gaps.append(min(gap, self._gaps[-1]))
        if smoothing_error(latest) > gap * abs(latest.value) / 4:
            self.width /= 4
        has_stalled = _STALL.holds_for(self._gaps)
        if rows.dtype == np.float32 and (is_stuck or has_stalled):
            self._rows, self._gaps = principal_rows(self.problem, rows), [math.inf]
            return True
        return not has_stalled

    def _ended(self, factor: Floats, stop: Status | None) -> Outcome:
        """Return a factor's outcome. Unless the run was interrupted, try to prove its gap."""
        candidate = Candidate(self.problem, self._rows.in_columns(factor))
        target = candidate.objective - AIM * abs(candidate.objective)
        if not self.driver.interruption:
            with within(self.run.seconds_left):
                self.bound = max(self.bound, candidate.bound(self.width, target, stop is not None))
        if self.bound >= target and stop is not Status.STOPPED:
            stop = Status.CONVERGED
        elif self.run.seconds_left <= 0:
            stop = self.driver.interruption or Status.TIME_LIMIT
        bound = max(self.bound, least_regulariser(self.problem))
        if not self.run.history:
            self.driver.count_step()
        is_whole = self.problem is self.run.problem
        self.run.amend(objective=candidate.objective, lower_bound=bound if is_whole else None)
        found = replace(candidate.outcome(stop or Status.INACCURATE), lower_bound=bound, gap=GAP)
        tangency = tangency_at(self.problem, self.width, found.matrix, found.matrix)
        return replace(found, tangency=tangency._replace(sag=SAG * self.width))


def principal_rows(problem: Problem, rougher: PrincipalRows | None = None) -> PrincipalRows:
    """Return the rows along their leading axes: in single precision, or after that in double."""
    points, shares = problem.pairs.points, problem.pairs.weights / problem.pairs.weights.sum()
    if rougher is not None:
        return PrincipalRows.of(points[:, 1:], shares, np.float64, rougher.axes)
    is_single = _SINGLE_RANGE**-1 < problem.pairs.mean_square_radius < _SINGLE_RANGE
    dtype = np.float32 if is_single and problem.unit < _SINGLE_RANGE**2 else np.float64
    return shared(points, lambda: PrincipalRows.of(points[:, 1:], shares, dtype))


def starting_factor(
    run: Run, problem: Problem, rows: PrincipalRows, rank: int, most: int
) -> Floats:
    """Return the run's warm start with at most `most` columns, or else a cold one of this rank."""
    cold = first_factor(problem, rows, min(rank, most))
    if run.given is None:
        return cold
    factor, images = factor_of(run.problem, run.given, min(most, _MOST_WARM))
    if factor is None and problem is not run.problem:
        return cold  # the images are those of all rows, and not of the sample
    warm = regressed(problem, rows, images) if factor is None else rows.from_columns(factor)
    # A column that is missing or zero would have no gradient.
    return np.hstack([warm, 1e-2 * cold[:, warm.shape[1] :]])
