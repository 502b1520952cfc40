"""The convex SDP, handed whole to a conic solver."""

import math
from typing import ClassVar, cast

import numpy as np

from esmopt.errors import SolverError
from esmopt.formulations import ConvexFormulation
from esmopt.solution import Relaxation, Status
from esmopt.solvers.base import Outcome
from esmopt.solvers.conic import ConicSolver, check_backend, conic_failure, solve_conic
from esmopt.solvers.run import Run

_MAX_ENTRIES = 4_000_000


class DirectSolver(ConicSolver, name="direct"):
    """Solve the convex SDP in one call to a conic back end, through CVXPY.

    The history has one record. The optimum does not depend on a start, so a warm start is
    accepted and changes nothing. It takes the parameters of :class:`Solver`, and:

    Parameters
    ----------
    max_iter : int
        The back end's own iterations.
    backend : {"clarabel", "mosek", "scs"}
    """

    needs: ClassVar[str] = "conic"
    size_needs: ClassVar[tuple[str, ...]] = ("gradient", "expression")

    max_iter: int = 100_000

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        # An interior-point method keeps a dense block, of the cone's size squared, for each pair.
        entries = n_pairs * math.comb(n_dimensions + 3, 2) ** 2
        if entries <= _MAX_ENTRIES:
            return None
        return (
            f"the SDP would have {entries:.1e} entries, past the limit of {_MAX_ENTRIES:.0e}. Use "
            "CompactFormulation with SmoothSolver or BundleSolver, or fewer rows and columns"
        )

    def minimize(self, run: Run) -> Outcome:
        check_backend(self.backend)
        program = cast(ConvexFormulation, run.formulation).program(run.problem)
        value, stop = solve_conic(
            program.objective,
            program.constraints,
            self.backend,
            unit=run.problem.unit,
            seconds=run.seconds_left,
            max_iter=self.max_iter,
        )
        if stop is None:
            raise conic_failure(self.backend, "a false report of infeasibility")
        matrix, inverse = program.matrix.value, program.inverse.value
        if not math.isfinite(value) or np.linalg.eigvalsh(inverse)[0] <= 0:
            if stop is Status.CONVERGED:
                raise conic_failure(self.backend, "a singular G")
            raise SolverError(
                f"{self.backend} stopped ({stop}) before it had an ellipsoid. "
                "Raise max_iter or time_limit."
            )
        run.record(value)
        gap = float(np.linalg.norm(matrix @ inverse - np.eye(len(matrix))))
        return Outcome(np.linalg.inv(inverse), stop, value, Relaxation(matrix, inverse, gap))
