"""What a descent needs from a way of writing S̃."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from esmopt._typing import Floats
from esmopt.descent.quasi_newton import backtracking_lbfgs
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss


class Variables(ABC):
    """A map from a vector without constraints, the *point*, to a feasible matrix S̃.

    Attributes
    ----------
    problem : Problem
        The problem whose objective :meth:`evaluate` returns.
    reach_optimum : bool
        Whether every feasible matrix has a point. If not, no descent can prove or refine a result.
    method : Method
        The L-BFGS that suits these variables on a convex problem.
    patience : int
        The bounds in a row that may fail to shrink the gap, before that method is restarted.
    """

    problem: Problem
    reach_optimum = True
    method: Any = staticmethod(backtracking_lbfgs)
    patience = 6

    @abstractmethod
    def matrix(self, point: Floats) -> Floats:
        """Return S̃."""

    @abstractmethod
    def evaluate(self, point: Floats, width: float) -> tuple[Floats | None, Loss]:
        """Return S̃, and the objective with its gradient in the point, as the driver takes them."""

    @abstractmethod
    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        """Return a starting point that is built from the rows. `rng` may perturb it."""

    @abstractmethod
    def warm_start(self, matrix: Floats) -> Floats:
        """Return the point of a matrix, raised to full rank: a zero column has no gradient."""

    def around(self, matrix: Floats, width: float = 0.0) -> Self:
        """Return variables whose steps are well scaled near a matrix, at this smoothing width."""
        return self

    def quickest(self, point: Floats) -> Floats:
        """Return the point in the precision in which a first, rough descent is quickest."""
        return point

    def residual(self, point: Floats, gradient: Floats) -> Floats | None:
        """Return an array whose squared norm forecasts a convex problem's gap, or None."""
        return None
