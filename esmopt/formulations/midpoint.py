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
from esmopt.registry import Default
from esmopt.solution import Weights

_C = 1e4
"""The default C at `_AT_ROWS` rows. docs/accuracy.md has the evidence."""

_AT_ROWS = 300

_GROWTH = 1.5
"""C grows as this power of the rows: more data needs less regularisation."""

_WITHOUT_KERNEL = 10
"""Without a kernel there are fewer directions in which to overfit, so C is this much larger."""

_C_BY_RIDGE = 60.0
"""With a kernel that has learned a ridge, C is this many times the rows over that ridge."""

_MAX_C = 1e7
"""A larger C changes no prediction, and costs iterations."""


@documented()
class MidpointFormulation(Formulation, name="midpoint"):
    """A convex ESM, whose ellipsoid should contain the midpoint of each pair between the classes.

    With the quadratic form q of :class:`Formulation`, it minimises::

        size(S̃) + c3 ‖S̃‖² / 2
            + c1 Σ loss(q(midpoint) − 1)    over pairs of rows from different classes
            + c2 Σ loss(1 − q)              over rows
            + cohesion Σ loss(1 − min q)    over unordered pairs within a class

    That is the paper's (13) at α = 1/2, with cohesion and a loss that has a margin. It is convex at
    any weights, so :class:`SmoothSolver` finds the global optimum and proves a `lower_bound`. The
    objective is never below that of :class:`CompactFormulation` with the same parts and weights.

    The optimal ellipsoid is usually a slab along the border between the classes. Its infinite axes
    are expected, so the status is never ``unbounded``.

    Parameters
    ----------
    cohesion : float or Auto
        The weight on segments within a class that cross the ellipsoid. It is on by default here.
    loss : LossTerm or str
        The cost of each violation. The default is the squared hinge, with a margin of 0.5 between
        two classes and of 0.25 between more. A margin that you give is kept.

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
    takes_many_classes: ClassVar[bool] = True

    cohesion: Weight = field(default=Auto())
    loss: LossTerm = field(default=SquaredHinge(margin=Default(0.5)))

    def program(self, problem: Problem) -> Program:
        """Return the problem as a CVXPY program. Its variables are scaled by the rows' covariance.

        Parameters
        ----------
        problem : Problem
            The result of :meth:`bind`.

        Returns
        -------
        Program
        """
        return SStep.after(problem, None).program(root=problem.whitening)

    def _balanced(self, problem: Problem) -> Weights:
        """Return the weights that `default_multiples` multiplies.

        For rows of RMS radius R, c3 makes F = f·I with f = 1 / 2R² the minimum of the regulariser.
        Each sum of losses has the total weight 4C · f · |φ′(f)|. K classes need K − 1 times the
        trace that two do, so C has the factor (K − 1)².
        """
        pairs = problem.pairs
        n_rows = float(np.clip(pairs.weights.sum(), len(pairs.weights), 1e9))
        grown = _C * (n_rows / _AT_ROWS) ** _GROWTH * (1 if self.kernel else _WITHOUT_KERNEL)
        if ridge := self.kernel and problem.frame.kernel._ridge:  # type: ignore[attr-defined]
            grown = _C_BY_RIDGE * n_rows / ridge
        f = 1 / (2 * pairs.mean_square_radius)
        of_classes = (len(pairs.classes) - 1) ** 2
        return balanced_weights(self.size, pairs, f, 4 * min(grown, _MAX_C) * of_classes)
