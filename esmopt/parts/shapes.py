"""Shapes: convex sets that constrain F, the quadratic block of S̃."""

from dataclasses import field
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from esmopt._support.checks import check_number
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import EPSILON, project_semidefinite, to_matrix, to_vector
from esmopt._typing import Floats
from esmopt.errors import InputError
from esmopt.registry import Part

_TOLERANCE = 1e-9
"""A matrix counts as a member if it is this close to the set, relative to its diagonal. A change of
coordinates moves it by less."""


@documented(matrix="array of shape (n, n): A candidate for F, the quadratic block of S̃.")
class Shape(Part):
    """Base class of shapes: convex sets that F, the quadratic block of S̃, must lie in.

    The constraint applies in the standardised columns, unless the formulation has
    ``standardize=False``. There are two ways to define a shape:

    - For a linear pattern, such as "diagonal", define :meth:`restrict`. For a least eigenvalue,
      define :attr:`floor`. Every solver supports such a shape.
    - For any other convex set, define :meth:`project` and :meth:`constraints`.
      :class:`SmoothSolver` and :class:`GlobalSolver` do not support such a shape.

    Attributes
    ----------
    is_isotropic : bool
        True if the set is invariant under rotations: QᵀFQ is in it whenever F is. Only such a shape
        can be combined with a kernel.
    """

    kind: ClassVar[str] = "shape"
    is_isotropic: ClassVar[bool] = False

    @property
    def floor(self) -> float:
        """The least eigenvalue that F may have."""
        return 0.0

    def restrict(self, matrix: Floats) -> Floats:
        """Project a square matrix, which need not be symmetric, onto the shape's linear pattern.

        The matrices that have the pattern must include the identity. Their sums, products and
        transposes must have the pattern too. Diagonal and block-diagonal matrices are examples.

        Returns
        -------
        array of shape (n, n)
        """
        return matrix

    def project(self, matrix: Floats) -> Floats:
        """Project a symmetric matrix onto the set's semidefinite members, in the Frobenius norm.

        Returns
        -------
        array of shape (n, n)
        """
        floor = self.floor * np.eye(len(matrix))
        if _is_semidefinite((matrix := self.restrict(matrix)) - floor):
            return matrix
        return self.restrict(floor + project_semidefinite(matrix - floor))

    def constraints(self, matrix: Any) -> list[Any]:
        """Return the CVXPY constraints that keep a semidefinite `matrix` in the set.

        Returns
        -------
        list of Constraint
        """
        import cvxpy as cp

        n = matrix.shape[0]
        stated = [matrix >> self.floor * np.eye(n)] if self.floor else []
        if not self.defines("restrict"):
            return stated
        # What `restrict` removes from each unit matrix must be orthogonal to F. A conic solver
        # needs those equations to be independent.
        removed = np.array([u - self.restrict(u) for u in to_matrix(np.eye(n * (n + 1) // 2))])
        triangle, order = scipy.linalg.qr(to_vector(removed).T, mode="r", pivoting=True)
        chosen = removed[order[np.abs(triangle.diagonal()) > _TOLERANCE]].reshape(-1, n * n)
        return stated + ([chosen @ cp.vec(matrix, order="C") == 0] if len(chosen) else [])

    def offers(self, need: str) -> bool:
        """Tell whether the shape provides a solver's `need`: "factor", "constraints" or "project".

        :meta private:
        """
        is_pattern = not (self.defines("project") or self.defines("constraints"))
        is_pattern |= self.defines("restrict") or self.defines("floor")
        return is_pattern or (need != "factor" and self.defines(need))

    @property
    def is_separable(self) -> bool:
        """Whether the shape constrains each eigenvalue on its own, as :class:`Bounded` does.

        :meta private:
        """
        return not any(map(self.defines, ("restrict", "project", "constraints")))

    def outside(self, matrix: Floats, free: float) -> float:
        """Return F's eigenvalue on a direction outside the span of the rows.

        `matrix` is F inside the span, and `free` is the eigenvalue that would be optimal with no
        shape.

        :meta private:
        """
        if self.is_separable:
            return free * (1 + 1e-12 * (free <= self.floor))
        # The nearest member that all but keeps the block as it is.
        padded = scipy.linalg.block_diag(matrix, free)
        for _ in range(20):
            padded = scipy.linalg.block_diag(matrix, self.project(padded)[-1, -1])
        return float(padded[-1, -1])

    def safely_inside(self, matrix: Floats) -> Floats:
        """Return :meth:`project`, with room above any floor so that rounding cannot cross it.

        :meta private:
        """
        matrix = self.project(matrix)
        room = 1e-12 * self.floor + 8 * len(matrix) * EPSILON * matrix.diagonal().max()
        return matrix + room * np.eye(len(matrix)) if self.floor else matrix

    def contains(self, matrix: Floats) -> bool:
        """Tell whether a semidefinite matrix is in the set, up to rounding.

        :meta private:
        """
        nearest = self.project(matrix)
        units = np.sqrt(np.abs(nearest.diagonal()) + EPSILON * np.abs(matrix).max())
        return bool(np.all(np.abs(nearest - matrix) <= _TOLERANCE * np.outer(units, units)))


class Diagonal(Shape, name="diagonal"):
    """F is diagonal. The axes then lie along the columns, and Fᵢᵢ is the weight of column i."""

    def restrict(self, matrix: Floats) -> Floats:
        return np.diag(matrix.diagonal())

    def project(self, matrix: Floats) -> Floats:
        return np.diag(np.maximum(matrix.diagonal(), self.floor))


class Ball(Shape, name="ball"):
    """F = f·I for some f ≥ 0. The ellipsoid is then a ball."""

    is_isotropic: ClassVar[bool] = True

    def restrict(self, matrix: Floats) -> Floats:
        # Measured from the first entry, the mean of equal entries is exact.
        return (matrix[0, 0] + np.mean(matrix.diagonal() - matrix[0, 0])) * np.eye(len(matrix))

    def project(self, matrix: Floats) -> Floats:
        return max(self.restrict(matrix)[0, 0], self.floor) * np.eye(len(matrix))

    def outside(self, matrix: Floats, free: float) -> float:
        return float(matrix[0, 0])


@documented()
class Bounded(Shape, name="bounded"):
    """F ⪰ I / radius²: no semi-axis is longer than `radius`.

    Parameters
    ----------
    radius : float
        The longest semi-axis allowed, in standard deviations of the columns. With
        ``standardize=False`` it is in the columns' own units. With a kernel it is a length in the
        feature space.
    """

    is_isotropic: ClassVar[bool] = True

    radius: float = field(default=3.0, kw_only=False)

    def __post_init__(self) -> None:
        check_number("radius", self.radius, positive=True, at_most=1e75)
        if self.radius < 1e-75:
            raise InputError(
                f"radius={self.radius!r} is too small: 1 / radius⁴ would overflow. Use at least "
                "1e-75, or rescale the columns."
            )

    @property
    def floor(self) -> float:
        return 1 / self.radius**2


def _is_semidefinite(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] >= 0)
