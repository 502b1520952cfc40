"""`validate`: comparing a solver's steps with exact ones, and its result with the optimum."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from esmopt._support import markup
from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt.errors import IncompatibleError, InputError, TooLargeError, held_warnings
from esmopt.experiments.reference import ROUNDING, Reference
from esmopt.experiments.relaxation import explain_bound, measure_relaxation
from esmopt.formulations import Formulation
from esmopt.formulations.features import sharing_kernels
from esmopt.solvers import BundleSolver, Solver
from esmopt.solvers.alternating.loop import AlternatingSolver

_FAR = 0.01
"""A result fails if a known matrix is lower by this fraction, or by `tol` if that is larger."""

_MAX_PAIRS = 2_000_000

_NO_STEPS = "The problem is too large for exact S-steps, so they are left out."
_STEPS = "The S-steps: the exact optimum, and the solver's value (primal) and lower bound (dual)"
_WHOLE = "The whole problem: the conic solver's optimum, and the solver's value and lower bound"
_RELAXATION = "The convex relaxation: the paper's SDP (11)"
_MEANINGS = {
    "bound": "the SDP's optimum",
    "value": "compact objective + c_inverse · tr S̃⁻¹",
    "looseness": "their relative difference",
    "inverse_gap": "‖S̃G − I‖",
    "met_by_S": "fraction of segments that meet the ellipsoid of S̃",
    "met_by_inverse_G": "the same for G⁻¹",
}


@dataclass(frozen=True, eq=False)
class Validation:
    """The result of :func:`validate`. Print it for the report.

    An S-step is the convex problem in S̃ at fixed α. All gaps, gains and distances are relative to
    the lower of the two values that they compare.

    Attributes
    ----------
    steps : DataFrame
        One row for each S-step. `exact` is its optimum. `primal` and `dual` are the solver's value
        and lower bound at the same α. `primal_gap` and `dual_gap` are their distances above and
        below `exact`. It has no rows if the problem is too large for exact S-steps.
    relaxation : dict
        How loose the paper's convex SDP is. `bound` is its optimum. `value` is the compact
        objective plus c_inverse · tr S̃⁻¹, at the solver's matrix or at G⁻¹, whichever is lower.
        `looseness` is their relative difference, and `inverse_gap` is ‖S̃G − I‖. `met_by_S` and
        `met_by_inverse_G` are the fractions of segments that each matrix's ellipsoid meets. If the
        SDP was not solved, the only key is `reason`.
    passed : bool
        True if every primal gap and `step_gain` are within `tol`, no dual value exceeds its
        optimum, and `distance` is within 1% (or `tol`, if that is larger).
    verdict : {"globally optimal", "local optimum", "undecided", "not stationary"}
        "globally optimal" is proven, to within `tol`. Otherwise it is "local optimum" if one exact
        S-step gains at most `tol`, "not stationary" if it gains more, and "undecided" if neither
        could be shown.
    objective : float
        The objective of the solver's own result.
    step_gain : float
        How much one exact S-step lowers that objective. If the problem is too large for an exact
        step, how much an inexact one lowered it.
    best : float
        The lowest objective found by any means.
    distance : float
        How far `objective` is above `best`. The global optimum is at least this far below it.
    lower_bound : float or None
        A proven lower bound on the global optimum, if one could be computed.
    step_gain_bound : float
        An upper bound on the gain of one exact S-step. It equals `step_gain` if that step was
        taken.
    no_bound_reason : str
        Why `lower_bound` is None, if it is.
    relaxation_note : str
        Why the relaxation's `bound` is above the compact objective, if it is.
    """

    steps: pd.DataFrame
    relaxation: dict[str, Any]
    passed: bool
    verdict: str = ""
    objective: float = math.nan
    step_gain: float = math.nan
    best: float = math.nan
    distance: float = math.nan
    lower_bound: float | None = None
    step_gain_bound: float = math.nan
    no_bound_reason: str = ""
    relaxation_note: str = ""
    _is_convex: bool = False

    def __repr__(self) -> str:
        steps = self.steps.to_string(index=False, na_rep="-", float_format="{:.6g}".format)
        steps = _NO_STEPS if self.steps.empty else f"{self._title}\n{steps}"
        result, ending = self._described()
        relaxation = _listed(_RELAXATION, self._explained_relaxation)
        return "\n\n".join([steps, relaxation, _listed("The result", result), ending])

    def _repr_html_(self) -> str:
        result, ending = self._described()
        parts = [markup.fields_html(ending, result, [_NO_STEPS] * self.steps.empty)]
        if not self.steps.empty:
            parts.append(markup.frame_html(self._title, self.steps.set_index("step"), "{:.6g}"))
        parts.append(markup.fields_html(_RELAXATION, self._explained_relaxation))
        return "".join(parts)

    @property
    def _title(self) -> str:
        return _WHOLE if self._is_convex else _STEPS

    @property
    def _explained_relaxation(self) -> dict[str, Any]:
        figures = {
            name: f"{value:.6g} ({_MEANINGS[name]})" if name in _MEANINGS else value
            for name, value in self.relaxation.items()
        }
        return figures | ({"note": self.relaxation_note} if self.relaxation_note else {})

    def _described(self) -> tuple[dict[str, Any], str]:
        """Return the figures of the result, and the verdict as a sentence."""
        gain = f"{self.step_gain:.2%}"
        if self.steps.empty:
            gain += f" to {self.step_gain_bound:.2%}" if self.step_gain_bound < 1 else " or more"
        if self.lower_bound is None:
            optimum = f"not certified; the best of several starts is {self.best:.6g}"
            distance = f"at least {self.distance:.2%}"
            far = f"{self.distance:.2%} above the best that was found"
        else:
            optimum = f"between {self.lower_bound:.6g} and {self.best:.6g}"
            most = (self.objective - self.lower_bound) / max(abs(self.best), 1e-300)
            distance = f"{self.distance:.2%} to {max(most, self.distance):.2%}"
            far = f"{distance} above the global optimum"
        result = {
            "objective": self.objective,
            "one exact step gains": gain,
            "global optimum": optimum,
            "distance from it": distance,
        }
        result |= {"why there is no bound": self.no_bound_reason} if self.no_bound_reason else {}
        is_proven = self.verdict == "globally optimal"
        far = f", proven to within {max(most, 0):.2%}" if is_proven else f", {far}"
        ending = f"{'Passed' if self.passed else 'Failed'}. The result: {self.verdict}{far}."
        return result, ending


@documented()
def validate(
    X: ArrayLike,
    y: ArrayLike,
    formulation: Formulation | str = "compact",
    solver: Solver | str | None = None,
    *,
    n_steps: int = 3,
    backend: str = "clarabel",
    tol: float = 1e-3,
    time_limit: float | None = 10.0,
) -> Validation:
    """Check a solver against exact solutions, and report how far its result is from the optimum.

    There are three checks:

    1. Its S-steps, the convex problems in S̃ at fixed α, are compared with a conic solver's. A
       solver that takes no S-steps is compared at its final α. This is skipped on large data.
    2. Its result is compared with the matrix and the lower bound of :class:`GlobalSolver`.
    3. The paper's convex SDP is solved, to measure how loose that relaxation is.

    A convex formulation is a single step. Its result is compared with the conic solver's optimum of
    the whole problem, which for :class:`ConvexFormulation` is the SDP as the paper prints it.

    A solver fails only if a matrix with a lower objective is found, so an inaccurate reference
    cannot fail a correct solver.

    Parameters
    ----------
    formulation : CompactFormulation, MidpointFormulation, ConvexFormulation or str
        The problem to solve.
    solver : Solver, str or None
        The solver to check. None is :class:`BundleSolver`, or :class:`SmoothSolver` if that does
        not support the formulation.
    backend : {"clarabel", "mosek", "scs"}
        The conic solver of the exact S-steps.
    tol : float
        The largest relative error that passes, in an S-step and in the result.
    time_limit : float or None
        The time limit in seconds of the search for the global optimum.
    n_steps : int
        The number of S-steps to compare with exact ones.

    Returns
    -------
    Validation
        Printing it gives the report.

    Examples
    --------
    >>> from esmopt import datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> validate(X, y, solver="smooth").verdict
    'globally optimal'
    """
    check_count("n_steps", n_steps)
    check_number("tol", tol)
    formulation = Formulation.resolve(formulation)
    solver = Solver.resolve(
        solver or ("smooth" if BundleSolver().refusal(formulation) else "bundle")
    )
    has_reference = formulation.structures & {"alternating", "convex"} or formulation.is_relaxation
    if not has_reference or formulation.is_hard:
        raise InputError(
            "validate needs an exact solution to compare with, which only CompactFormulation (with "
            "hard=False), MidpointFormulation and ConvexFormulation have. Validate the solver on "
            "one of those."
        )
    formulation = formulation.replace(ridge=0.0, normalize=False)
    variant, problem = formulation.solve(solver), formulation.bind(X, y)
    if len(problem.classes) > 2 and "convex" not in formulation.structures:
        raise IncompatibleError(
            f"y has {len(problem.classes)} classes, and on more than two only MidpointFormulation "
            "has an exact solution to compare with. Validate that, or keep two classes."
        )
    if (n_pairs := problem.pairs.n_across) > _MAX_PAIRS:
        raise TooLargeError(
            f"{n_pairs:,} pairs are too many to validate on: past {_MAX_PAIRS:,}, objectives are "
            "only estimated. Validate on a sample of the rows."
        )
    reference = Reference(formulation, backend, problem, X, y)
    missing = [
        part
        for part in (formulation.size, formulation.loss, formulation.norm)
        if not part.defines("expression")
    ]
    if missing and reference.has_steps:
        raise IncompatibleError(
            f"validate states the exact S-step in CVXPY, so the {missing[0].kind} {missing[0]!r} "
            "must define expression(). The manual's page 'Adding a part' shows how."
        )
    with held_warnings(), sharing_kernels():
        solution = variant.fit(X, y)
        least, stepped = reference.step_range(solution, tol)
        rows: list[tuple[float | None, ...]] = []
        if reference.has_steps and isinstance(solver, AlternatingSolver):
            rows = reference.steps_beside(variant, n_steps)
        elif reference.has_steps:
            rows = [
                (stepped, solution.objective, solution.lower_bound if reference.is_convex else None)
            ]
        found, no_bound = reference.optimum(solution, tol, time_limit)
        relaxation = measure_relaxation(formulation, X, y, solution, backend)

    steps = pd.DataFrame(rows, columns=["exact", "primal", "dual"], dtype=float)
    steps.insert(0, "step", steps.index + 1)
    scales = [problem.scale(found.ellipsoid.core, value) for value in steps["exact"]]
    steps["primal_gap"] = (steps["primal"] - steps["exact"]) / scales
    steps["dual_gap"] = (steps["exact"] - steps["dual"]) / scales
    best, objective = min(found.objective, stepped), solution.objective
    scale = problem.scale(found.ellipsoid.core, best)
    unit = problem.scale(solution.ellipsoid.core, stepped)
    gain, most = (objective - stepped) / unit, (objective - least) / unit
    distance, bound = (objective - best) / scale, found.lower_bound
    is_proven = bound is not None and objective - bound <= max(tol, ROUNDING) * scale
    verdict = "local optimum" if most <= tol else "undecided" if gain <= tol else "not stationary"
    verdict = "globally optimal" if is_proven else verdict
    steps_hold = not ((steps["primal_gap"] > tol) | (steps["dual_gap"] < -ROUNDING)).any()
    passed = bool(steps_hold and verdict != "not stationary" and distance <= max(_FAR, tol))
    return Validation(
        steps=steps,
        relaxation=relaxation,
        passed=passed,
        verdict=verdict,
        objective=objective,
        step_gain=gain,
        best=best,
        distance=distance,
        lower_bound=bound,
        step_gain_bound=most,
        no_bound_reason=no_bound,
        relaxation_note=explain_bound(relaxation, min(found.objective, objective)),
        _is_convex=reference.is_convex,
    )


def _listed(title: str, values: dict[str, Any]) -> str:
    texts = {name: f"{v:.6g}" if isinstance(v, float) else v for name, v in values.items()}
    return "\n".join([title, *(f"  {name}: {text}" for name, text in texts.items())])
