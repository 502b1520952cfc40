"""L-BFGS on a factor of the matrix, with the hinges smoothed."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.errors import InputError, TooLargeError
from esmopt.formulations import Formulation, Problem
from esmopt.formulations.base import is_thin
from esmopt.formulations.features import MAX_THIN_ROWS
from esmopt.geometry.tiles import MIN_GROUP
from esmopt.registry import is_plain
from esmopt.solution import Status
from esmopt.solvers.base import Solver
from esmopt.solvers.duality import refusal_to_bound
from esmopt.solvers.factored import local_variables
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.convex import solve_convex
from esmopt.solvers.smooth.local import LocalSearch
from esmopt.solvers.smooth.midpoint import GAP, ProvingSearch, midpoint_start
from esmopt.solvers.smooth.rough import STEPS, descend_roughly, descend_thinly, has_thin_steps
from esmopt.solvers.smooth.thin import ThinSearch
from esmopt.solvers.step_bound import has_step_bound

_MAX_DIMENSION, _MAX_PAIRS = 3000, 2_000_000

_FOR_A_PROOF = 2
"""A sampled convex problem has no bound, so sampling waits until the pairs within a class are this
many times `max_pairs`."""

_FULL_SAMPLE_UP_TO, _LEAST_SHARE = 100, 0.1
"""A sampled row costs the square of the dimension. Above this dimension, a convex problem's sample
shrinks to keep the work constant, down to this fraction of `max_pairs`."""

_RESTART = "Solve again with this result as warm_start, or lower stiffness."


@documented()
class SmoothSolver(Solver, name="smooth"):
    """L-BFGS on a factor L of S̃ = LLᵀ: the fastest solver, which takes all four formulations.

    The positions α and the slacks are set to their optimum in closed form, which leaves an
    unconstrained problem in L. The solver smooths each hinge's kink and runs L-BFGS, in stages with
    less and less smoothing. It returns the iterate with the lowest exact objective. On the compact
    and centered formulations, that is a local optimum.

    On a convex formulation it also proves a `lower_bound`, and converges when the gap is small:
    0.1% for :class:`MidpointFormulation`, and 0.01% for :class:`ConvexFormulation`. It then starts
    from the first value of `smoothing` and reduces it as needed, and `tol` and `n_restarts` have no
    effect. With −tr and :class:`NuclearNorm`, it solves the midpoint formulation on a *thin*
    factor, whose columns are only as many as the optimum's rank.

    Parameters
    ----------
    max_iter : int
        The maximum number of L-BFGS iterations for each start, in all stages together.
    smoothing : tuple of float
        For each stage, the width of the interval over which a hinge's kink is smoothed (Huber
        smoothing). If the last value is above 0.05, the solver keeps the smoothed result and does
        not refine it.
    tol : float
        A stage ends when an iteration lowers the objective by less than this, relative to the
        objective's scale.
    n_restarts : int
        The number of further runs from random starts. With cohesion and a large c1, the solver also
        starts once from the optimum of the midpoint formulation.
    rank : int or None
        Give L only this many columns, which is faster and approximate. The ellipsoid's other axes
        are then 100 times the rows' RMS radius. None is full rank. For a thin factor, this is the
        most columns that it may grow to.
    max_pairs : int or None
        If the data have more pairs of rows than this, training uses a random sample of this many.
        None always uses all pairs. At the default, a thin factor uses all up to 10,000 rows.
    progress : bool or None
        Show a progress bar on standard error. None shows one on a terminal, for a thin factor on
        over 2,500 rows.
    max_references : int or None
        If the pairs were sampled, the most rows of each class that the solution keeps for
        prediction. None keeps all.
    random_state : int
        The seed of the restarts and the samples.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    for the problems (5), (11) and (12). The method is not in the paper.

    Examples
    --------
    >>> from esmopt import Formulation, datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> round(Formulation("box").solve(SmoothSolver(), X, y).objective, 2)
    1.49
    """

    supports: ClassVar[frozenset[str]] = frozenset({"cohesion", "shape"})
    shape_needs: ClassVar[tuple[str, ...]] = ("factor",)
    honours: ClassVar[tuple[set[str], ...] | None] = (
        {"evaluate"},
        {"regulariser"},
        {"evaluate", "objective"},
        {"evaluate", "regulariser"},
        {"regulariser", "regulariser_expression"},
        {"evaluate", "regulariser", "regulariser_expression"},
    )
    remedy: ClassVar[str] = (
        "Add smaller values to smoothing, lower tol, leave out rank, or use GaussSeidelSolver."
    )

    max_iter: int = 1000
    smoothing: tuple[float, ...] = (0.1, 0.01, 0.001, 0.0001)
    tol: float = 1e-8
    n_restarts: int = 0
    rank: int | None = None
    progress: bool | None = None
    max_pairs: int | None = _MAX_PAIRS
    max_references: int | None = 2000
    random_state: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "smoothing", tuple(np.ravel(self.smoothing).tolist()))
        if not self.smoothing:
            raise InputError("smoothing is empty. Give at least one width, such as (0.1,).")
        for width in self.smoothing:
            check_number("Each smoothing width", width, positive=True)
        check_number("tol", self.tol)
        check_count("n_restarts", self.n_restarts, 0)
        check_count("random_state", self.random_state, 0)
        if self.max_pairs is not None:
            check_count("max_pairs", self.max_pairs, MIN_GROUP**2)
        for name in ("max_references", "rank"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        if n_dimensions <= _MAX_DIMENSION:
            return None
        return (
            f"the limit is {_MAX_DIMENSION:,} dimensions. Reduce the columns first, for example "
            "by PCA, or use ESMClassifier"
        )

    def too_large_for(
        self, formulation: Formulation, n_pairs: int, n_dimensions: int
    ) -> str | None:
        is_spared = is_thin(formulation) and formulation.kernel and formulation.loss.hinge_form
        return None if is_spared else self.too_large(n_pairs, n_dimensions)

    def refusal(self, formulation: Formulation) -> str | None:
        if not formulation.is_relaxation:
            if formulation.structures == {"conic"}:
                return (
                    "this solver supports the paper's convex SDP, but not a formulation with its "
                    "own program()"
                )
            if formulation.shape and self.rank is not None:
                return "a shape needs a factor of full rank, so rank must be None"
            return super().refusal(formulation)
        if self.rank is not None or formulation.extras:
            return "the convex SDP needs cohesion=0, and a factor of full rank (rank=None)"
        parts = formulation.size, formulation.loss, formulation.norm
        return self._missing_method(formulation) or refusal_to_bound(*parts)

    def refusal_of(self, formulation: Formulation, problem: Problem) -> str | None:
        is_other = problem.overrides or problem.centered or problem.pairs.max_pairs is not None
        if formulation.is_relaxation and is_other:
            return (
                "the bound on the convex SDP holds for the built-in objective, which bind() changes"
            )
        return super().refusal_of(formulation, problem)

    def _overrides_that_matter(self, problem: Problem) -> frozenset[str]:
        # It proves nothing, and follows whatever `evaluate` calls, which an S-step's terms are not.
        unseen = {"hinge_weights", "excess", "excess_gradient", "plane", "step_objective"}
        return problem.overrides & unseen.union(*self.honours or ())

    def rough(self) -> Solver:
        return _RoughSolver(**self.get_params(deep=False)) if is_plain(self, SmoothSolver) else self

    def minimize(self, run: Run) -> Outcome:
        if "convex" in run.formulation.structures and has_step_bound(run.problem):
            return self._prove(run)
        if not run.formulation.is_relaxation:
            return self.descend(run, is_audited=True)
        if self._budget(run.problem):
            raise TooLargeError(
                f"The convex SDP's bound needs all {math.prod(run.problem.pairs.counts):,} pairs, "
                f"and max_pairs is {self.max_pairs:,}. Pass max_pairs=None, or use fewer rows."
            )
        return solve_convex(run, self.smoothing[0], self.max_iter)

    def _prove(self, run: Run) -> Outcome:
        """Minimise an objective that is convex in S̃. A bound on a sample is not reported."""
        problem, budget = run.problem, self._budget(run.problem, _FOR_A_PROOF)
        is_default = self.max_pairs == _MAX_PAIRS and len(problem.pairs.points) <= MAX_THIN_ROWS
        if is_default and self._keeps_factor(run.formulation, problem):
            budget = None
        elif budget is not None:
            share = np.clip((_FULL_SAMPLE_UP_TO / problem.dimension) ** 2, _LEAST_SHARE, 1)
            budget = max(int(share * budget), MIN_GROUP**2)
        rng = np.random.default_rng(self.random_state)
        seen = problem if budget is None else problem.sample(budget, rng)
        settings = run, seen, self.rank, self.smoothing[0], self.max_iter
        if self._keeps_factor(run.formulation, problem):
            return self._thin_outcome(ThinSearch(*settings).descend(), budget)
        search = ProvingSearch(*settings)
        stop, objective = search.descend(), search.driver.lowest
        advice = "With a low rank, no gap can be proven. Leave out rank."
        if can_prove := search.variables.reach_optimum:
            gap = (objective - search.bound) / max(abs(objective), 1e-300)
            advice = f"The gap to its lower bound stays at {gap:.1e}. {_RESTART}"
        is_proven = can_prove and budget is None and math.isfinite(search.bound)
        bound = search.bound if is_proven else None
        found = Outcome(search.driver.best, stop, lower_bound=bound, advice=advice, gap=GAP)
        tangency = search.tangency if is_proven else None
        return self._as_sampled(replace(found, is_audited=True, tangency=tangency), budget)

    def _thin_outcome(self, found: Outcome, budget: int | None) -> Outcome:
        remedy = _RESTART if self.rank is None else "Raise rank, or leave it out."
        found = replace(found, advice=f"Its lower bound stays too low to prove it. {remedy}")
        return self._as_sampled(
            found if budget is None else replace(found, lower_bound=None), budget
        )

    def _keeps_factor(self, formulation: Formulation, problem: Problem) -> bool:
        return is_thin(formulation) and has_step_bound(problem) and problem.norm.schatten == 1

    def descend(self, run: Run, is_audited: bool = False) -> Outcome:
        """Find a local optimum. With `is_audited`, also run the convergence check.

        :meta private:
        """
        rng = np.random.default_rng(self.random_state)
        problem, budget = run.problem, self._budget(run.problem)
        seen = problem if budget is None else problem.sample(budget, rng)
        variables = local_variables(seen, self.rank)
        search = LocalSearch(variables, run, self.smoothing, self.tol)
        start = variables.data_start() if run.start is None else variables.warm_start(run.start)
        stop, driver = search.descend(start, self.max_iter), search.driver
        for start in () if driver.interruption else self._further_starts(search, rng):
            lowest, ending = driver.lowest, search.descend(start, self.max_iter)
            stop = ending if driver.lowest < lowest else stop
            if driver.interruption:
                break
        complaint = ""
        if is_audited and stop is Status.CONVERGED and not driver.interruption:
            stop, complaint = search.go_on_until_stationary()
        advice = f"{complaint} {self.remedy}"
        if stop is Status.INACCURATE and (reason := _obstacle(problem)):
            advice = f"{complaint} {reason}"
        found = Outcome(driver.best, driver.interruption or stop, advice=advice)
        return self._as_sampled(replace(found, is_audited=is_audited), budget)

    def _as_sampled(self, outcome: Outcome, budget: int | None) -> Outcome:
        """Note in an outcome that training saw only `budget` pairs, unless that is None."""
        references = None if budget is None else self.max_references
        return replace(outcome, max_pairs=budget, max_references=references, seed=self.random_state)

    def _further_starts(self, search: LocalSearch, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the midpoint optimum, where that helps, and then the random starts."""
        run, variables = search.run, search.variables
        is_cold = run.start is None and search.refines
        if is_cold and (matrix := midpoint_start(run, variables.problem)) is not None:
            yield variables.warm_start(matrix)
        for _ in range(self.n_restarts):
            yield variables.data_start(rng)

    def _budget(self, problem: Problem, times_within: int = 1) -> int | None:
        """Return `max_pairs` if the problem has more pairs than that, and otherwise None."""
        counts = [math.prod(problem.pairs.counts)]
        if problem.weights.cohesion:
            counts.append(math.comb(max(problem.pairs.counts), 2) // times_within)
        return self.max_pairs if self.max_pairs and max(counts) > self.max_pairs else None


class _RoughSolver(SmoothSolver):
    """`SmoothSolver` in the folds of a search."""

    def minimize(self, run: Run) -> Outcome:
        problem, budget = run.problem, self._budget(run.problem)
        if run.formulation.is_relaxation:
            return super().minimize(run) if budget else self._relax(run)
        rng = np.random.default_rng(self.random_state)
        seen = problem if budget is None else problem.sample(budget, rng)
        if self._keeps_factor(run.formulation, problem):
            return self._as_sampled(descend_thinly(run, seen, self.rank, self.max_iter), budget)
        found = descend_roughly(run, seen, self.smoothing, self.rank, self.max_iter)
        return self._as_sampled(found, budget)

    def _keeps_factor(self, formulation: Formulation, problem: Problem) -> bool:
        return has_thin_steps(formulation) and has_step_bound(problem)

    def _relax(self, run: Run) -> Outcome:
        return solve_convex(run, self.smoothing[0], min(self.max_iter, 3 * STEPS), is_rough=True)


def _obstacle(problem: Problem) -> str | None:
    """Return a message that names a part on which L-BFGS cannot converge, or None."""
    for part in (problem.norm, problem.loss, problem.size):
        if part is problem.size and (fault := problem.size.fault):
            return f"{fault[0].upper()}{fault[1:]}."
        if part.has_corner:
            return (
                f"The {part.kind} {part!r} has a corner (a point where its gradient jumps), at "
                "which SmoothSolver stalls short of the optimum. Use GaussSeidelSolver, or "
                "smooth the corner; a norm can do that by defining rounded()."
            )
    return None
