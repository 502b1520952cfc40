"""The base class of solvers, and the list of all variants."""

from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import made_semidefinite
from esmopt._support.threads import borrowed_threads
from esmopt.errors import (
    DegenerateEllipsoidWarning,
    InaccurateWarning,
    InputError,
    RuleWarning,
    SolverError,
    warn,
)
from esmopt.formulations.base import Formulation
from esmopt.formulations.feasible import feasible
from esmopt.formulations.given import read_ellipsoid
from esmopt.formulations.problem import Problem
from esmopt.formulations.variant import SolverRole, Variant, nan_complaint
from esmopt.parts.sizes import SizeTerm
from esmopt.solution import Solution, Status
from esmopt.solvers.audit import audit_step, can_audit
from esmopt.solvers.faults import ADVICE, input_complaint, rule_complaint
from esmopt.solvers.kernel_faults import kernel_complaint
from esmopt.solvers.outcome import Outcome, conclude
from esmopt.solvers.run import Callback, Run
from esmopt.solvers.starts import usable
from esmopt.solvers.step_bound import has_step_bound

_BAR = "{desc} {n_fmt}/{total_fmt} |{bar}| {elapsed}{postfix}"
"""The progress bar omits the rate, so that the objective and the bound fit in 80 columns."""

_LONG = 2500
"""A thin factor on more rows than this takes ten seconds or more."""

_GLANCE = 100
"""The rows of each class on which a user's parts are tested for NaN at the result."""

_STRUCTURES = {
    "conic": "that is a single convex program",
    "alternating": "that has free positions α on its segments, and is convex in S̃ at fixed α",
    "factored": "that can be minimised over a factor L of S̃ = LLᵀ",
}
_EXTRAS = {
    "cohesion": "this solver does not support cohesion",
    "hard": "this solver meets constraints only approximately, so it cannot take hard=True",
}


