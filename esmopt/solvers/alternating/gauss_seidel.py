"""The paper's block Gauss-Seidel method, with exact S-steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np

from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.errors import NotSeparableError, SolverError
from esmopt.formulations.step import SStep
from esmopt.solvers.alternating.algorithm import Step
from esmopt.solvers.alternating.exact_step import exact_step
from esmopt.solvers.alternating.hard_starts import other_positions
from esmopt.solvers.alternating.loop import AlternatingSolver, Stepper
from esmopt.solvers.conic.backends import ConicSolver, too_large_for_step
from esmopt.solvers.run import Run


@documented()
class GaussSeidelSolver(AlternatingSolver, ConicSolver, name="gauss-seidel"):
    """The paper's Algorithm 1: alternating minimisation, with each S-step solved exactly.

    An S-step minimises the objective over S̃ with the position α on every segment fixed. That is a
    semidefinite program, which a conic solver solves. An α-step then moves each α to the point
    where q is least. The result is a local optimum.

    It supports :class:`CompactFormulation` with any loss and norm, with cohesion, and with
    ``hard=True``. It is limited to a few hundred rows.

    Parameters
    ----------
    backend : {"clarabel", "mosek", "scs"}
        The conic solver.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    Algorithm 1, with the steps (13) and (14).
    """

    size_needs: ClassVar[tuple[str, ...]] = ("value", "gradient", "expression")
    supports: ClassVar[frozenset[str]] = frozenset({"cohesion", "hard", "shape"})
    remedy: ClassVar[str] = "Lower tol, or try another backend or SmoothSolver."

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        return too_large_for_step(n_pairs, n_dimensions, "SmoothSolver or BundleSolver")

    @contextmanager
    def stepper(self, run: Run) -> Iterator[Stepper]:
        def soft(stated: SStep, best: Floats | None) -> Step:
            step = exact_step(run, self.backend, stated, run.data_start if best is None else best)
            assert step is not None
            return step

        def hard(stated: SStep, best: Floats | None) -> Step:
            if step := self._separating_step(run, stated, best):
                return step
            if run.history and best is not None:
                return Step(best)
            for alphas in other_positions(run):
                if step := self._separating_step(run, SStep(run.problem, alphas), None):
                    return step._replace(bound=None)
            if run.seconds_left <= 0:
                raise SolverError(
                    "Time ran out before an ellipsoid was found that satisfies hard=True. Raise "
                    "time_limit."
                )
            raise NotSeparableError(
                "With hard=True, no separating ellipsoid was found from the usual start, from a "
                "separating hyperplane, or from the optimum at large weights. The classes probably "
                "overlap. Use hard=False."
            )

        yield hard if run.formulation.is_hard else soft

    def _separating_step(self, run: Run, stated: SStep, best: Floats | None) -> Step | None:
        """Take an S-step with ``hard=True``. Return None unless all its constraints hold."""
        try:
            guess = run.problem.unwhiten(np.eye(run.problem.dimension)) if best is None else best
            step = exact_step(run, self.backend, stated, guess)
        except SolverError:
            # The constant form q = 1 is almost feasible, which often stalls a proof that none is.
            return None
        return step if step and stated.violation(step.matrix).max() < 0 else None
