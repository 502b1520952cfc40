"""Checking what a researcher's own S-step returns."""

from typing import Any

import numpy as np

from esmopt._support.symmetric import project_semidefinite
from esmopt.errors import SolverError
from esmopt.formulations.feasible import feasible
from esmopt.formulations.step import SStep
from esmopt.solvers.alternating.algorithm import Step

_INFEASIBLE = 1e-2
"""A result may have a negative eigenvalue up to this fraction of its norm, as the iterate of a
splitting method does. It is then projected. A larger one is a mistake in the step."""

_ROUNDING = 1e-6
"""The relative error that is allowed for a bound which was computed in plain floating point."""


def checked_step(stated: SStep, found: Any, method: str) -> Step:
    """Return a matrix or a step as a step with a feasible matrix. Raise if it cannot be one."""
    problem, step = stated.problem, found if isinstance(found, Step) else Step(found)
    matrix, order = np.asarray(step.matrix), problem.dimension
    if matrix.shape != (order, order) or matrix.dtype.kind not in "iuf":
        what = f"the shape {matrix.shape}" if matrix.ndim else f"{step.matrix!r:.60}"
        raise SolverError(
            f"{method} returned {what}. Return a matrix of shape ({order}, {order}), "
            "which is step.problem.dimension, or a Step that holds one."
        )
    if not np.isfinite(matrix).all():
        raise SolverError(f"{method} returned a matrix with NaN or infinity. Shorten its steps.")
    matrix = (matrix + matrix.T.astype(float)) / 2
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_INFEASIBLE * np.linalg.norm(matrix):
        raise SolverError(
            f"{method} returned a matrix with the eigenvalue {least:.3g}. Project it onto the "
            "positive semidefinite matrices."
        )
    matrix = feasible(problem, matrix if least >= 0 else project_semidefinite(matrix))
    multipliers, count = step.multipliers, len(problem.hinge_weights)
    if multipliers is not None and (multipliers := np.asarray(multipliers, float)).shape != (
        count,
    ):
        raise SolverError(
            f"{method} returned multipliers of shape {multipliers.shape}. Return one for each of "
            f"the {count} entries of step.excess(matrix)."
        )
    value = stated.objective(matrix)
    if step.bound is not None and not step.bound <= value + _ROUNDING * problem.scale(
        matrix, value
    ):
        raise SolverError(
            f"{method} returned the lower bound {step.bound:.9g}, above the value {value:.9g} of "
            "its own matrix. Correct the bound, or leave it out."
        )
    return step._replace(matrix=matrix, multipliers=multipliers)
