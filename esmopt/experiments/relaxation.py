"""How loose the paper's convex SDP is, beside a solution of the compact problem."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from esmopt._typing import Floats
from esmopt.errors import IncompatibleError, SolverError, TooLargeError
from esmopt.formulations import ConvexFormulation, Formulation, Problem
from esmopt.solution import Solution, Status
from esmopt.solvers import DirectSolver, SmoothSolver

_BOUNDARY = 1e-6

_SHARED = ("loss", "norm", "standardize", "kernel", "landmarks")

_SECONDS = 60.0
"""The time for the convex SDP, which is enough for some hundred columns."""


def measure_relaxation(
    compact: Formulation, X: ArrayLike, y: ArrayLike, solution: Solution, backend: str
) -> dict[str, Any]:
    """Solve the convex SDP at the same weights, and return :attr:`Validation.relaxation`."""
    if "convex" in compact.structures:
        return {"reason": "This formulation is convex itself, and needs no relaxation."}
    if (own := solution.relaxation) is not None:
        problem = compact.bind(X, y)
        return {"inverse_gap": own.gap} | _shares_met(problem, own.matrix, solution.ellipsoid.core)
    if changes := compact.bind(X, y).overrides:
        changed = " and ".join(sorted(changes))
        return {
            "reason": f"The convex SDP relaxes the built-in objective, and yours changes {changed}."
        }
    if len(solution.classes) > 2:
        return {"reason": "The convex SDP has two classes."}
    if extras := compact.extras:
        return {"reason": f"The convex SDP has no {' and no '.join(sorted(extras))}."}
    c1, c2, c3, *_ = solution.weights
    shared = {name: getattr(compact, name) for name in _SHARED}
    convex = ConvexFormulation(compact.size, c1=c1, c2=c2, c3=c3, **shared)
    reasons = []
    # The first takes any size, and the second any part that has an expression.
    for solver in SmoothSolver(time_limit=_SECONDS), DirectSolver(backend=backend):
        try:
            if (relaxed := convex.solve(solver, X, y)).stop is Status.CONVERGED:
                break
            reasons.append(f"{type(solver).__name__} ended as {relaxed.stop}.")
        except (TooLargeError, SolverError, IncompatibleError) as error:
            reasons.append(str(error))
    else:
        return {"reason": " ".join(reasons)}
    bound = relaxed.objective if relaxed.lower_bound is None else relaxed.lower_bound
    assert relaxed.relaxation is not None
    problem, c_inverse = convex.bind(X, y), relaxed.weights.c_inverse
    eigenvalues = np.linalg.eigvalsh(problem.read_matrix(solution, "solution"))
    # The bound holds for the compact objective plus c_inverse · tr S̃⁻¹, which a singular S̃ makes
    # infinite. G⁻¹ is then a better point at which to measure it.
    fitted = relaxed.ellipsoid.core
    value = min(
        solution.objective + c_inverse * float(np.sum(1 / np.maximum(eigenvalues, 1e-200))),
        problem.objective(fitted) + c_inverse * relaxed.relaxation.inverse.trace(),
    )
    return {
        "bound": bound,
        "value": float(value),
        "looseness": float((value - bound) / max(abs(value), 1e-12)),
        "inverse_gap": relaxed.relaxation.gap,
    } | _shares_met(problem, relaxed.relaxation.matrix, fitted)


def explain_bound(relaxation: dict[str, Any], best: float) -> str:
    """Say why the SDP's bound is above the `best` compact objective, or "" if it is not."""
    if not relaxation.get("bound", best) > best:
        return ""
    return (
        f"The bound is above the compact objective, {best:.6g}, because the convex SDP also has "
        "the term c_inverse · tr G. It bounds the compact objective plus c_inverse · tr S̃⁻¹, "
        "which is `value`."
    )


def _shares_met(problem: Problem, matrix: Floats, inner: Floats) -> dict[str, float]:
    """Return the shares of the segments that meet the ellipsoids of S̃ and of G⁻¹."""
    named = {"met_by_S": matrix, "met_by_inverse_G": inner}
    return {
        name: float(np.mean(problem.pairs.lowest(own) <= 1 + _BOUNDARY))
        for name, own in named.items()
    }
