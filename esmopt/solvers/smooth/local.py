"""`SmoothSolver` on a nonconvex problem: L-BFGS at decreasing smoothing widths, and its ending."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from esmopt._support.deadline import within
from esmopt._support.symmetric import balanced_factor
from esmopt._typing import Floats
from esmopt.bounds.rows import total_weight
from esmopt.descent.driver import Driver, unreported
from esmopt.descent.quasi_newton import lbfgs
from esmopt.formulations import Problem
from esmopt.formulations.scaling import centring, form_spread
from esmopt.formulations.weights import stiffened
from esmopt.solution import Status
from esmopt.solvers.audit import STATIONARY, audit_step
from esmopt.solvers.factored import Variables, local_variables
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.algorithm import Algorithm
from esmopt.solvers.smooth.dense.search import DenseSearch
from esmopt.solvers.step_bound import has_step_bound

_SETTLED = 1e-4
"""A result has settled if a fresh L-BFGS run lowers its objective by less than this fraction."""

_CREEPING = 200
"""It has also settled if this many iterations lower it by less than that."""

_WORTH_A_RUN = STATIONARY / 5
"""If another matrix is lower by this fraction, L-BFGS has stalled, and continues from there."""

AS_MARGIN = 0.05
"""If the last width is above this, the smoothed result is kept: the smoothing acts as a margin."""

_MEMORY = 10
"""The steps that L-BFGS remembers in a run from a start."""

_MEMORY_TO_SETTLE = 40
"""Those that it remembers in the harder runs after that."""


_LENGTHS = np.outer([1, -1], [0.03, 0.1, 0.3, 0.6, 0.9, 1.0]).ravel()
"""The lengths of a centre's trial moves, as fractions of the ellipsoid's radius."""


_STIFF = 10
"""The midpoint optimum is used as a start if the pairs' total weight is this many times the size
term's. At lower weights it does not help."""

_START_STEPS = 200
"""The iteration limit of that start."""


_STIFF_CENTRE = 1e5
"""If the losses' total weight is this many times the objective, L-BFGS may fail to move a
centre."""

_ROUGH_STEPS = 40
"""A rough descent's steps at each width. With fewer, a search undervalues large weights, whose
local optima take longest to reach."""

_SOFT_STEPS = 100
"""The steps on each of the softer problems that are then tried."""


_ERRATIC = (
    "The losses weigh so much more than the objective that the centre cannot be shown to be at an "
    "optimum: a second descent ends elsewhere. Lower c1 or stiffness, or use standardize=True."
)


