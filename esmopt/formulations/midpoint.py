"""The midpoint formulation: a convex ESM."""

from dataclasses import field
from typing import ClassVar

import numpy as np

from esmopt._support.docstrings import documented
from esmopt.formulations.base import Formulation
from esmopt.formulations.problem import Problem
from esmopt.formulations.step import Program, SStep
from esmopt.formulations.weights import Auto, Weight, balanced_weights
from esmopt.parts.losses import LossTerm, SquaredHinge
from esmopt.solution import Weights

_C, _AT_ROWS, _GROWTH = 1e4, 300, 1.5
"""The default C is 1e4 at 300 rows, and grows as this power of the rows: more data needs less
regularisation. docs/accuracy.md has the evidence."""

_WITHOUT_KERNEL = 10
"""Plain columns have fewer directions in which to overfit, and take this multiple of C."""

_MAX_C = 1e7
"""Past this, more stiffness changes no answer, and costs iterations."""


@documented()
class MidpointFormulation(Formulation, name="midpoint"):
    """A convex ESM: the ellipsoid should hold the midpoint of every segment between the classes.

    It minimises::

        size(S̃) + c3 ‖S̃‖² / 2
            + c1 Σ loss(q(midpoint) − 1)    over pairs of a positive and a negative row
            + c2 Σ loss(1 − q)              over rows
            + cohesion Σ loss(1 − min q)    over unordered pairs within a class

    That is the paper's first S-step, (13) at α = 1/2, with cohesion and a loss that has a margin.
    It is convex at any weights, so :class:`SmoothSolver` proves its `lower_bound`. Its objective is
    never below the compact one with the same parts and weights.

    Its optimum usually has infinite axes, along the border between the classes. They are meant, so
    the status does not report them.

    Parameters
    ----------
    cohesion : float or Auto
        Weight on segments within a class that cross the ellipsoid.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    section 3, (13). Cohesion and the margin are not in the paper.

    Examples
    --------
    >>> from esmopt import datasets
    >>> X, y = datasets.make_toy("moons", 60)
    >>> solution = MidpointFormulation(kernel="rbf").solve("smooth", X, y)
    >>> print(solution.stop, solution.gap <= 0.001)
    converged True
    """

    structures: ClassVar[frozenset[str]] = frozenset({"conic", "convex", "factored"})
    default_multiples: ClassVar[Weights] = Weights(c1=1.0, c2=0.3, c3=1.0, cohesion=1.0)
    fixed_alpha: ClassVar[float | None] = 0.5
    minds_unbounded: ClassVar[bool] = False
    uses_span: ClassVar[bool] = True

    cohesion: Weight = field(default=Auto())
    loss: LossTerm = field(default=SquaredHinge(margin=0.5))

    def program(self, problem: Problem) -> Program:
        """State the problem in CVXPY, in whitened variables.

        Parameters
        ----------
        problem : Problem
            What :meth:`bind` returned.

        Returns
        -------
        Program
        """
        return SStep.after(problem, None).program(root=problem.whitening)

    def _balanced(self, problem: Problem) -> Weights:
        """The regulariser alone would choose the ball F = I / 2R², for rows of RMS radius R.

        Each sum of hinges then weighs 4C times that ball's pull on one eigenvalue.
        """
        pairs = problem.pairs
        n_rows = float(np.clip(pairs.weights.sum(), len(pairs.weights), 1e9))
        stiffness = _C * (n_rows / _AT_ROWS) ** _GROWTH * (1 if self.kernel else _WITHOUT_KERNEL)
        stiffness = min(stiffness, _MAX_C)
        return balanced_weights(self.size, pairs, 1 / (2 * pairs.mean_square_radius), 4 * stiffness)
