"""`SmoothSolver` on −tr with the nuclear norm: a thin factor whose rank grows until the gap closes.

At the optimum, the losses' gradient C has its least eigenvalue 1 − c3·τ on every column of the
factor, where τ is the trace. Between runs of L-BFGS, the search estimates C's lowest eigenvectors.
They forecast the bound, and those that lie too low become new columns.
"""

import math
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from esmopt._support.deadline import within
from esmopt._typing import Floats
from esmopt.bounds.regulariser import least_regulariser
from esmopt.data.kernel_frame import KernelFrame
from esmopt.descent.driver import Driver, Stall
from esmopt.descent.quasi_newton import backtracking_lbfgs
from esmopt.formulations import Formulation, Problem
from esmopt.formulations.base import allows_low_rank
from esmopt.formulations.features import MAX_LOW_RANK_ROWS, shared
from esmopt.formulations.given import factor_of
from esmopt.solution import Status
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.algorithm import (
    AIM,
    DEFAULT_MAX_PAIRS,
    GAP,
    RESTART,
    ROUGH_STEPS,
    ProvingAlgorithm,
)
from esmopt.solvers.smooth.dense.schedule import smoothing_error
from esmopt.solvers.smooth.low_rank.directions import lowest_directions, regrown
from esmopt.solvers.smooth.low_rank.factor import (
    ALPHA_SMOOTHING,
    Directions,
    ThinFactor,
    first_factor,
    regressed,
)
from esmopt.solvers.smooth.low_rank.principal_rows import PrincipalRows
from esmopt.solvers.smooth.low_rank.proof import Candidate
from esmopt.solvers.smooth.low_rank.subspace import is_affordable, least_in_span
from esmopt.solvers.step_bound import tangency_at

METHOD = partial(backtracking_lbfgs, length=1.0, memory=25, noise=1e-6)
"""A thin factor's variables are scaled by their curvature, so the first step has the length 1."""

_FIRST_SPARE = 3
"""A cold start has this many more columns than there are classes."""

_MOST_WARM = 64
"""The most columns of a warm start, beyond twice those of a cold one."""

_FIRST_RUN = 13
"""The steps of the first run. Early runs are short, because the rank is still growing."""

_GROWTH = 1.25
"""The factor by which the steps grow from run to run."""

_LONGEST_RUN = 40

_SPARE_STEPS = 8
"""A run that should close the gap takes this many more steps than the last run's rate asks for."""

_WORTH_A_PROOF = 0.8 * GAP
"""A proof costs as much as dozens of steps, so it waits for a forecast with some room."""

_WORTH_A_POLISH = 30.0
"""Once a forecast of the gap is below this, each run ends at the minimum over its factor's span."""

_EIGEN_STEPS = 2
"""The steps of each search for eigenvectors. A second search confirms a promising forecast."""

_MOST_EIGEN_STEPS = 16
"""Its steps are doubled whenever a proof fails, up to this number: about the cost of a run."""

_SINGLE_RANGE = 1e6
"""Rows whose squared radius is further than this factor from 1 could overflow single precision."""

_HOPE = 1.5
"""A search goes on if this multiple of its remaining steps would close the gap."""

_STALL = Stall(patience=8, left=0.9)


_IF_SEPARABLE = (
    "If the classes are separable, a lower stiffness classifies alike and is proven sooner."
)

ROUGH_SPARE = 2
"""A factor with this many more columns than classes classifies about as well as the optimum."""


ROUGH_WIDTH = 0.1
"""The smoothing of a plain hinge in a rough descent. A squared hinge needs none."""


class LowRank(ProvingAlgorithm):
    """The algorithm for the midpoint formulation with −tr and the nuclear norm.

    Its rough descent also serves the Frobenius norm.
    """

    keeps_factor: ClassVar[bool] = True

    def pair_budget(self, problem: Problem) -> int | None:
        is_default = self.settings.max_pairs == DEFAULT_MAX_PAIRS
        if is_default and len(problem.pairs.points) <= MAX_LOW_RANK_ROWS:
            return None
        return super().pair_budget(problem)

    def descend(self, run: Run, problem: Problem, rng: np.random.Generator) -> Outcome:
        rank, width = self.settings.rank, self.settings.smoothing[0]
        found = LowRankSearch(run, problem, rank, width, self.settings.max_iter).descend()
        remedy = f"{RESTART} {_IF_SEPARABLE}" if rank is None else "Raise rank, or leave it out."
        return replace(found, advice=f"Its lower bound stays too low to prove it. {remedy}")

    @np.errstate(all="ignore")
    def descend_roughly(self, run: Run, problem: Problem) -> Outcome:
        rows = principal_rows(problem)
        rank = self.settings.rank or len(problem.pairs.classes) + ROUGH_SPARE
        variables = ThinFactor(problem, rows, starting_factor(run, problem, rows, rank, rank))
        driver, settings = (
            Driver(run.record, self.settings.max_iter),
            (ROUGH_WIDTH, problem.unit, ROUGH_STEPS),
        )
        end = driver.descend(METHOD, variables.evaluate, variables.start, *settings)
        factor = rows.in_columns(variables.factor(end))
        stop = driver.interruption or Status.ITERATION_LIMIT
        if problem.norm.schatten == 1:
            return Candidate(problem, factor).outcome(stop)
        if not isinstance(frame := problem.frame, KernelFrame) or problem is not run.problem:
            return Outcome(factor @ factor.T, stop)
        reduced, axes = frame.along(factor[1:])
        points = np.insert(problem.pairs.points[:, 1:] @ axes, 0, 1.0, axis=1)
        inside = np.vstack([factor[0], axes.T @ factor[1:]])
        smaller = problem.changed(frame=reduced, pairs=replace(problem.pairs, points=points))
        return Outcome(inside @ inside.T, stop, problem=smaller)


