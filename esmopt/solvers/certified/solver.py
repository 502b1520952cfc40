"""The solver that returns a matrix together with a proof of how good it is."""

import math
from typing import ClassVar

from esmopt._support.checks import check_number
from esmopt._support.docstrings import documented
from esmopt.bounds.regulariser import least_regulariser
from esmopt.formulations import Formulation
from esmopt.solution import Status
from esmopt.solvers.base import Solver
from esmopt.solvers.certified import branching, sharing
from esmopt.solvers.certified.incumbent import Incumbent
from esmopt.solvers.duality import refusal_to_bound
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run


@documented()
class GlobalSolver(Solver, name="global"):
    """Find a good matrix for a compact problem, and prove how far from the optimum it can be.

    `solution.lower_bound` holds however the search ends. It is converged only when that bound is
    within `gap` of the objective. In up to three columns it branches until that is so. In up to 64
    it raises the bound as far as its method allows, and may stop as ``bound_limit``. With a shape
    it does that in any number of columns. The history has a record for each round.

    Parameters
    ----------
    max_iter : int
        The most nodes, or past three columns the most steps of the search for multipliers. The 2ⁿ
        roots, for n columns, are always bounded.
    gap : float
        The share of the objective by which it may exceed the lower bound.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    for the problem (12). The manual's page "The bounds" derives both of its bounds.

    Examples
    --------
    >>> from esmopt import Formulation, datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> Formulation("box").solve(GlobalSolver(gap=0.01), X, y).gap <= 0.01
    True
    """

    needs: ClassVar[str] = "alternating"
    supports: ClassVar[frozenset[str]] = frozenset({"cohesion", "shape"})
    shape_needs: ClassVar[tuple[str, ...]] = ("project", "factor")
    honours: ClassVar[tuple[set[str], ...] | None] = ()
    remedy: ClassVar[str] = (
        "Rounding errors keep the gap from closing, though the lower bound holds. Raise gap, or "
        "use standardize=True and weights nearer their defaults."
    )

    max_iter: int = 1_000_000
    gap: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gap", self.gap)

    def refusal(self, formulation: Formulation) -> str | None:
        parts = formulation.size, formulation.loss, formulation.norm
        return super().refusal(formulation) or refusal_to_bound(*parts)

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        if n_dimensions <= sharing.MAX_COLUMNS and n_pairs <= sharing.MAX_PAIRS:
            return None
        return (
            f"its proof takes up to {sharing.MAX_COLUMNS} columns and {sharing.MAX_PAIRS:,} pairs. "
            "Use fewer, or SmoothSolver with n_restarts"
        )

    def minimize(self, run: Run) -> Outcome:
        problem = run.problem
        can_branch = problem.dimension - 1 <= branching.MAX_COLUMNS and not problem.shape
        # Half of the time is kept for the bound.
        best = Incumbent(run, self.gap, run.seconds_left / 2)
        stop, bound = Status.BOUND_LIMIT, least_regulariser(problem)
        # With many pairs a node is slow, and the other bound may spare the branching.
        if not can_branch or math.prod(problem.pairs.shape) > branching.ROUND_HINGES:
            stop, bound = sharing.share_curvature(run, best, bound, self.max_iter)
        if can_branch and stop in (Status.BOUND_LIMIT, Status.INACCURATE):
            stop, bound = branching.branch(run, best, bound, self.max_iter)
        return Outcome(best.matrix, stop, lower_bound=bound, gap=self.gap)
