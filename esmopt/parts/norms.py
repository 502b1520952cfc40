"""Norms: the measure ‖S̃‖ in the regulariser c3 ‖S̃‖² / 2."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from esmopt._support.corners import has_corner
from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.registry import Part, is_plain


@documented()
class NormTerm(Part):
    """Base class of the norms ‖S̃‖ in the objective's term c3 ‖S̃‖² / 2.

    The norm need only be defined for positive semidefinite matrices. A subclass defines
    :meth:`value` and :meth:`gradient`. :class:`GaussSeidelSolver` and :class:`DirectSolver` also
    need :meth:`expression`.
    """

    kind: ClassVar[str] = "norm"

    def value(self, matrix: Floats) -> float:
        """Return the norm of a matrix.

        Returns
        -------
        float
        """
        raise NotImplementedError

    def gradient(self, matrix: Floats) -> Floats:
        """Return the norm's gradient, a symmetric matrix. At a kink, any subgradient will do.

        Returns
        -------
        array of the shape of `matrix`
        """
        raise NotImplementedError

    def expression(self, matrix: Any) -> Any:
        """Return the norm as a convex, non-negative CVXPY expression of a symmetric `matrix`."""
        raise NotImplementedError

    def rounded(self, matrix: Floats, width: float) -> tuple[float, Floats]:
        """Return the value and gradient of a smooth approximation of the norm.

        Override this if the norm has kinks, where :class:`SmoothSolver` would stall. By default it
        returns the exact value and gradient.

        Parameters
        ----------
        width : float
            The amount of smoothing. The approximation's relative error should be about this large.

        Returns
        -------
        value : float
        gradient : array of the shape of `matrix`
        """
        return self.value(matrix), self.gradient(matrix)

    @cached_property
    def schatten(self) -> float | None:
        """2 for the Frobenius norm, ∞ for the spectral, 1 for the nuclear, and None for any other.

        That is the p for which the norm is the p-norm of the eigenvalues. Bounds are derived for
        those three only.

        :meta private:
        """
        orders = (FrobeniusNorm, 2.0), (SpectralNorm, math.inf), (NuclearNorm, 1.0)
        return next((p for stock, p in orders if is_plain(self, stock)), None)

    def probes(self) -> Iterator[tuple[str, Floats]]:
        for scale in (1.0, 1e-2, 1e2, 1e-6, 1e6):
            for matrix in (np.eye(2), np.array([[3.0, -0.7], [-0.7, 0.2]])):
                yield from (("value", scale * matrix), ("gradient", scale * matrix))

    @cached_property
    def has_corner(self) -> bool:
        """Whether :meth:`rounded` still has a kink.

        :meta private:
        """
        if self.schatten:
            return False
        # Along these lines, entries change sign and order, and eigenvalues cross.
        start = np.array([[3.0, 0.7, -0.4], [0.7, 2.1, 0.9], [-0.4, 0.9, 1.3]])
        end = np.array([[1.1, -0.5, 0.6], [-0.5, 1.7, -0.3], [0.6, -0.3, 4.0]])
        lines = (start, end), (np.diag(start.diagonal()), np.diag(end.diagonal()))
        return any(has_corner(lambda at: self.rounded(at, 0.1)[1], *line) for line in lines)

    def squared_expression(self, matrix: Any) -> Any:
        """Return the square of :meth:`expression`.

        :meta private:
        """
        import cvxpy as cp

        return cp.square(cp.pos(self.expression(matrix)))


class FrobeniusNorm(NormTerm, name="frobenius"):
    """The square root of the sum of the squared entries. This is the paper's norm."""

    def value(self, matrix: Floats) -> float:
        return float(np.linalg.norm(matrix))

    def gradient(self, matrix: Floats) -> Floats:
        return matrix / (np.linalg.norm(matrix) or 1.0)

    def expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        return cp.norm(matrix, "fro")

    def squared_expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        # A back end takes a sum of squares as it is, which is more accurate than a cone.
        return cp.sum_squares(matrix) if self.schatten else super().squared_expression(matrix)


class SpectralNorm(NormTerm, name="spectral"):
    """The largest eigenvalue. It penalises only the ellipsoid's shortest axis."""

    def value(self, matrix: Floats) -> float:
        return float(np.linalg.eigvalsh(matrix)[-1])

    def gradient(self, matrix: Floats) -> Floats:
        top = np.linalg.eigh(matrix)[1][:, -1]
        return np.outer(top, top)

    def expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        return cp.lambda_max(matrix)

    def rounded(self, matrix: Floats, width: float) -> tuple[float, Floats]:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        if eigenvalues[-1] <= 0:
            return super().rounded(matrix, width)
        # The p-norm of the eigenvalues.
        power, ratios = 2 + 1 / width, np.maximum(eigenvalues / eigenvalues[-1], 0)
        excess = float(np.sum(ratios**power)) ** (1 / power)
        return eigenvalues[-1] * excess, (vectors * (ratios / excess) ** (power - 1)) @ vectors.T


class NuclearNorm(NormTerm, name="nuclear"):
    """The sum of the eigenvalues, which is the trace. It favours a matrix of low rank.

    With :class:`NegativeTrace`, :class:`SmoothSolver` solves :class:`MidpointFormulation` on a thin
    factor of the matrix, which is many times faster on a kernel or on many columns.
    """

    def value(self, matrix: Floats) -> float:
        return float(matrix.trace())

    def gradient(self, matrix: Floats) -> Floats:
        return np.eye(len(matrix), dtype=matrix.dtype)

    def expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        return cp.trace(matrix)
