"""The paper's block Gauss-Seidel method, with exact S-steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import linprog

from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.errors import NotSeparableError, SolverError
from esmopt.formulations.step import SStep
from esmopt.geometry.pairs import Pairs
from esmopt.parts.losses import Hinge
from esmopt.solvers.alternating.algorithm import Step
from esmopt.solvers.alternating.exact_step import exact_step
from esmopt.solvers.alternating.loop import AlternatingSolver, Stepper
from esmopt.solvers.base import Solver
from esmopt.solvers.conic.backends import ConicSolver, too_large_for_step
from esmopt.solvers.run import Run

_STIFFNESSES = (1e2, 1e5)
"""The soft problems whose optima are starts for ``hard=True``: the total weight of each sum of
losses, as a multiple of the size term's."""

_STRICT = Hinge(margin=0.01)
"""The loss of those problems."""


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


def other_positions(run: Run) -> Iterator[Floats]:
    """Yield more α at which all constraints may hold: on a hyperplane, then near soft optima."""
    problem = run.problem
    if (crossings := _hyperplane_crossings(problem.pairs)) is not None:
        yield crossings
    positive, negative = problem.pairs.class_weights
    smooth: Any = Solver.resolve("smooth")
    for stiffness in _STIFFNESSES:
        total = stiffness * problem.unit
        c1, c2 = total / (positive * negative), total / (positive + negative)
        # The margin keeps the optimum from the constant form q = 1, which has no other loss.
        soft = problem.changed(weights=problem.weights._replace(c1=c1, c2=c2), loss=_STRICT)
        if run.seconds_left <= 0 or not (soft.shape is None or soft.shape.offers("factor")):
            return
        found = smooth.descend(Run(run.formulation, soft, None, run.seconds_left))
        yield problem.pairs.closest(found.matrix)


def _hyperplane_crossings(pairs: Pairs) -> Floats | None:
    """Return the α at which each segment crosses a separating hyperplane, or None if none exists.

    A thin ellipsoid along that hyperplane contains all those points.
    """
    signs = np.repeat([1.0, -1.0], pairs.counts)
    margins = signs[:, None] * pairs.points
    # The weights are u − v with u, v ≥ 0, and a least 1-norm gives a wide margin.
    result = linprog(np.ones(2 * margins.shape[1]), np.hstack([-margins, margins]), -(signs**2))
    if not result.success:
        return None
    normal = np.subtract(*np.split(result.x, 2))
    return pairs.closest(np.outer(normal, normal))
