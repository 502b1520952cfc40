"""The S-step as an SDP, solved exactly by a conic back end on a working set of pairs.

Only the hinges near their kink need a constraint. The others are replaced by their tangents, which
can only lower the objective. If every tangent equals its hinge at the solution, that solution is
optimal. Otherwise the working set grows.
"""

import math
from typing import NamedTuple

import numpy as np

from esmopt._support.deadline import within
from esmopt._support.symmetric import project_semidefinite
from esmopt._typing import Floats, Mask
from esmopt.errors import SolverError
from esmopt.formulations import Problem
from esmopt.formulations.cohesion import Cohesion
from esmopt.formulations.feasible import feasible
from esmopt.formulations.scaling import root_near, scaled_regulariser
from esmopt.formulations.step import HARD_MARGIN, SStep, excess_expression, shape_constraints
from esmopt.solution import Status
from esmopt.solvers.alternating.algorithm import Step
from esmopt.solvers.conic.backends import (
    ACCURACY,
    RESCALINGS,
    WELL_SCALED,
    conic_advice,
    conic_failure,
    solve_conic,
)
from esmopt.solvers.run import Run
from esmopt.solvers.step_bound import Slopes, bound_step, has_step_bound

_MAX_PRICE = 1e5


class _Relaxed(NamedTuple):
    """The S-step with the hinges outside `working` replaced by slopes · excess + constant.

    Of the segments within a class, only those marked in `cones` are included.
    """

    stated: SStep
    working: Mask
    slopes: Floats
    constant: float
    cohesion: Cohesion
    cones: Mask


def working_set_size(problem: Problem) -> int:
    """Return the number of pairs that a working set starts with."""
    return 200 + 2 * problem.dimension**2


