"""The short descent in the folds of a search. It checks and proves nothing."""

from dataclasses import replace

import numpy as np

from esmopt.descent.driver import Driver
from esmopt.descent.quasi_newton import lbfgs
from esmopt.formulations import Formulation, Problem
from esmopt.formulations.base import allows_low_rank
from esmopt.geometry.kernel_frame import KernelFrame
from esmopt.solution import Status
from esmopt.solvers.factored import local_variables, midpoint_variables
from esmopt.solvers.factored.thin import ThinFactor
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.thin import METHOD, principal_rows, starting_factor
from esmopt.solvers.smooth.thin_proof import Candidate

THIN_RANK = 4
"""A factor of this rank classifies about as well as the optimum."""

THIN_WIDTH = 0.1
"""The smoothing of a plain hinge in those steps. A squared hinge needs none."""

STEPS = 12
"""The L-BFGS steps at each smoothing width. Held-out scores settle long before the objective."""


def descend_roughly(
    run: Run, problem: Problem, widths: tuple[float, ...], rank: int | None, max_iter: int
) -> Outcome:
    """Take a few steps on `problem`, which is that of the run or a sample of it."""
    is_convex = "convex" in run.formulation.structures
    variables = (midpoint_variables if is_convex else local_variables)(problem, rank)
    if run.start is None:
        point = variables.data_start()
    elif is_convex:
        point = variables.warm_start(run.start)
    else:
        # A degenerate local optimum would hold the rest of a path in its basin, where the final
        # fit from cold never goes. From halfway to the cold start, a fit escapes it.
        point = variables.warm_start((run.start + variables.matrix(variables.data_start())) / 2)
    point, driver = variables.quickest(point), Driver(run.record, max_iter)
    method = variables.method if is_convex else lbfgs
    for width in widths[: 1 if is_convex else 2]:
        if not driver.limit:
            point = driver.descend(method, variables.evaluate, point, width, problem.unit, STEPS)
    matrix = variables.matrix(point) if driver.best is None else driver.best
    return Outcome(matrix, driver.interruption or Status.ITERATION_LIMIT)


def has_thin_steps(formulation: Formulation) -> bool:
    """Tell whether a factor of few columns classifies about as well as the optimum."""
    has_parts = formulation.norm.schatten in (1, 2) and formulation.loss.hinge_form is not None
    return allows_low_rank(formulation) and has_parts


def descend_thinly(run: Run, problem: Problem, rank: int | None, max_iter: int) -> Outcome:
    """Take a few steps on a factor of few columns, in single precision."""
    rows, driver, rank = principal_rows(problem), Driver(run.record, max_iter), rank or THIN_RANK
    variables = ThinFactor(problem, rows, starting_factor(run, problem, rows, rank, rank))
    with np.errstate(all="ignore"):
        settings = THIN_WIDTH, problem.unit, STEPS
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
