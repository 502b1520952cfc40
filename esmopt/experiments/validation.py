"""Holding a solver against the exact SDP on a small instance."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from esmopt.checks import check_count, check_number
from esmopt.errors import DegenerateEllipsoidWarning, InputError, SolverError, TooLargeError
from esmopt.formulations import CompactFormulation, ConvexFormulation, Formulation, Problem
from esmopt.solution import Solution
from esmopt.solvers import DirectSolver, GaussSeidelSolver, Solver
from esmopt.solvers.alternation import AlternatingSolver

_EXACT_ACCURACY = 1e-6
"""How far a valid bound may seem to exceed the conic solver's optimum, relatively."""


@dataclass(frozen=True, eq=False)
class Validation:
    """How a solver compares with the exact SDP.

    Attributes
    ----------
    steps : DataFrame
        For each S-step, the `exact` optimum, the solver's `primal` and `dual` values at the same
        α, and `primal_gap` and `dual_gap`, their relative distances above and below it.
    relaxation : dict
        The convex SDP's `bound`, the `value` that it bounds (the lower of those at the solver's
        matrix and at G⁻¹), their relative `looseness`, `inverse_gap` = ‖S̃G − I‖, and the shares
        of segments that S̃ and G⁻¹ meet. If that SDP could not be solved, only the `reason`.
    passed : bool
        Whether every primal gap is within `tol`, and no dual value exceeds its optimum.
    """

    steps: pd.DataFrame
    relaxation: dict[str, Any]
    passed: bool

    def __repr__(self) -> str:
        relaxation = (
            f"  {key}: {value:.6g}" if isinstance(value, float) else f"  {key}: {value}"
            for key, value in self.relaxation.items()
        )
        steps = self.steps.to_string(index=False, na_rep="-", float_format="{:.6g}".format)
        verdict = "Passed." if self.passed else "Failed."
        return "\n".join([steps, "", "The convex relaxation", *relaxation, "", verdict])


def validate(
    X: ArrayLike,
    y: ArrayLike,
    formulation: Formulation | str = "compact",
    solver: Solver | str = "bundle",
    *,
    n_steps: int = 3,
    backend: str = "clarabel",
    tol: float = 1e-3,
) -> Validation:
    """Hold `solver` against the exact SDP, and measure how loose the convex relaxation is.

    Only the problem at fixed α is convex, so that is where the comparison is exact. A solver
    with S-steps takes `n_steps` of them, each from the α of the exact method. Any other solver
    gets one row: how much an exact S-step at its own final α would still gain.

    Parameters
    ----------
    formulation : CompactFormulation or str
    solver : Solver or str
    backend : {"clarabel", "mosek", "scs"}
    tol : float
        The largest relative primal gap that passes.
    """
    check_count("n_steps", n_steps)
    check_number("tol", tol)
    formulation, solver = Formulation.resolve(formulation), Solver.resolve(solver)
    if not isinstance(formulation, CompactFormulation) or formulation.extras:
        raise InputError(
            "Only CompactFormulation, without cohesion or hard, has both an exact S-step and a "
            "convex relaxation to compare with. Validate the solver on that."
        )
    formulation = formulation.replace(ridge=0.0, normalize=False)
    exact = formulation.solve(GaussSeidelSolver(max_iter=1, backend=backend))
    variant, pairs = formulation.solve(solver), formulation.bind(X, y).pairs
    n_rows, n_columns = len(pairs.points), pairs.points.shape[1] - 1
    if exact.solver.too_large(math.prod(pairs.shape), n_columns):
        raise TooLargeError(
            f"{n_rows:,} rows × {n_columns} columns are too many for the exact SDP. "
            "Validate on a sample, such as 40 rows and 5 columns."
        )
    rows, start = [], None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegenerateEllipsoidWarning)
        solution = variant.fit(X, y)
        if isinstance(solver, AlternatingSolver):
            for _ in range(n_steps):
                step = variant.replace(solver__max_iter=1).fit(X, y, warm_start=start).history[0]
                start = exact.fit(X, y, warm_start=start)
                rows.append((start.history[0].step_objective, step.step_objective, step.step_bound))
        else:
            optimum = exact.fit(X, y, warm_start=solution).history[0].step_objective
            rows.append((optimum, solution.objective, None))
        relaxation = _relaxation(formulation, X, y, solution, backend)
    steps = pd.DataFrame(rows, columns=["exact", "primal", "dual"], dtype=float)
    steps.insert(0, "step", steps.index + 1)
    scale = steps["exact"].abs().clip(lower=1e-12)
    steps["primal_gap"] = (steps["primal"] - steps["exact"]) / scale
    steps["dual_gap"] = (steps["exact"] - steps["dual"]) / scale
    valid = not (steps["dual_gap"] < -_EXACT_ACCURACY).any()
    return Validation(steps, relaxation, valid and bool((steps["primal_gap"].abs() <= tol).all()))


def _relaxation(
    compact: Formulation, X: ArrayLike, y: ArrayLike, solution: Solution, backend: str
) -> dict[str, Any]:
    c1, c2, c3, *_ = solution.weights
    convex = ConvexFormulation(compact.size, c1=c1, c2=c2, c3=c3, standardize=compact.standardize)
    try:
        relaxed = convex.solve(DirectSolver(backend=backend), X, y)
    except (TooLargeError, SolverError) as error:
        return {"reason": str(error)}
    assert relaxed.relaxation is not None
    problem = convex.bind(X, y)
    eigenvalues = np.linalg.eigvalsh(solution.ellipsoid.matrix_in(problem.frame))
    value = solution.objective + relaxed.weights.c_inverse * float(
        np.sum(1 / np.maximum(eigenvalues, 1e-300))
    )
    # The bound holds for the compact objective plus c_inverse · tr S̃⁻¹, which a singular S̃ makes
    # infinite. G⁻¹ is then a better point at which to measure it.
    inverse, fitted = relaxed.relaxation.inverse, relaxed.ellipsoid.core
    value = min(
        value,
        problem.objective(fitted) + relaxed.weights.c_inverse * inverse.trace(),
    )
    return {
        "bound": relaxed.objective,
        "value": float(value),
        "looseness": float((value - relaxed.objective) / max(abs(value), 1e-12)),
        "inverse_gap": relaxed.relaxation.gap,
        "met_by_S": _share_met(problem, relaxed.relaxation.matrix),
        "met_by_inverse_G": _share_met(problem, fitted),
    }


def _share_met(problem: Problem, matrix: np.ndarray) -> float:
    lowest = problem.pairs.forms(matrix, problem.pairs.closest(matrix))[0]
    return float(np.mean(lowest <= 1 + _EXACT_ACCURACY))