@documented()
class Solver(SolverRole):
    """Base class of solvers.

    A subclass implements :meth:`minimize`, and declares what it needs and supports in the class
    attributes below. The base class refuses unsupported formulations, converts the warm start,
    checks a claim of convergence, and builds the :class:`Solution`.

    Parameters
    ----------
    max_iter : int
        The maximum number of iterations. Each solver documents what it counts as one.
    time_limit : float or None
        The number of seconds after which the best matrix so far is returned. They include the
        set-up, such as factorising a kernel. None is no limit.
    callback : callable or None
        A function that is called with each :class:`Iteration`. If it returns True, the solver
        stops.
    progress : bool
        Show a progress bar on standard error.
    """

    needs: ClassVar[str] = "factored"
    """The entry of :attr:`Formulation.structures` that the solver relies on: ``"factored"``,
    ``"alternating"``, ``"conic"`` or ``"convex"``."""
    size_needs: ClassVar[tuple[str, ...]] = ("value", "gradient")
    """The methods that a size term must define."""
    loss_needs: ClassVar[tuple[str, ...]] = ("value", "gradient")
    """The methods that a loss must define."""
    norm_needs: ClassVar[tuple[str, ...]] = ("value", "gradient")
    """The methods that a norm must define."""
    honours: ClassVar[tuple[set[str], ...] | None] = None
    """The overrides of :class:`~esmopt.formulations.Problem` methods that the solver supports. A
    subclass of `Problem` is accepted if the methods that it overrides are exactly one of these
    sets. None accepts every subclass."""
    supports: ClassVar[frozenset[str]] = frozenset()
    """The options that the solver supports, among ``"cohesion"``, ``"hard"`` and ``"shape"``."""
    shape_needs: ClassVar[tuple[str, ...]] = ("project",)
    """What the solver needs from a shape: the methods ``"project"`` or ``"constraints"``, or
    ``"factor"`` for a shape that is defined by `restrict` or `floor`."""
    remedy: ClassVar[str] = "Try another solver."
    """The advice in the warning that this solver gives when its result is inaccurate."""

    max_iter: int = 100
    time_limit: float | None = None
    callback: Callback | None = None
    progress: bool | None = False

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, positive=True)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of an Iteration, not {self.callback!r}.")

    def prepare(self) -> None:
        """Import what :meth:`minimize` needs. This runs before the time limit starts."""

    def rough(self) -> "Solver":
        """Return the solver for the folds of a search, whose fits only have to rank the settings.

        By default that is this solver.

        Returns
        -------
        Solver
        """
        return self

    def minimize(self, run: Run) -> Outcome:
        """Minimise ``run.problem``, calling ``run.record`` after each iteration.

        Parameters
        ----------
        run : Run
            The problem, the warm start and the time limit.

        Returns
        -------
        Outcome
        """
        raise NotImplementedError

    def refusal(self, formulation: Formulation) -> str | None:
        if self.needs not in formulation.structures:
            if self.needs == "alternating" and formulation.fixed_alpha is not None:
                kind = type(formulation).__name__
                return f"this solver moves α between its steps, and {kind} fixes it"
            return f"this solver needs a formulation {_STRUCTURES.get(self.needs, self.needs)}"
        for extra in sorted(formulation.extras - self.supports):
            return _EXTRAS.get(extra, f"this solver does not support {extra}")
        return self._missing_method(formulation)

    def _missing_method(self, formulation: Formulation) -> str | None:
        for part, methods in (
            (formulation.size, self.size_needs),
            (formulation.loss, self.loss_needs),
            (formulation.norm, self.norm_needs),
        ):
            for method in methods:
                if not part.defines(method):
                    return f"this solver needs the {part.kind} to define {method}()"
        for need in self.shape_needs if formulation.shape else ():
            if formulation.shape and not formulation.shape.offers(need):
                wanted = "restrict() or floor" if need == "factor" else f"{need}()"
                return f"this solver needs the shape to define {wanted}"
        return None

    def refusal_of(self, formulation: Formulation, problem: Problem) -> str | None:
        # `bind` may return a problem with other parts than the formulation's, and those count.
        parts = {name: getattr(problem, name) for name in ("size", "loss", "norm", "shape")}
        if problem.weights.cohesion and "cohesion" not in formulation.extras:
            parts["cohesion"] = problem.weights.cohesion
        is_same = all(getattr(formulation, name) == part for name, part in parts.items())
        if not is_same and (reason := self.refusal(formulation.replace(**parts))):
            return reason
        is_other = problem.centered != formulation.centered or problem.pairs.max_pairs is not None
        if is_other and self.needs != "factored":
            return "the formulation's bind() returns a centered or sampled problem"
        return self.ignored_change(problem)

    def ignored_change(self, problem: Problem) -> str | None:
        overrides = self._overrides_that_matter(problem)
        if self.honours is None or not overrides or overrides in self.honours:
            return None
        lacking = min(
            (names - overrides for names in self.honours if overrides < names), key=len, default=()
        )
        unless = f" unless it also overrides {' and '.join(sorted(lacking))}" if lacking else ""
        return (
            f"{type(problem).__name__} is a subclass of Problem that overrides "
            f"{' and '.join(sorted(overrides))}, which this solver does not support{unless}"
        )

    def _overrides_that_matter(self, problem: Problem) -> frozenset[str]:
        return problem.overrides

    def solve(
        self, formulation: Formulation, problem: Problem, warm_start: Solution | ArrayLike | None
    ) -> Solution:
        given = None if warm_start is None else read_ellipsoid(problem, warm_start, "warm_start")
        start = None
        if given is not None and not self._keeps_factor(formulation, problem):
            start = usable(problem, problem.read_matrix(warm_start, "warm_start"))
        self.prepare()
        limit = self.time_limit and self.time_limit - problem._setup_seconds
        bar = self._bar(formulation, problem)
        with borrowed_threads(), nullcontext() if bar is None else bar:
            run = Run(formulation, problem, start, limit, self.callback, bar, given=given)
            try:
                solution, advice = conclude(run, self._checked(run, self._minimized(run)))
            except np.linalg.LinAlgError as error:
                raise _breakdown(run, f"met a matrix that it cannot factor ({error})") from error
            complaint = rule_complaint(solution, run.problem)
        lost = kernel_complaint(run, solution)
        if solution.stop is Status.INACCURATE:
            in_input = lost or input_complaint(formulation, problem)
            causes = nan_complaint(problem), advice or self.remedy, in_input
            message = " ".join(["The result is inaccurate.", *filter(None, causes)])
            warn(InaccurateWarning(message))
        elif lost:
            warn(InaccurateWarning(lost))
        if solution.stop is Status.ITERATION_LIMIT and not self._is_short_on_purpose:
            gap = "" if solution.gap is None else f", at a gap of {solution.gap:.1e}"
            message = (
                f"The solver reached max_iter={self.max_iter:,} before it converged{gap}. Raise "
                "max_iter, or solve again with this result as warm_start."
            )
            warn(InaccurateWarning(message))
        if solution.status.is_degenerate:
            warn(DegenerateEllipsoidWarning(ADVICE[solution.status]))
        if complaint:
            warn(RuleWarning(complaint))
        return solution

    @property
    def _is_short_on_purpose(self) -> bool:
        """Whether the solver is meant to end at `max_iter`, so that it does not warn of that."""
        return False

    def _keeps_factor(self, formulation: Formulation, problem: Problem) -> bool:
        """Tell whether :meth:`minimize` works on a thin factor, and so wants no dense start."""
        return False

    def _bar(self, formulation: Formulation, problem: Problem) -> Any:
        """Return the progress bar, or None."""
        is_long = self._keeps_factor(formulation, problem) and len(problem.pairs.points) > _LONG
        if not (self.progress or (self.progress is None and is_long)):
            return None
        hidden = False if self.progress else None  # None hides it unless there is a terminal
        return tqdm(total=self.max_iter, desc=self.name, bar_format=_BAR, disable=hidden)

    def _minimized(self, run: Run) -> Outcome:
        """Call :meth:`minimize`. A failure's message gains any likely cause in the user's input."""
        try:
            outcome = self.minimize(run)
        except SolverError as error:
            cause = input_complaint(run.formulation, run.problem)
            if cause and type(error) is SolverError and run.seconds_left > 0:
                error.args = (f"{error} {cause}",)
            raise
        run.problem = outcome.problem or run.problem
        return outcome

    def _checked(self, run: Run, outcome: Outcome) -> Outcome:
        """Check a solver's result, and mark it inaccurate if it fails the convergence check."""
        if not np.all(np.isfinite(outcome.matrix)):
            raise _breakdown(run, "overflowed")
        outcome = replace(outcome, matrix=made_semidefinite(feasible(run.problem, outcome.matrix)))
        if can_audit(run) and not has_step_bound(run.problem):
            slope = run.problem.thinned(_GLANCE).evaluate(outcome.matrix, 0.1).gradient
            if np.isnan(slope).any():
                raise _breakdown(run, "ended at a matrix where the gradient is NaN")
        if outcome.stop is not Status.CONVERGED or outcome.is_audited or not can_audit(run):
            return outcome
        if outcome.lower_bound is not None:
            return outcome
        multipliers, seconds = outcome.multipliers, run.seconds_left
        audit = audit_step(run.problem, outcome.matrix, multipliers=multipliers, seconds=seconds)
        if audit.passed:
            return outcome
        if run.seconds_left <= 0:
            return replace(outcome, stop=Status.TIME_LIMIT)
        return replace(outcome, stop=Status.INACCURATE, advice=f"{audit.complaint} {self.remedy}")


def _breakdown(run: Run, what: str) -> SolverError:
    advice = input_complaint(run.formulation, run.problem) or "Try another solver."
    return SolverError(f"The solver {what}. {advice}")


def variants() -> list[Variant]:
    """Return every combination of a registered formulation, size term and solver that works.

    Each part has its default settings.

    Returns
    -------
    list of Variant
    """
    kinds = Formulation.registered().values()
    formulations = [kind(size=size) for kind in kinds for size in SizeTerm.defaults()]
    found = [
        Variant(f, solver)
        for f, solver in product(formulations, Solver.defaults())
        if not solver.refusal(f)
    ]
    return sorted(found, key=lambda variant: variant.label)
