"""What a solver returns, and how that is checked and turned into a `Solution`."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from esmopt._support.symmetric import made_semidefinite
from esmopt._typing import Floats
from esmopt.bounds.objective import objective_at_most
from esmopt.errors import SolverError
from esmopt.formulations import ConvexFormulation, Problem
from esmopt.geometry.separation import SeparationRule
from esmopt.solution import Relaxation, Solution, Status
from esmopt.solution.records import Tangency
from esmopt.solvers.run import Run
from esmopt.solvers.step_bound import has_step_bound

_UNMOVED = 1e-4
"""A result stays converged if `ridge` and `normalize` raise its objective by under this
fraction."""

_OVERFITTED = 0.02
"""A result on a sample of pairs stays converged if new pairs raise its objective by under this
fraction. The estimate's own error is about half of that at the default `max_pairs`."""

_ROUNDING = 1e-9
"""The relative error that is assumed for an objective which has no proven upper bound."""


@dataclass(frozen=True)
class Outcome:
    """The result of :meth:`Solver.minimize`. Most solvers set only `matrix` and `stop`.

    Attributes
    ----------
    matrix : array
        S̃ in the problem's coordinates.
    stop : Status
        Why the solver stopped.
    objective : float, optional
        The objective value, if it is not ``problem.objective(matrix)``.
    relaxation : Relaxation, optional
        The matrices S̃ and G, if the problem was the convex SDP.
    max_pairs, max_references, seed : int, optional
        Set these if training sampled the pairs. They are the number of pairs from which to estimate
        the objective, the number of rows of each class to keep for prediction, and the seed of both
        samples.
    lower_bound : float, optional
        A proven lower bound on the global optimum.
    advice : str
        If `stop` is ``INACCURATE``, the text of the warning: what is wrong, and what to change.
    multipliers : array, optional
        The Lagrange multipliers: those of the pairs of a positive and a negative row in row-major
        order, and then those of the rows.
    gap : float
        With a `lower_bound`, the relative gap within which the result counts as converged.
    is_audited : bool
        True if the solver has run the convergence check itself, so that the base class skips it.
    upper_bound : float, optional
        A proven upper bound on the exact objective. Set it together with `objective` and
        `lower_bound`.
    problem : Problem, optional
        The same problem in fewer coordinates, if `matrix` is stated in those.
    tangency : Tangency, optional
        The point at which a built-in solver's bound took its multipliers.
    """

    matrix: Floats
    stop: Status
    objective: float | None = None
    relaxation: Relaxation | None = None
    max_pairs: int | None = None
    max_references: int | None = None
    seed: int = 0
    lower_bound: float | None = None
    advice: str = ""
    multipliers: Floats | None = None
    gap: float = 1e-3
    is_audited: bool = False
    upper_bound: float | None = None
    problem: Problem | None = None
    tangency: Tangency | None = None


def conclude(run: Run, outcome: Outcome) -> tuple[Solution, str]:
    """Apply `ridge` and `normalize`, and build the solution. Return it with any advice."""
    problem, (objective, error) = run.problem, _objective(run, outcome)
    outcome, objective = _with_proven_gap(
        run, _checked_on_new_pairs(run, outcome, objective), objective
    )
    if not np.array_equal(matrix := run.formulation.adjust(outcome.matrix), outcome.matrix):
        scale, before = problem.scale(outcome.matrix, objective), objective
        outcome = _moved(run, outcome, made_semidefinite(matrix))
        objective, error = _objective(run, outcome)
        allowed = before + _UNMOVED * scale
        if outcome.lower_bound is not None:
            allowed = outcome.lower_bound + outcome.gap * abs(objective)
        if not objective <= allowed:
            outcome = _no_longer_optimal(outcome)
    if np.isnan(objective):
        raise SolverError("The objective is NaN at the solver's result.")
    ellipsoid = problem.ellipsoid(outcome.matrix)
    rule = SeparationRule.build(ellipsoid, problem.pairs, outcome.max_references, outcome.seed)
    faults = {
        Status.EMPTY: ellipsoid.is_empty,
        Status.SWALLOWS_CLASS: rule.swallows_class,
        Status.UNBOUNDED: run.formulation.minds_unbounded and not ellipsoid.is_bounded,
    }
    solution = Solution(
        rule=rule,
        classes=problem.classes,
        objective=objective,
        standard_error=error,
        sampled=outcome.max_pairs is not None,
        status=next((status for status, found in faults.items() if found), outcome.stop),
        stop=outcome.stop,
        history=tuple(run.history),
        seconds=run.seconds,
        weights=problem.weights,
        relaxation=outcome.relaxation,
        lower_bound=outcome.lower_bound,
        rows=problem.rows if outcome.max_pairs is None else None,
        multipliers=outcome.multipliers,
        margin=-problem.loss.corner + 0.0,
        fixed_alpha=run.formulation.fixed_alpha,
        _tangency=outcome.tangency or _own_tangency(run, outcome),
    )
    return solution, outcome.advice


