"""The weights that a solution used, and the matrices of a convex SDP."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.geometry.pairs import HingeWeights


class Weights(NamedTuple):
    """A formulation's weights as numbers, with each default computed for the data."""

    c1: float
    c2: float
    c3: float
    cohesion: float = 0.0
    c_inverse: float = 0.0

    @property
    def hinges(self) -> HingeWeights:
        """The weights of the three sums of losses: c1, c2 and cohesion."""
        return HingeWeights(self.c1, self.c2, self.cohesion)


class Tangency(NamedTuple):
    """The point at which the losses' slopes are the multipliers of a bound.

    It stands for those multipliers, whose number is the square of the rows. A plain hinge is
    smoothed over `width`. `matrices` are those for the segments and for the rows, and None stands
    for the solution's own. `alpha_smoothing` is that of :meth:`Pairs.image_loss`.
    """

    is_squared: bool
    width: float = 0.0
    matrices: tuple[Floats, Floats] | None = None
    alpha_smoothing: float = 0.0


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The two matrices of the convex SDP, (11) in the paper.

    They are in standardised coordinates, unless the formulation has ``standardize=False``.

    Attributes
    ----------
    matrix : array
        S̃, which appears in the size term, the norm and the constraints on rows.
    inverse : array
        G, which stands for S̃⁻¹ in the constraints on pairs.
    gap : float
        ‖S̃G − I‖ in the Frobenius norm. It is 0 if the relaxation is tight.
    """

    matrix: Floats
    inverse: Floats
    gap: float

    @classmethod
    def of(cls, matrix: Floats, inverse: Floats) -> "Relaxation":
        """Build it from S̃ and G.

        :meta private:
        """
        return cls(matrix, inverse, float(np.linalg.norm(matrix @ inverse - np.eye(len(matrix)))))

    def repaired(self) -> "Relaxation":
        """Return a copy whose S̃ is raised until S̃ ⪰ G⁻¹, which a solver may slightly violate.

        :meta private:
        """
        frame = np.linalg.cholesky(self.inverse)
        root = np.linalg.solve(frame.T, factorize(frame.T @ self.matrix @ frame, 1.0))
        return self.of(root @ root.T, self.inverse)
