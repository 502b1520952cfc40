"""The paper's block Gauss-Seidel method, with exact S-steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np
from scipy.optimize import linprog

from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.errors import NotSeparableError, SolverError
from esmopt.formulations.step import SStep
from esmopt.geometry.pairs import Pairs
from esmopt.solvers.alternating.algorithm import Step
from esmopt.solvers.alternating.exact_step import exact_step
from esmopt.solvers.alternating.loop import AlternatingSolver, Stepper
from esmopt.solvers.conic.backends import ConicSolver, too_large_for_step
from esmopt.solvers.run import Run


@documented()
class GaussSeidelSolver(AlternatingSolver, ConicSolver, name="gauss-seidel"):
    """Alternate an exact SDP in S̃ with the closed-form α-step: the paper's Algorithm 1.

    Parameters
    ----------
    max_iter : int
        The most S-steps. With 1, this solves the convex problem at α = 1/2.
    check_every : int
        The paper's r: the S-steps between two stopping tests.
    tol : float
        The paper's ε: stop when φ* has changed by less than this share since the last test.
    literal : bool
        Run the paper's algorithm to the letter. Otherwise it restarts from a data-driven start
        if that is lower or the form is constant, and takes α with momentum.
    backend : {"clarabel", "mosek", "scs"}
        The conic solver.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    Algorithm 1, with the steps (13) and (14).
    """

    size_needs: ClassVar[tuple[str, ...]] = ("value", "gradient", "expression")
    supports: ClassVar[frozenset[str]] = frozenset({"cohesion", "hard", "shape"})
    remedy: ClassVar[str] = "Lower tol, or use standardize=True and weights nearer their defaults."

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
            crossings = _hyperplane_crossings(run.problem.pairs)
            restated = None if crossings is None else SStep(run.problem, crossings)
            if restated and (step := self._separating_step(run, restated, None)):
                return step._replace(bound=None)
            if run.seconds_left <= 0:
                raise SolverError(
                    "Time ran out before the hard model was feasible. Raise time_limit."
                )
            raise NotSeparableError(
                "The hard model found no separating ellipsoid, from its start or from a separating "
                "hyperplane. The classes probably overlap: use hard=False."
            )

        yield hard if run.formulation.is_hard else soft

    def _separating_step(self, run: Run, stated: SStep, best: Floats | None) -> Step | None:
        """Take a hard S-step, and return it only if its constraints verifiably hold."""
        try:
            guess = run.problem.unwhiten(np.eye(run.problem.dimension)) if best is None else best
            step = exact_step(run, self.backend, stated, guess)
        except SolverError:
            # The constant form q = 1 is almost feasible, which often stalls a proof that none is.
            return None
        return step if step and stated.violation(step.matrix).max() < 0 else None


def _hyperplane_crossings(pairs: Pairs) -> Floats | None:
    """Return where each segment meets a separating hyperplane; a thin ellipsoid holds them all."""
    signs = np.repeat([1.0, -1.0], pairs.shape)
    margins = signs[:, None] * pairs.points
    # The weights are u − v with u, v ≥ 0, and a least 1-norm gives a wide margin.
    result = linprog(np.ones(2 * margins.shape[1]), np.hstack([-margins, margins]), -(signs**2))
    if not result.success:
        return None
    normal = np.subtract(*np.split(result.x, 2))
    return pairs.closest(np.outer(normal, normal))
