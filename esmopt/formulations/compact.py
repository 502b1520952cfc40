"""The paper's compact, nonconvex formulation."""

import math
from typing import ClassVar

from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.errors import InputError
from esmopt.formulations.base import Formulation
from esmopt.formulations.problem import Problem
from esmopt.formulations.step import SStep
from esmopt.formulations.weights import resolve_weight
from esmopt.solution import Weights


@documented()
class CompactFormulation(Formulation, name="compact"):
    """The paper's main problem (12), in the matrix S̃ and a position α on each segment.

    :class:`Formulation` states its objective. The problem is convex in S̃ at fixed α, and in α at
    fixed S̃, but not in both together. :class:`GlobalSolver` proves how far a result is from the
    global optimum. The other solvers find a local optimum.

    Parameters
    ----------
    hard : bool
        Allow no violations, as in the paper's (2): every segment between the classes must meet the
        ellipsoid, and no row may be inside it. Only :class:`GaussSeidelSolver` supports this. It
        raises :class:`~esmopt.errors.NotSeparableError` if it finds no such ellipsoid.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    section 3, (12).
    """

    structures: ClassVar[frozenset[str]] = frozenset({"alternating", "factored"})
    default_multiples: ClassVar[Weights] = Weights(c1=0.4, c2=3.0, c3=1.0, cohesion=1.0)

    takes_many_classes: ClassVar[bool] = True

    hard: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hard and any(resolve_weight(weight, 0.0) for weight in (self.c1, self.c2)):
            raise InputError(
                "With hard=True no violation is allowed, so c1 and c2 have no effect. Leave them "
                "out."
            )

    @property
    def extras(self) -> frozenset[str]:
        return super().extras | ({"hard"} if self.hard else set())

    def _objective(self, problem: Problem, matrix: Floats) -> float:
        if self.hard and SStep.after(problem, matrix).violation(matrix).max() > 0:
            return math.inf
        return super()._objective(problem, matrix)

    def _weights(self, balanced: Weights, n_rows: float) -> Weights:
        weights = super()._weights(balanced, n_rows)
        return weights._replace(c1=0.0, c2=0.0) if self.hard else weights