def _own_tangency(run: Run, outcome: Outcome) -> Tangency | None:
    """A squared hinge has no kink, so its multipliers are its slopes at the result."""
    form, is_plain = (
        run.problem.loss.hinge_form,
        not (run.formulation.is_hard or run.problem.overrides),
    )
    has_slopes = form is not None and form.is_squared and outcome.stop is not Status.ADJUSTED
    return Tangency(is_squared=True) if has_slopes and is_plain else None


def _objective(run: Run, outcome: Outcome) -> tuple[float, float]:
    """Return an outcome's objective, and its standard error."""
    if outcome.max_pairs is not None:
        fresh = np.random.default_rng([outcome.seed, 1])
        return run.problem.estimate(outcome.matrix, outcome.max_pairs, fresh)
    given = outcome.objective
    return run.problem.objective(outcome.matrix) if given is None else given, 0.0


def _checked_on_new_pairs(run: Run, outcome: Outcome, objective: float) -> Outcome:
    """Mark a result as inaccurate if it has fitted its sample, and not all pairs.

    On average, a sample's optimum is below that of all pairs. So the true optimum lies between the
    result's objective on its own sample and its `objective` on new ones.
    """
    if outcome.max_pairs is None or outcome.stop is not Status.CONVERGED or not run.history:
        return outcome
    own = run.history[-1].objective
    if objective - own <= _OVERFITTED * run.problem.scale(outcome.matrix, objective):
        return outcome
    advice = (
        f"Its objective is {own:.4g} on the {outcome.max_pairs:,} pairs that training sampled, "
        f"and {objective:.4g} on new ones. The optimum lies between the two. Raise max_pairs, or "
        "pass max_pairs=None."
    )
    return replace(outcome, stop=Status.INACCURATE, advice=advice)


def _with_proven_gap(run: Run, outcome: Outcome, objective: float) -> tuple[Outcome, float]:
    """Check a lower bound against a proven upper bound. Return the outcome and its objective.

    The lower bound is never changed. If the computed objective is below it, rounding has made the
    objective wrong, and the upper bound is reported instead.
    """
    if (bound := outcome.lower_bound) is None:
        return outcome, objective
    if outcome.stop is not Status.CONVERGED and bound <= objective:
        return outcome, objective
    upper = outcome.upper_bound
    if upper is None and outcome.objective is None and has_step_bound(run.problem):
        upper = objective_at_most(run.problem, outcome.matrix)
    if not bound <= (upper := objective + _ROUNDING * abs(objective) if upper is None else upper):
        raise SolverError(
            f"The lower bound {bound:.9g} is above the objective {objective:.9g} of a known "
            "matrix, so an assumption of the proof does not hold. Run check_part on each part of "
            "your own: a size term must be convex, and its gradient must be right."
        )
    objective = objective if bound <= objective else upper
    is_closed = upper - bound <= outcome.gap * abs(objective) * (1 + _ROUNDING)
    if outcome.stop is Status.CONVERGED and not is_closed:
        advice = f"The optimum is proven only to lie between {bound:.6g} and {upper:.6g}."
        outcome = replace(outcome, stop=Status.INACCURATE, advice=advice)
    return outcome, objective


def _moved(run: Run, outcome: Outcome, matrix: Floats) -> Outcome:
    """Return the outcome with an adjusted matrix, and with that matrix's objective."""
    formulation, moved = run.formulation, replace(outcome, matrix=matrix)
    if formulation.scores_matrix:
        return replace(moved, objective=None)
    if formulation.is_relaxation:
        convex = cast(ConvexFormulation, formulation)
        both = convex.completed(run.problem, matrix)
        return replace(moved, relaxation=both, objective=convex.value(run.problem, both))
    # A user's program has no value for a bare matrix, so it keeps that of its optimum.
    return _no_longer_optimal(moved)


def _no_longer_optimal(outcome: Outcome) -> Outcome:
    stop = Status.ADJUSTED if outcome.stop is Status.CONVERGED else outcome.stop
    return replace(outcome, stop=stop, multipliers=None)
