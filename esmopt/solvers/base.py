"""What all solvers share, and the list of variants that compose."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np
from tqdm import tqdm

from esmopt._typing import Floats
from esmopt.checks import check_count, check_number
from esmopt.errors import DegenerateEllipsoidWarning, InputError, SolverError
from esmopt.formulations.base import Formulation, SolverRole, Variant
from esmopt.formulations.problem import Problem
from esmopt.geometry.separation import SeparationRule
from esmopt.geometry.threads import borrowed_threads
from esmopt.sizes import SizeTerm
from esmopt.solution import Relaxation, Solution, Status
from esmopt.solvers.run import Callback, Run

_STRUCTURES = {
    "conic": "that is one convex program",
    "alternating": "that is convex in S̃ at fixed α",
    "factored": "that can be minimised over a factor of the matrix",
}
_EXTRAS = {
    "cohesion": "cohesion constrains every point of a segment, which its steps cannot express",
    "hard": "the hard model needs exact constraints, and it meets them only approximately",
}
ADVICE = {
    Status.EMPTY: "The ellipsoid is empty, so r is 0 everywhere. "
    "Raise c1 or c3, or use CenteredFormulation.",
    Status.UNBOUNDED: "The ellipsoid is unbounded. "
    "Lower c1, add a small ridge, or use LogDet or BoxSize.",
    Status.SWALLOWS_CLASS: "The ellipsoid swallows a class, so r is 0 everywhere. "
    "Raise c2, or lower c1 or c3.",
}


@dataclass(frozen=True)
class Outcome:
    """What :meth:`Solver.minimize` found.

    Attributes
    ----------
    matrix : array
        S̃ in the problem's coordinates.
    stop : Status
    objective : float, optional
        Given only where the objective is not that of `matrix` under the problem.
    relaxation : Relaxation, optional
    max_pairs, max_references, seed : int, optional
        Given if training sampled pairs: how to estimate the objective and draw references.
    """

    matrix: Floats
    stop: Status
    objective: float | None = None
    relaxation: Relaxation | None = None
    max_pairs: int | None = None
    max_references: int | None = None
    seed: int = 0


class Solver(SolverRole):
    """Base class of solvers: declare what yours needs, and implement :meth:`minimize`.

    Parameters
    ----------
    max_iter : int
        The most iterations. Each solver says what it counts.
    time_limit : float or None
        Seconds after which the best matrix so far is returned.
    callback : callable or None
        Called with each :class:`Iteration`; returning True stops the solver.
    progress : bool
        Show a progress bar on standard error.
    """

    needs: ClassVar[str] = "factored"
    """The structure that a formulation must offer."""
    size_needs: ClassVar[tuple[str, ...]] = ("value", "gradient")
    """The methods that a size term must define."""
    supports: ClassVar[frozenset[str]] = frozenset()
    """The extras that it handles: ``"cohesion"``, ``"hard"``."""

    max_iter: int = 100
    time_limit: float | None = None
    callback: Callback | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, positive=True)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of an Iteration, not {self.callback!r}.")

    def minimize(self, run: Run) -> Outcome:
        """Minimise ``run.problem``, calling ``run.record`` after each iteration."""
        raise NotImplementedError

    def refusal(self, formulation: Formulation) -> str | None:
        if self.needs not in formulation.structures:
            return f"it needs a formulation {_STRUCTURES.get(self.needs, self.needs)}"
        for extra in sorted(formulation.extras - self.supports):
            return _EXTRAS.get(extra, f"it does not support {extra}")
        for method in self.size_needs:
            if not formulation.size.defines(method):
                return f"it needs the size term to define {method}()"
        return None

    def solve(
        self, formulation: Formulation, problem: Problem, warm_start: Solution | None
    ) -> Solution:
        start = None if warm_start is None else _start_from(warm_start, problem)
        bar = tqdm(total=self.max_iter, desc=self.name) if self.progress else None
        with borrowed_threads(), nullcontext() if bar is None else bar:
            run = Run(formulation, problem, start, self.time_limit, self.callback, bar)
            solution = _conclude(run, self.minimize(run))
        if solution.status.is_degenerate:
            warnings.warn(ADVICE[solution.status], DegenerateEllipsoidWarning, stacklevel=4)
        return solution


def variants() -> list[Variant]:
    """Return every registered formulation × size term × solver that works, with its defaults."""
    sizes = [size() for size in SizeTerm.registered().values()]
    formulations = [kind(size=size) for kind in Formulation.registered().values() for size in sizes]
    solvers = [solver() for solver in Solver.registered().values()]
    found = [
        Variant(f, solver) for f, solver in product(formulations, solvers) if not solver.refusal(f)
    ]
    return sorted(found, key=lambda variant: variant.label)


def _start_from(warm_start: Solution, problem: Problem) -> Floats:
    if not isinstance(warm_start, Solution):
        raise InputError(f"warm_start must be an earlier Solution, not {warm_start!r}.")
    if warm_start.ellipsoid.frame.n_features != problem.frame.n_features:
        raise InputError(
            f"warm_start has {warm_start.ellipsoid.frame.n_features} columns but X has "
            f"{problem.frame.n_features}. Start from a solution on the same columns."
        )
    return warm_start.ellipsoid.matrix_in(problem.frame)


def _conclude(run: Run, outcome: Outcome) -> Solution:
    problem, error = run.problem, 0.0
    if not np.all(np.isfinite(outcome.matrix)):
        raise SolverError(
            "The solver overflowed. Use standardize=True, and weights nearer their defaults."
        )
    matrix, objective = run.formulation.adjust(outcome.matrix), outcome.objective
    if outcome.max_pairs is not None:
        fresh = np.random.default_rng([outcome.seed, 1])
        objective, error = problem.estimate(matrix, outcome.max_pairs, fresh)
    ellipsoid = problem.ellipsoid(matrix)
    rule = SeparationRule.build(ellipsoid, problem.pairs, outcome.max_references, outcome.seed)
    faults = {
        Status.EMPTY: ellipsoid.is_empty,
        Status.SWALLOWS_CLASS: rule.swallows_class,
        Status.UNBOUNDED: not ellipsoid.is_bounded,
    }
    return Solution(
        rule=rule,
        classes=problem.classes,
        objective=problem.objective(matrix) if objective is None else objective,
        standard_error=error,
        sampled=outcome.max_pairs is not None,
        status=next((status for status, found in faults.items() if found), outcome.stop),
        stop=outcome.stop,
        history=tuple(run.history),
        seconds=run.seconds,
        weights=run.problem.weights,
        relaxation=outcome.relaxation,
    )