def ranks_at_low_rank(formulation: Formulation) -> bool:
    """Tell whether a factor of few columns classifies about as well as the optimum."""
    has_parts = formulation.norm.schatten in (1, 2) and formulation.loss.hinge_form is not None
    return allows_low_rank(formulation) and has_parts


class LowRankSearch:
    """The search for the optimum and its proof. `problem` is that of the run, or a sample of it."""

    def __init__(
        self, run: Run, problem: Problem, rank: int | None, width: float, max_iter: int
    ) -> None:
        self.run, self.problem, self.width = run, problem, width
        self.driver, self.bound = Driver(self._record, max_iter), -math.inf
        self._most, self._eigen_steps = (
            min(rank or problem.dimension, problem.dimension),
            _EIGEN_STEPS,
        )
        self._rows, self._gaps = principal_rows(problem), [math.inf]

    @np.errstate(all="ignore")
    def descend(self) -> Outcome:
        """Descend until the gap is proven, the forecasts stall or a limit is reached."""
        driver, problem, steps, planned = self.driver, self.problem, _FIRST_RUN, float(_FIRST_RUN)
        rank = len(problem.pairs.classes) + _FIRST_SPARE
        factor = starting_factor(self.run, problem, self._rows, rank, self._most)
        variables, probes = ThinFactor(problem, self._rows, factor), factor[:, :0]
        least, best = math.inf, factor
        while True:
            settings, left = (self.width, problem.unit, steps), driver.steps_left
            end = driver.descend(METHOD, variables.evaluate, variables.start, *settings)
            factor, is_stuck = variables.factor(end), left - driver.steps_left < steps
            is_near = self._gaps[-1] < _WORTH_A_POLISH
            if is_near and is_affordable(factor.shape[1], self._rows.n_rows) and not driver.limit:
                factor, driver.latest = least_in_span(variables, factor, self.width)
            # New columns and a narrower smoothing can both raise the objective for a while.
            if driver.latest.value < least:
                least, best = driver.latest.value, factor
            if driver.limit:
                return self._ended(best, driver.limit)
            gap, losses, lowest = self._forecast(variables, factor, probes, _EIGEN_STEPS)
            if gap <= _WORTH_A_PROOF:
                gap, losses, lowest = self._forecast(
                    variables, factor, lowest.vectors, self._eigen_steps
                )
            if gap <= _WORTH_A_PROOF:
                if (found := self._ended(factor, None)).stop is not Status.INACCURATE:
                    return found
                gap, self._eigen_steps = 2 * GAP, min(2 * self._eigen_steps, _MOST_EIGEN_STEPS)
            if not self._goes_on(gap, is_stuck):
                return self._ended(best, Status.INACCURATE)
            factor, probes = regrown(variables, factor, lowest, self._most)
            variables = ThinFactor(problem, self._rows, factor, losses, lowest)
            planned = min(planned * _GROWTH, _LONGEST_RUN)
            steps = int(min(planned, self._steps_to_proof(steps)))

    def _steps_to_proof(self, n_steps: int) -> float:
        """Return the steps that should close the gap, at the rate of the last `n_steps`."""
        before, gap = [math.inf, *self._gaps][-2:]
        if not 0 < gap < before < math.inf:
            return math.inf
        needed = n_steps * math.log(gap / _WORTH_A_PROOF) / math.log(before / gap)
        return needed + _SPARE_STEPS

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
        return not (has_stalled or self._is_too_slow())

    def _is_too_slow(self) -> bool:
        """Tell whether the gap, falling at its recent rate, will be open long after the limit."""
        n_runs = self.driver.steps_left / _LONGEST_RUN
        if len(self._gaps) <= 2 * _STALL.patience or n_runs < _STALL.patience:
            return False
        rate = (self._gaps[-1] / self._gaps[-1 - _STALL.patience]) ** (1 / _STALL.patience)
        return self._gaps[-1] * rate ** (_HOPE * n_runs) > GAP

    def _ended(self, factor: Floats, stop: Status | None) -> Outcome:
        """Return a factor's outcome. Unless the run was interrupted, try to prove its gap."""
        candidate = Candidate(self.problem, self._rows.in_columns(factor))
        target = candidate.objective - AIM * abs(candidate.objective)
        if not self.driver.interruption:
            with within(self.run.seconds_left):
                found = candidate.bound(self.width, target, stop is not None)
                self.bound = max(self.bound, float(self.run._bound_correction(found)))
        if self.bound >= target and stop is not Status.STOPPED:
            stop = Status.CONVERGED
        elif self.run.seconds_left <= 0:
            stop = self.driver.interruption or Status.TIME_LIMIT
        bound = max(self.bound, least_regulariser(self.problem))
        if not self.run.history:
            self.driver.count_step()
        is_whole = self.problem is self.run.problem
        self.run.amend(objective=candidate.objective, lower_bound=bound if is_whole else None)
        outcome = candidate.outcome(stop or Status.INACCURATE, bound if is_whole else None)
        tangency = tangency_at(self.problem, self.width, outcome.matrix, outcome.matrix)
        return replace(
            outcome,
            gap=GAP,
            tangency=tangency._replace(alpha_smoothing=ALPHA_SMOOTHING * self.width),
        )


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
    factor, images = factor_of(run.problem, run.given, min(most, _MOST_WARM + 2 * rank))
    if factor is None and problem is not run.problem:
        return cold  # the images are those of all rows, and not of the sample
    warm = regressed(problem, rows, images) if factor is None else rows.from_columns(factor)
    # A column that is missing or zero would have no gradient.
    return np.hstack([warm, 1e-2 * cold[:, warm.shape[1] :]])
