"""The convergence check: a bound on how much one exact S-step could lower a result's objective.

L-BFGS also stops when its steps are badly scaled, so its own stopping test proves nothing. But
every variant has a convex S-step, in which each α and any free centre are fixed. Any Lagrange
multipliers give a lower bound on that step's optimum. Good ones are usually available: the solver's
own, or the slopes of its smoothed hinges. The step itself is solved only if they prove too little.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from esmopt._support.deadline import within
from esmopt._typing import Floats
from esmopt.bounds.objective import objective_at_most
from esmopt.bounds.rows import SpanCorrection
from esmopt.descent.driver import Driver, unreported
from esmopt.descent.quasi_newton import lbfgs
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal
from esmopt.formulations.scaling import centring, form_spread, root_near
from esmopt.formulations.step import SStep
from esmopt.solution.records import Tangency
from esmopt.solvers.factored import local_variables
from esmopt.solvers.interior.step import in_reach, small_step
from esmopt.solvers.run import Run
from esmopt.solvers.step_bound import Slopes, bound_step, has_step_bound, tangency_at

STATIONARY = 5e-3
"""A result is converged if one exact S-step lowers its objective by less than this fraction."""

_WIDTHS = (1e-4, 1e-2)
"""The smoothing widths whose slopes serve as multipliers, if the solver supplies none."""

_WIDEST = 1e-1
"""The first smoothing width of an S-step by L-BFGS. Each stage divides it by ten."""

_NARROWEST = 1e-4
"""The last width."""

_STEPS = 150
"""The iterations in a stage."""

_MAX_STORED = 2_000_000
"""The most pairs for which an S-step by L-BFGS stores every α."""

_REGION = 4.0
"""Where no bound is derived, the check covers the matrices up to this multiple of the result."""

Rounded = tuple[Floats, float]
"""A matrix, and the smoothing width for which it is optimal."""


Witness = Floats | Tangency | None
"""The multipliers of a bound, or the point whose slopes they are."""


class Audit(NamedTuple):
    """The result of the check.

    `possible` is an upper bound on the decrease from one exact S-step, and `shown` is the decrease
    that was found, at `matrix`. Both are relative to the objective. `bound` is the lower bound on
    the step's optimum, and `witness` has the multipliers that prove it.
    """

    possible: float
    shown: float
    matrix: Floats
    bound: float
    witness: Witness = None

    @property
    def passed(self) -> bool:
        """Whether the result is proven to be stationary."""
        return self.possible <= STATIONARY

    @property
    def complaint(self) -> str:
        """The message for a result that did not pass."""
        if self.shown > STATIONARY:
            return (
                f"One exact S-step lowers its objective by {self.shown:.1%} (an S-step solves the "
                "convex problem at fixed α)."
            )
        return (
            "It could not be shown that one exact S-step (the convex problem at fixed α) lowers "
            f"its objective by less than {STATIONARY:.1%}."
        )


def can_audit(run: Run) -> bool:
    """Tell whether the check applies: the run minimises `Problem.objective`, without `hard`."""
    return run.formulation.scores_matrix and not run.formulation.is_hard


def audit_step(
    problem: Problem,
    matrix: Floats,
    rounded: Sequence[Rounded] = (),
    multipliers: Floats | None = None,
    tolerance: float = STATIONARY,
    seconds: float = math.inf,
) -> Audit:
    """Bound the decrease from one exact S-step after `matrix`, trying cheap methods first.

    `rounded` holds nearby matrices, whose smoothed slopes serve as multipliers. The search ends
    once the relative decrease is known to be above or below `tolerance`, or after `seconds`.
    """
    check = _Check(problem, matrix, tolerance)
    # A matrix that rounding has left without a factor only ends the search for a bound.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError), within(seconds):
        for bound, witness in check.bounds(rounded or [(matrix, w) for w in _WIDTHS], multipliers):
            if bound > check.bound:
                check.bound, check.witness = bound, witness
            if check.bound >= check.target or check.driver.lowest < check.target:
                break
    return check.result()


class _Check:
    """The S-step from a matrix: the best `bound` on its optimum, and a `driver` with its best."""

    def __init__(self, problem: Problem, matrix: Floats, tolerance: float) -> None:
        self.tolerance, self.is_provable = tolerance, has_step_bound(problem)
        self.objective = self._upper = problem.objective(matrix)
        self.bound, self._given, self.driver = -math.inf, matrix, Driver(unreported, 0)
        if self.is_provable:
            self._upper = objective_at_most(problem, matrix)
        self._scale = problem.scale(matrix, self.objective)
        self.target = self._upper - tolerance * self._scale
        self._correction, self._centring = SpanCorrection(problem), None
        if problem.centered and self.is_provable:
            # Measured from a fixed centre, the rows have a step in F alone.
            self._centring = centring(problem, matrix)
            points = problem.pairs.points @ self._centring
            problem = problem.changed(pairs=replace(problem.pairs, points=points))
        self.problem = problem
        self.witness: Witness = None
        self.matrix = self._moved(matrix)
        self.driver.offer(self.matrix, self.objective)

    def bounds(
        self, rounded: Sequence[Rounded], multipliers: Floats | None
    ) -> Iterator[tuple[float, Witness]]:
        """Yield bounds on the step, the cheapest first."""
        problem, matrix = self.problem, self.matrix
        if multipliers is not None and self.is_provable and not problem.weights.cohesion:
            slopes = Slopes.of_multipliers(SStep.after(problem, matrix), multipliers)
            yield (
                float(self._correction(bound_step(problem, slopes, matrix, self.target))),
                multipliers,
            )
        for near, width in rounded:
            yield self._bound_from(problem, self._moved(near), width)
        if in_reach(problem):
            stated, allowed = SStep.after(problem, matrix), self.tolerance * self._scale
            step = small_step(stated, matrix, self.tolerance / 20, allowed)
            self.driver.offer(step.matrix, step.value)
            # At the end of a very long segment, α itself can be too coarse to hold the step.
            coarseness = max(stated.objective(matrix) - self.objective, 0.0)
            yield float(self._correction(step.bound)) - coarseness, step.multipliers
        if problem.shape is None or problem.shape.offers("factor"):
            yield from self._by_descent()

    def result(self) -> Audit:
        """Return the audit."""
        best, change = self.driver.best, self._centring
        possible, shown = self._upper - self.bound, self.objective - self.driver.lowest
        if change is not None:
            best = change @ best @ change.T if shown > 0 else self._given
        return Audit(possible / self._scale, shown / self._scale, best, self.bound, self.witness)

    def _by_descent(self) -> Iterator[tuple[float, Witness]]:
        """Solve the step by L-BFGS at ever smaller smoothing widths, and yield a bound at each."""
        step, near = self.problem, self.matrix
        if step.pairs.max_pairs is None and math.prod(step.pairs.shape) <= _MAX_STORED:
            step = step.changed(pairs=replace(step.pairs, alphas=step.pairs.closest(near)))
        variables, unit = local_variables(step), abs(self.objective) + step.pull(near)
        # Near the constant form, the widths go on down to how much the form varies over the rows.
        narrowest = _NARROWEST * form_spread(step, near)
        for width in np.geomspace(_WIDEST, narrowest, round(np.log10(_WIDEST / narrowest)) + 1):
            variables, self.driver.steps_left = variables.around(near, width), _STEPS
            start, method = variables.warm_start(near), partial(lbfgs, memory=40)
            near = variables.matrix(
                self.driver.descend(method, variables.evaluate, start, width, unit)
            )
            yield self._bound_from(step, near, width)

    def _bound_from(self, step: Problem, near: Floats, width: float) -> tuple[float, Witness]:
        if not np.isfinite(near).all():
            return -math.inf, None
        if not self.is_provable:
            return _first_order_bound(step, near, width), None
        bound = bound_step(step, Slopes.at(step, near, width, self.matrix), near, self.target)
        return float(self._correction(bound)), tangency_at(step, width, near, near)

    def _moved(self, matrix: Floats) -> Floats:
        return matrix if self._centring is None else np.pad(matrix[1:, 1:], (1, 0))


def _first_order_bound(problem: Problem, near: Floats, width: float) -> float:
    """Return the minimum of the objective's tangent at `near`, over a region around it.

    This is the Frank-Wolfe gap. It needs only `Problem.evaluate`, so it works for any part and any
    subclass. It tests stationarity, and is not a bound on the S-step.
    """
    value, smoothed, gradient = problem.evaluate(near, width)
    value -= abs(smoothed - value)
    if not np.isfinite(gradient).all():
        return -math.inf
    if problem.shape:
        offset, linear = Normal.of_slope(near, gradient).plane(problem)
        value, gradient = value + offset + float(np.vdot(linear, near)), gradient + linear
    root = root_near(problem, near, 1e-2)
    if problem.centered:
        root = centring(problem, near) @ root[:, 1:]
    slopes = np.linalg.eigvalsh(root.T @ gradient @ root)
    tangent = value - float(np.vdot(gradient, near))
    return tangent + _REGION * float(np.minimum(slopes, 0).sum())