@dataclass(frozen=True)
class Local(Algorithm):
    """The algorithm for a problem with no bound: it finds a local optimum, and checks that."""

    is_audited: bool = True

    def descend(self, run: Run, problem: Problem, rng: np.random.Generator) -> Outcome:
        settings = self.settings
        variables = local_variables(problem, settings.rank)
        search = LocalSearch(variables, run, settings.smoothing, settings.tol)
        start = variables.data_start() if run.start is None else variables.warm_start(run.start)
        stop, driver = search.descend(start, settings.max_iter), search.driver
        for start in () if driver.interruption else self._further_starts(search, rng):
            lowest, ending = driver.lowest, search.descend(start, settings.max_iter)
            stop = ending if driver.lowest < lowest else stop
            if driver.interruption:
                break
        complaint = ""
        if self.is_audited and stop is Status.CONVERGED and not driver.interruption:
            stop, complaint = search.go_on_until_stationary()
        remedy = stop is Status.INACCURATE and _obstacle(run.problem)
        advice, stop = f"{complaint} {remedy or settings.remedy}", driver.interruption or stop
        return Outcome(driver.best, stop, advice=advice, is_audited=self.is_audited)

    def descend_roughly(self, run: Run, problem: Problem) -> Outcome:
        variables = local_variables(problem, self.settings.rank)
        start = variables.data_start() if run.start is None else variables.warm_start(run.start)
        return self.few_steps(run, variables, lbfgs, start, n_widths=2, n_steps=_ROUGH_STEPS)

    def _further_starts(self, search: "LocalSearch", rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the midpoint optimum, where that helps, and then the random starts."""
        run, variables = search.run, search.variables
        is_cold = run.start is None and search.refines
        if is_cold and (matrix := midpoint_start(run, variables.problem)) is not None:
            yield variables.warm_start(matrix)
        for _ in range(self.settings.n_restarts):
            yield variables.data_start(rng)


class LocalSearch:
    """The search for a local optimum. Its `driver` has the best matrix so far.

    Attributes
    ----------
    refines : bool
        False if the user asked for an approximation, by a low rank or by wide smoothing.
    """

    def __init__(
        self, variables: Variables, run: Run, widths: tuple[float, ...], tol: float
    ) -> None:
        self.variables, self.run, self.widths, self.tol = variables, run, widths, tol
        self.refines = variables.reach_optimum and min(widths) <= AS_MARGIN
        self.driver, self._widest = Driver(run.record, 0), math.inf
        self.driver.best = np.full((run.problem.dimension,) * 2, np.nan)
        self._is_erratic = False
        self._ends: deque[tuple[Floats, float]] = deque(maxlen=len(widths))

    def descend(self, start: Floats, max_iter: int) -> Status:
        """Run L-BFGS at each width from a start, and then fresh runs from the best matrix."""
        self.driver.steps_left = max_iter
        if not self._stages(self.variables, start, self.widths, self.run.problem.unit):
            return self._at_limit()
        if not self.variables.reach_optimum:
            return Status.CONVERGED
        self._offer(self.run.data_start)
        try:
            return self._settle()
        except np.linalg.LinAlgError:
            # Rounding has left the best matrix without a factor to go on from.
            return Status.INACCURATE

    def go_on_until_stationary(self) -> tuple[Status, str]:
        """Run the convergence check, and continue from any better matrix that it finds.

        Return the status, and a message if the status is ``INACCURATE``.
        """
        driver = self.driver
        while not driver.interruption:
            if not (self.refines and self._finds_lower_nearby()):
                if driver.interruption:
                    break
                problem, seconds = self.variables.problem, self.run.seconds_left
                audit = audit_step(problem, driver.best, self._ends, seconds=seconds)
                if audit.passed:
                    return (
                        (Status.INACCURATE, _ERRATIC)
                        if self._is_erratic
                        else (Status.CONVERGED, "")
                    )
                if self.run.seconds_left <= 0:
                    return Status.TIME_LIMIT, ""
                before = driver.lowest
                if self.refines and audit.shown > _WORTH_A_RUN:
                    self._offer(audit.matrix)
                if driver.lowest == before:
                    return driver.limit or Status.INACCURATE, audit.complaint
            if driver.limit or driver.count_step() or self._settle() is not Status.CONVERGED:
                break
        return Status.ITERATION_LIMIT, ""

    def _finds_lower_nearby(self) -> bool:
        """Tell whether a move of the centre or a warm restart lowers the objective.

        An S-step cannot make either move. A restart begins with wide smoothing again, and so may
        leave a shallow basin. Usually its first stage ends where that of the last run did. The
        later stages would then repeat too, and are skipped.
        """
        variables, driver, unit = self.variables, self.driver, self.run.problem.unit
        enough = driver.lowest - _WORTH_A_RUN * abs(driver.lowest)
        for matrix in _moved_centres(variables.problem, driver.best):
            self._offer(matrix)
        if driver.lowest >= enough and variables.problem.centered:
            problem, seconds = variables.problem, self.run.seconds_left
            softened = _by_softening(variables, driver.best, self.widths[-1], seconds)
            above = (value := problem.objective(softened)) - driver.lowest
            self._is_erratic = not above <= STATIONARY * problem.scale(driver.best, driver.lowest)
            driver.offer(softened, value)
        if driver.lowest >= enough and not driver.limit:
            ends, widest = self._ends.copy(), self._widest
            self._stages(variables, variables.warm_start(driver.best), self.widths[:1], unit)
            if not abs(self._widest - widest) <= _SETTLED * abs(driver.lowest):
                reached = variables.warm_start(self._ends[0][0])
                self._stages(variables, reached, self.widths[1:], unit)
            self._ends = ends
        return driver.lowest < enough

    def _settle(self) -> Status:
        """Make fresh runs from the best matrix until one does not improve it.

        L-BFGS also stops when its scaling or the smoothing width does not suit the current matrix,
        so its own stopping test proves nothing.
        """
        problem, driver = self.run.problem, self.driver
        while math.isfinite(before := driver.lowest):
            moved, unit = (
                self.variables.around(driver.best),
                abs(before) + problem.pull(driver.best),
            )
            spread = form_spread(problem, driver.best)
            narrowed = tuple(spread * width for width in self.widths)
            ended = self._stages(moved, moved.warm_start(driver.best), narrowed, unit)
            if self._is_near(before) and ended:
                return Status.CONVERGED
            if driver.limit:
                break
        return self._at_limit()

    def _at_limit(self) -> Status:
        """Return the status at a limit.

        A run that has almost stopped improving, as happens along a kink, counts as converged for
        now. The convergence check then decides.
        """
        history = self.run.history
        is_flat = len(history) > _CREEPING and self._is_near(history[-_CREEPING].objective)
        return self.driver.interruption or (Status.CONVERGED if is_flat else Status.ITERATION_LIMIT)

    def _is_near(self, earlier: float) -> bool:
        lowest = self.driver.lowest
        return earlier - lowest <= max(_SETTLED, self.tol) * abs(lowest)

    def _stages(
        self, variables: Variables, point: Floats, widths: tuple[float, ...], unit: float
    ) -> bool:
        """Run L-BFGS at each width in turn. Tell whether the last run met its tolerance."""
        driver, is_rescaled, has_ended = self.driver, variables is not self.variables, False
        method = partial(lbfgs, memory=_MEMORY_TO_SETTLE if is_rescaled else _MEMORY, tol=self.tol)
        for stage, width in enumerate(widths):
            if driver.limit:
                return False
            before = driver.steps_left
            allowance = math.ceil(before / (len(widths) - stage))
            point = driver.descend(method, variables.evaluate, point, width, unit, allowance)
            has_ended = before - driver.steps_left < allowance
            if not is_rescaled and width == self.widths[0]:
                self._widest = variables.evaluate(point, width)[1].smoothed
            self._ends.appendleft((variables.matrix(point), width))
        if not self.run.history:
            driver.count_step()
        return has_ended and not driver.interruption

    def _offer(self, matrix: Floats) -> None:
        self.driver.offer(matrix, self.variables.problem.objective(matrix))


def _moved_centres(problem: Problem, matrix: Floats) -> Iterator[Floats]:
    """Yield the same ellipsoid, moved along the axes on which the rows spread least and most.

    The rows' hinges are concave in a free centre. Its gradient can therefore vanish at a saddle
    point, such as the middle of the rows. Only a move of some length lowers the objective there.
    """
    if not problem.centered:
        return
    # In these coordinates the ellipsoid is the unit ball.
    factor = centring(problem, matrix)[:, 1:] @ balanced_factor(matrix[1:, 1:])
    images = problem.pairs.points @ factor
    axes = np.linalg.eigh(images.T * problem.pairs.weights @ images)[1].T
    for axis in axes[np.unique([0, len(axes) - 1])]:
        for length in _LENGTHS:
            moved = factor.copy()
            moved[0] += length * axis
            yield moved @ moved.T


def _by_softening(variables: Variables, matrix: Floats, width: float, seconds: float) -> Floats:
    """Return the end of a path from soft weights up to a stiff problem's own, or else `matrix`.

    Stiff losses leave a centre only a narrow, curved valley, in which L-BFGS stalls. The
    convergence check holds the centre fixed, and so cannot see that.
    """
    problem = variables.problem
    stiffness = total_weight(problem) / problem.scale(matrix, problem.objective(matrix))
    if not _STIFF_CENTRE < stiffness < math.inf:
        return matrix
    with within(seconds), suppress(np.linalg.LinAlgError):
        for factor in np.geomspace(1 / math.sqrt(stiffness), 1, round(math.log10(stiffness) / 2)):
            soft = problem.changed(weights=stiffened(problem.weights, factor))
            moved, driver = local_variables(soft).around(matrix), Driver(unreported, _SOFT_STEPS)
            method, unit = partial(lbfgs, memory=_MEMORY_TO_SETTLE), problem.pull(matrix)
            matrix = moved.matrix(
                driver.descend(method, moved.evaluate, moved.warm_start(matrix), width, unit)
            )
    return matrix


def midpoint_start(run: Run, problem: Problem) -> Floats | None:
    """Return the midpoint optimum as a start for the compact problem, or None if it won't help.

    With cohesion and a large c1, L-BFGS from the usual start can end far from the optimum.
    """
    is_stiff = problem.weights.c1 * problem.pairs.across_weight > _STIFF * problem.unit
    is_compact = problem.pairs.alphas is None and not problem.centered
    if not (problem.weights.cohesion and is_stiff and is_compact and has_step_bound(problem)):
        return None
    convex = problem.changed(pairs=replace(problem.pairs, alphas=np.full((1, 1), 0.5)))
    aside = Run(run.formulation, convex, None, run.seconds_left)
    search = DenseSearch(aside, convex, None, 0.1, _START_STEPS)
    search.descend()
    return search.driver.best if math.isfinite(search.driver.lowest) else None


def _obstacle(problem: Problem) -> str | None:
    """Return a message that names a part on which L-BFGS cannot converge, or None."""
    for part in (problem.norm, problem.loss, problem.size):
        if part is problem.size and (fault := problem.size.fault):
            return f"{fault[0].upper()}{fault[1:]}."
        if part.has_corner:
            return (
                f"The {part.kind} {part!r} has a corner (a point where its gradient jumps), at "
                "which SmoothSolver stalls short of the optimum. Use GaussSeidelSolver, or "
                "smooth the corner; a norm can do that by defining rounded()."
            )
    return None
