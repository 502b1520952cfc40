"""Solving the paper's convex SDP without its matrix inequality for each pair.

With W = G⁻¹, those inequalities are the compact model's hinges on W. Write W = LLᵀ and S̃ = W +
PPᵀ, and the problem has no constraint. Its dual gives a lower bound.
"""

from functools import partial
from typing import Any, cast

import numpy as np

from esmopt._support.deadline import within
from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.bounds.convex import value_at_most
from esmopt.bounds.regulariser import least_regulariser
from esmopt.descent.driver import Driver
from esmopt.descent.quasi_newton import lbfgs
from esmopt.descent.stopping import Stall, gap_to_close
from esmopt.formulations import ConvexFormulation
from esmopt.solution import Relaxation, Status
from esmopt.solution.records import Tangency
from esmopt.solvers.factored.relaxation import RelaxationFactors
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.convex_bound import bound_convex, smoothing_loss
from esmopt.solvers.step_bound import tangency_at

GAP = 1e-4
"""The relative gap at which the solver has converged."""

_ROUND = 40
"""The L-BFGS steps in the first round. After each round, the bound is computed and the variables
are rescaled."""

_STALL = Stall(patience=8, left=0.99)
"""The solver stops when its rounds have stalled."""


def solve_convex(run: Run, width: float, max_iter: int, is_rough: bool = False) -> Outcome:
    """Minimise in rounds until the gap is closed. `width` is the first smoothing width.

    A rough solve ends after one round, with no bound.
    """
    problem, factors = run.problem, _first_factors(run, is_rough)
    bound = least_regulariser(problem)
    driver = Driver(lambda objective: run.record(objective, lower_bound=bound), max_iter)
    method, gaps = partial(lbfgs, memory=20), []
    inside = bound  # the bound for the rows as they are in the problem
    tangency = None
    while True:
        variables, taken = RelaxationFactors(problem, factors), len(run.history)
        steps = _ROUND + taken // 8
        end = driver.descend(
            method, variables.evaluate, variables.start, width, variables.unit, steps
        )
        inner, outer = (factors := variables.factors(end)) @ factors.mT
        if is_rough:
            stop = driver.interruption or Status.ITERATION_LIMIT
            return Outcome(inner, stop, driver.lowest)
        if not driver.interruption:
            with within(run.seconds_left):
                if (found := bound_convex(problem, inner + outer, inner, width)) > inside:
                    inside, tangency = found, tangency_at(problem, width, inner, inner + outer)
                bound = max(bound, float(run.span_charge(inside)))
        if len(run.history) == taken:
            driver.count_step()
        run.amend(lower_bound=bound)
        gaps.append(driver.lowest - inside)
        if gaps[-1] <= gap_to_close(GAP * abs(driver.lowest), inside - bound):
            return _outcome(run, driver, bound, tangency, Status.CONVERGED)
        if driver.limit or _STALL.holds_for(gaps):
            return _outcome(run, driver, bound, tangency, driver.limit or Status.INACCURATE)
        # A narrower rounding is harder to descend, so it waits until the rounding is what is left.
        width /= 4 if smoothing_loss(problem, inner + outer, inner, width) > gaps[-1] / 3 else 1


def _first_factors(run: Run, is_rough: bool) -> Floats:
    if is_rough and run.start is not None:
        return np.array([factorize(run.start, 1e-9 * run.start.trace())] * 2)
    with within(run.seconds_left):
        guess = cast(ConvexFormulation, run.formulation).first_guess(run.problem)
    inner = np.linalg.inv(guess.inverse)
    # A warm start gives G⁻¹, which must be definite.
    start = inner if run.start is None else run.start + 1e-6 * inner
    return np.array([factorize(start), factorize(guess.matrix - inner)])


def _outcome(
    run: Run, driver: Driver, bound: float, tangency: Tangency | None, stop: Status
) -> Outcome:
    """Return the driver's best point."""
    best = driver.best
    (inner, outer), root = best @ best.mT, np.linalg.inv(best[0])
    relaxation, upper = (
        Relaxation.of(inner + outer, root.T @ root),
        value_at_most(run.problem, *best),
    )
    proof: dict[str, Any] = {"lower_bound": bound, "upper_bound": upper, "gap": GAP}
    gap = (driver.lowest - bound) / max(abs(driver.lowest), 1e-300)
    advice = f"The gap to its lower bound stays at {gap:.1e}. On few rows, use DirectSolver."
    return Outcome(
        inner, stop, driver.lowest, relaxation, advice=advice, tangency=tangency, **proof
    )
