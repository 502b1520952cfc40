"""The solver that returns a matrix together with a proof of how good it is."""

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
    """Solve the compact problem, and prove how far the result can be from the global optimum.

    The result has a `lower_bound` on the objective of every matrix, which is valid however the
    search ends. The status is ``converged`` only if that bound is within `gap` of the objective.

    With up to three columns and no shape, the solver uses branch and bound, which can close any
    gap. Otherwise it raises a Lagrangian bound as far as it can, and may stop with the status
    ``bound_limit``. It takes up to 64 columns and 300,000 pairs of rows. It supports the two
    hinges, :class:`FrobeniusNorm` and cohesion. The history has one entry for each round of the
    search.

    Parameters
    ----------
    max_iter : int
        The maximum number of branch-and-bound nodes, or of L-BFGS steps for the Lagrangian bound.
        The 2ⁿ root nodes, for n columns, are always solved.
    gap : float
        The relative gap at which to stop: (objective − lower_bound) / \\|objective\\|.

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
        "Rounding errors keep the gap from closing, though the lower bound holds. Raise gap."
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
            f"the limits are {sharing.MAX_COLUMNS} columns and {sharing.MAX_PAIRS:,} pairs. Use "
            "fewer columns or rows, or use SmoothSolver with n_restarts, which proves no bound"
        )

    def minimize(self, run: Run) -> Outcome:
        problem = run.problem
        can_branch = problem.dimension - 1 <= branching.MAX_COLUMNS and not problem.shape
        # Half of the time is kept for the bound.
        best = Incumbent(run, self.gap, run.seconds_left / 2)
        stop, bound = Status.BOUND_LIMIT, least_regulariser(problem)
        # With many pairs a node is slow, and the other bound may spare the branching.
        if not can_branch or problem.pairs.n_across > branching.ROUND_HINGES:
            stop, bound = sharing.share_curvature(run, best, bound, self.max_iter)
        if can_branch and stop in (Status.BOUND_LIMIT, Status.INACCURATE):
            stop, bound = branching.branch(run, best, bound, self.max_iter)
        return Outcome(best.matrix, stop, lower_bound=bound, gap=self.gap)
