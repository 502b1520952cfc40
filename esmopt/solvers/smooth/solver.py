"""`SmoothSolver`: its settings, what it supports, and its choice among four algorithms."""

from typing import ClassVar

import numpy as np

from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt.data.tiles import MIN_GROUP
from esmopt.errors import InputError
from esmopt.formulations import Formulation, Problem
from esmopt.formulations.base import has_low_rank
from esmopt.registry import is_plain
from esmopt.solvers.base import Solver
from esmopt.solvers.duality import refusal_to_bound
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.algorithm import DEFAULT_MAX_PAIRS, Algorithm
from esmopt.solvers.smooth.dense.search import Dense
from esmopt.solvers.smooth.local import Local
from esmopt.solvers.smooth.low_rank.search import LowRank, ranks_at_low_rank
from esmopt.solvers.smooth.relaxation.search import Relaxed
from esmopt.solvers.step_bound import has_step_bound

_MAX_DIMENSION = 3000
"""The most dimensions of a dense matrix."""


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
    takes_many_classes: ClassVar[bool] = True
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
    max_pairs: int | None = DEFAULT_MAX_PAIRS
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
        is_spared = has_low_rank(formulation) and formulation.kernel and formulation.loss.hinge_form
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
        return self._algorithm(run.formulation, run.problem).solve(run)

    def descend(self, run: Run, is_audited: bool = False) -> Outcome:
        """Find a local optimum. With `is_audited`, also run the convergence check.

        :meta private:
        """
        return Local(self, is_audited).solve(run)

    def _algorithm(self, formulation: Formulation, problem: Problem) -> Algorithm:
        if formulation.is_relaxation:
            return Relaxed(self)
        if "convex" not in formulation.structures or not has_step_bound(problem):
            return Local(self)
        return (
            LowRank(self)
            if has_low_rank(formulation) and problem.norm.schatten == 1
            else Dense(self)
        )

    def _keeps_factor(self, formulation: Formulation, problem: Problem) -> bool:
        return self._algorithm(formulation, problem).keeps_factor


class _RoughSolver(SmoothSolver):
    """`SmoothSolver` in the folds of a search. It needs no bound, and so has more choice."""

    def minimize(self, run: Run) -> Outcome:
        return self._algorithm(run.formulation, run.problem).solve(run, is_rough=True)

    @property
    def _is_short_on_purpose(self) -> bool:
        return True

    def _algorithm(self, formulation: Formulation, problem: Problem) -> Algorithm:
        if "convex" not in formulation.structures:
            return super()._algorithm(formulation, problem)
        is_low = ranks_at_low_rank(formulation) and has_step_bound(problem)
        return LowRank(self) if is_low else Dense(self)


_RoughSolver.__name__ = SmoothSolver.__name__  # messages name the solver that the user wrote
