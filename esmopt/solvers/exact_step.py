"""The S-step as an SDP, solved exactly on a working set of pairs.

Only the hinges near their corner need a constraint. The others are fixed as zero or as linear,
which can only lower the objective. Once the solution agrees with every such choice, it is optimal.
"""

import math

import numpy as np

from esmopt._typing import Floats, Mask
from esmopt.formulations import Problem
from esmopt.geometry.ellipsoid import project_semidefinite
from esmopt.solution import Status
from esmopt.solvers.alternation import Step
from esmopt.solvers.conic import conic_failure, solve_conic
from esmopt.solvers.run import Run

HARD_MARGIN = 1e-6
"""How far inside their bounds the hard model holds its constraints, so that they are strict."""


def working_set_size(problem: Problem) -> int:
    """The number of pairs that a working set starts with, and may gain in a round."""
    return 200 + 2 * problem.dimension**2


def exact_step(run: Run, backend: str, alphas: Floats, guess: Floats | None) -> Step | None:
    """Solve the S-step at `alphas`. Return None if it is the hard model's and infeasible."""
    problem, hard = run.problem, "hard" in run.formulation.extras
    weights, batch = problem.hinge_weights, working_set_size(problem)
    working = np.ones(len(weights), dtype=bool)
    linear = ~working
    if alphas.size > 2 * batch:
        working[: alphas.size] = False
        if guess is None:
            # Any matrix will do as a guess; this one solves the step on evenly spread pairs.
            spread = working.copy()
            spread[np.random.default_rng(0).choice(alphas.size, batch, replace=False)] = True
            scaled = np.where(working, weights, weights * alphas.size / batch)
            if (first := _solve(run, backend, alphas, spread, linear, scaled)) is None:
                return None
            guess = first.matrix
        excess = problem.excess(guess, alphas)[: alphas.size]
        working[np.argsort(-excess if hard else np.abs(excess))[:batch]] = True
        linear[: alphas.size] = (excess > 0) & ~working[: alphas.size] & (not hard)

    while (step := _solve(run, backend, alphas, working, linear, weights)) is not None:
        excess = problem.excess(step.matrix, alphas)
        errors = np.maximum(np.where(linear, -excess, excess), 0) * ~working
        exact = not errors.any() if hard else weights @ errors <= 1e-8 * problem.unit
        if exact and step.bound is not None:
            mismatch = abs(problem.step_objective(step.matrix, alphas) - step.bound)
            if mismatch > 1e-3 * (abs(step.bound) + problem.unit):
                raise conic_failure(backend, "a matrix that does not have the value it reported")
        if exact or not step.settled or run.seconds_left <= 0:
            return None if hard and not exact else step._replace(settled=exact and step.settled)
        worst = np.argsort(-errors)[: min(np.count_nonzero(errors), max(batch, working.sum()))]
        working[worst], linear[worst] = True, False
    return None


def _solve(
    run: Run, backend: str, alphas: Floats, working: Mask, linear: Mask, weights: Floats
) -> Step | None:
    import cvxpy as cp

    problem, hard = run.problem, "hard" in run.formulation.extras
    points, n_positive = problem.pairs.points, problem.pairs.n_positive
    i, j = np.nonzero(working[: alphas.size].reshape(alphas.shape))
    alpha = alphas[i, j][:, None]
    probes = np.vstack([alpha * points[i] + (1 - alpha) * points[n_positive + j], points])
    signs = np.repeat([1.0, -1.0], [len(i), len(points)])

    matrix = cp.Variable((problem.dimension,) * 2, PSD=True)
    outer = np.einsum("pi,pj->pij", probes, probes).reshape(len(probes), -1)
    excess = cp.multiply(signs, outer @ cp.vec(matrix, order="C") - 1)
    objective = problem.regulariser_expression(matrix)
    if not hard:
        slopes = weights * linear
        fixed = cp.sum(cp.multiply(problem.excess_gradient(slopes, alphas), matrix)) - slopes.sum()
        objective += weights[working] @ cp.pos(excess) + fixed
    constraints = [excess <= -HARD_MARGIN] if hard else []
    value, stop = solve_conic(
        objective, constraints, backend, unit=problem.unit, seconds=run.seconds_left
    )
    if stop is None:
        if hard:
            return None
        raise conic_failure(backend, "a false report of infeasibility")
    settled = stop is Status.CONVERGED and math.isfinite(value)
    return Step(project_semidefinite(matrix.value), value if settled else None, settled=settled)