def exact_step(run: Run, backend: str, stated: SStep, guess: Floats) -> Step | None:
    """Solve an S-step. With ``hard=True``, return None if the step is infeasible.

    `guess` picks the first working set and the scaling of the variables. It does not affect the
    optimum.
    """
    problem, hard, alphas = run.problem, run.formulation.is_hard, stated.alphas
    weights, batch, loss = problem.hinge_weights, working_set_size(problem), problem.loss
    at, working = stated.excess(guess), np.ones(len(weights), dtype=bool)
    if alphas.size > 2 * batch:
        working[: alphas.size] = False
        working[np.argsort((-at if hard else np.abs(at - loss.corner))[: alphas.size])[:batch]] = (
            True
        )
        # Evenly spread pairs hold the first solution in place if the guess is poor.
        working[np.random.default_rng(0).choice(alphas.size, batch // 2, replace=False)] = True
    slopes = np.zeros_like(at) if hard else loss.gradient(at)
    intercepts = np.zeros_like(at) if hard else loss.value(at) - slopes * at

    cohesion = Cohesion(problem.pairs, problem.weights.cohesion)
    cones = np.zeros(len(cohesion.weights), dtype=bool)
    depths = cohesion.excess(guess)
    cones[np.argsort(-depths)[: np.count_nonzero(depths > loss.corner) + batch]] = True

    while True:
        fixed = weights * ~working
        relaxed = _Relaxed(
            stated, working, fixed * slopes, float(fixed @ intercepts), cohesion, cones
        )
        if (step := _solve_rescaling(run, backend, relaxed, guess)) is None:
            return None
        excess = stated.excess(step.matrix)
        errors = np.maximum(loss.value(excess) - slopes * excess - intercepts, 0) * ~working
        unpaid = cohesion.weights * loss.value(cohesion.excess(step.matrix)) * ~cones
        missing = unpaid.sum() + (0.0 if hard else weights @ errors)
        exact = missing <= 1e-8 * abs(stated.objective(step.matrix)) and not (hard and errors.any())
        if exact or run.seconds_left <= 0:
            step = _with_bound(run, stated, step._replace(settled=exact and step.settled))
            return None if hard and not exact else step
        working[np.argsort(-errors)[: min(np.count_nonzero(errors), working.sum())]] = True
        cones |= unpaid > 0


def _with_bound(run: Run, stated: SStep, step: Step) -> Step:
    """Add the lower bound that the back end's multipliers prove, if one is derived here."""
    problem = run.problem
    if run.formulation.is_hard or step.multipliers is None or not has_step_bound(problem):
        return step
    value = stated.objective(step.matrix)
    with within(run.seconds_left):
        slopes = Slopes.of_multipliers(stated, step.multipliers).with_cohesion(problem, step.matrix)
        bound = bound_step(problem, slopes, step.matrix, value - ACCURACY * abs(value))
        return step._replace(bound=float(run._bound_correction(bound)))
    return step


def _solve_rescaling(run: Run, backend: str, relaxed: _Relaxed, guess: Floats) -> Step | None:
    """Solve repeatedly, each time rescaled around the last result, until a result is accurate."""
    best, lowest = None, math.inf
    for attempt in range(RESCALINGS):
        try:
            step, value = _solve(run, backend, relaxed, guess, attempt > 0)
        except SolverError:
            if best is None:
                raise
            break
        if step is None or step.settled:
            return step
        if best is None or value < lowest:
            best, lowest = step, value
        if run.seconds_left <= 0:
            break
        guess = step.matrix
    return best


def _solve(
    run: Run, backend: str, relaxed: _Relaxed, guess: Floats, is_retry: bool
) -> tuple[Step | None, float]:
    import cvxpy as cp

    problem, hard = run.problem, run.formulation.is_hard
    stated, working, slopes, constant, cohesion, cones = relaxed
    (probes, signs), weights = stated.probes(working), problem.hinge_weights[working]
    offset, linear = stated.plane(slopes)
    constant += offset

    def value_at(matrix: Floats) -> float:
        hinges = problem.loss.value(signs * (np.sum(probes @ matrix * probes, axis=1) - 1))
        fixed = np.vdot(linear, matrix) + constant
        fixed += cohesion.weights[cones] @ problem.loss.value(cohesion.excess(matrix)[cones])
        return float(problem.regulariser(matrix)[0] + weights @ hinges + fixed)

    root, unit = root_near(problem, guess, 1e-3, corner=float(hard)), abs(value_at(guess))
    # A guess that comes from other α may be far higher here than the optimum will be.
    unit = problem.pull(guess) + (unit if is_retry else min(unit, abs(problem.objective(guess))))
    if not (0 < unit < math.inf and np.isfinite(root).all()):
        raise conic_failure(backend, "an overflow")
    variable, scaled = cp.Variable((problem.dimension,) * 2, PSD=True), probes @ root
    sizes, prices = np.ones(len(probes)), weights
    form, corner = problem.loss.hinge_form, problem.loss.corner
    is_linear = form is not None and not form.is_squared
    if is_linear and not hard:
        # A hinge can trade its argument's size for its weight, and a huge weight is a constraint.
        sizes = np.sum(scaled**2, axis=1) + 1
        prices = np.minimum(weights * sizes, _MAX_PRICE * unit)
    excess = excess_expression(variable, scaled, signs / sizes)
    objective, constraints = scaled_regulariser(problem, variable, root), []
    if hard:
        constraints = [excess <= corner - HARD_MARGIN]
    else:
        objective += constant + cp.sum(cp.multiply(root.T @ linear @ root, variable))
        if is_linear:
            # With the slacks stated, the back end returns their multipliers.
            slacks = cp.Variable(len(probes), nonneg=True)
            objective, constraints = (
                objective + prices @ slacks,
                [excess <= corner / sizes + slacks],
            )
        else:
            objective += prices @ problem.loss.expression(excess)
    of_cohesion, held = cohesion.terms(problem.loss, variable, root, cones)
    held += shape_constraints(problem, root @ variable @ root.T)
    solved = solve_conic(
        objective + of_cohesion, constraints + held, backend, unit=unit, seconds=run.seconds_left
    )
    if solved.stop is None:
        if hard:
            return None, math.inf
        raise conic_failure(backend, "a false report of infeasibility")
    if not np.isfinite(variable.value).all():
        raise conic_failure(backend, "an overflow")
    inner = project_semidefinite(variable.value)
    matrix = feasible(problem, root @ inner @ root.T)
    value = value_at(matrix)
    error = solved.error + abs(value - solved.value)
    scale = problem.scale(matrix, value)
    settled = (
        solved.stop is Status.CONVERGED
        and error <= ACCURACY * scale
        and 1 / WELL_SCALED < inner.trace() < WELL_SCALED * problem.dimension
    )
    advice = conic_advice(backend, f"an S-step whose relative error may be {error / scale:.0e}")
    multipliers = slopes.copy()
    if constraints:
        duals = np.maximum(unit * constraints[0].dual_value / sizes, 0)
        multipliers[working] = duals if hard else np.minimum(duals, weights)
    else:
        multipliers[working] = weights * problem.loss.gradient(excess.value)
    return Step(matrix, None, None, settled, advice, multipliers), value
