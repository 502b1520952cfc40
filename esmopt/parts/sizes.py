"""The three size terms of the paper's section 2.1."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import lapack

from esmopt._typing import Floats
from esmopt.parts.size_term import SizeTerm
from esmopt.registry import is_plain

__all__ = ["BoxSize", "LogDet", "NegativeTrace", "SizeTerm"]

_PANELS = np.append(0.0, np.geomspace(1e-4, 1, 60))
"""The quadrature's breakpoints for log det's curvature. The integrand falls fastest near 0."""


class _BuiltIn(SizeTerm):
    """One of the paper's terms, which are trusted and have a vectorised φ."""

    @staticmethod
    def _phi(f: Floats) -> Floats:
        raise NotImplementedError

    @cached_property
    def _is_stock(self) -> bool:
        return any(is_plain(self, stock) for stock in (LogDet, BoxSize, NegativeTrace))

    def values(self, eigenvalues: Floats) -> Floats:
        return self._phi(eigenvalues).sum(axis=1) if self._is_stock else super().values(eigenvalues)


class LogDet(_BuiltIn, name="logdet"):
    """The size term −log det F, which is twice the log of the volume, up to a constant."""

    @staticmethod
    def _phi(f: Floats) -> Floats:
        return -np.log(f)

    def value(self, eigenvalues: Floats) -> float:
        return float(LogDet._phi(eigenvalues).sum())

    def gradient(self, eigenvalues: Floats) -> Floats:
        return -1 / eigenvalues

    def prox(self, targets: Floats, step: float) -> Floats:
        # The roots of f² − v f − step multiply to −step; this order avoids cancellation.
        larger = (np.abs(targets) + np.sqrt(targets**2 + 4 * step)) / 2
        return np.where(targets >= 0, larger, step / larger)

    def expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        return -cp.log_det(matrix)

    def scaled_expression(self, variable: Any, root: Floats) -> Any:
        return (
            self.expression(variable) - 2 * np.linalg.slogdet(root)[1] if self._is_stock else None
        )

    def curvature(self, eigenvalues: Floats, ceiling: float) -> Floats | None:
        # At most 2 ∫ (1 − t) / (gᵢ gⱼ) dt over [0, 1], where g = f + t (ceiling − f). 1 / (gᵢ gⱼ)
        # is convex in t, so by Jensen's inequality each panel's centroid gives too little.
        starts, ends = _PANELS[:-1], _PANELS[1:]
        masses = (ends - starts) * (2 - starts - ends)
        centroids = starts + (ends - starts) * (3 - starts - 2 * ends) / (3 * (2 - starts - ends))
        inverses = 1 / (eigenvalues + centroids[:, None] * (ceiling - eigenvalues))
        return inverses.T * masses @ inverses if self._is_stock else None

    def evaluate(self, matrix: Floats) -> tuple[float, Floats]:
        root, failed = lapack.dpotrf(matrix)
        if failed or not self._is_stock:
            return super().evaluate(matrix)
        inverse_root = lapack.dtrtri(root)[0]
        return 2 * self.value(root.diagonal()), -inverse_root @ inverse_root.T


class BoxSize(_BuiltIn, name="box"):
    """The size term tr F⁻¹, which measures the sum of the squared semi-axes."""

    @staticmethod
    def _phi(f: Floats) -> Floats:
        return 1 / f

    def value(self, eigenvalues: Floats) -> float:
        return float(BoxSize._phi(eigenvalues).sum())

    def gradient(self, eigenvalues: Floats) -> Floats:
        return -1 / eigenvalues**2

    def prox(self, targets: Floats, step: float) -> Floats:
        # Newton's method on f² (f − v) = step, from a bound less than twice the root.
        f = np.maximum(targets, 0) + np.sqrt(step / np.maximum(np.abs(targets), np.cbrt(step)))
        for _ in range(7):
            f = f - (f * (f - targets) - step / f) / (3 * f - 2 * targets)
        return f

    def expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        # One Schur block, as in the paper's (6); cp.tr_inv would add one for each column.
        return cp.matrix_frac(np.eye(matrix.shape[0]), matrix)

    def scaled_expression(self, variable: Any, root: Floats) -> Any:
        import cvxpy as cp

        length = np.linalg.norm(inverse := np.linalg.inv(root))
        return length**2 * cp.matrix_frac(inverse / length, variable) if self._is_stock else None

    def curvature(self, eigenvalues: Floats, ceiling: float) -> Floats | None:
        squares = 1 / eigenvalues**2
        return np.add.outer(squares, squares) / ceiling if self._is_stock else None

    def evaluate(self, matrix: Floats) -> tuple[float, Floats]:
        root, failed = lapack.dpotrf(matrix)
        if failed or not self._is_stock or root.diagonal().min() < 1e-50:
            return super().evaluate(matrix)
        inverse_root = lapack.dtrtri(root)[0]
        inverse = inverse_root @ inverse_root.T
        return float(inverse.trace()), -inverse @ inverse


class NegativeTrace(_BuiltIn, name="trace"):
    """The size term −tr S̃, which the paper's experiments use.

    It is the cheapest of the three, and the only one that lets an axis be infinite.
    """

    whole_matrix: ClassVar[bool] = True

    @staticmethod
    def _phi(f: Floats) -> Floats:
        return -f

    def value(self, eigenvalues: Floats) -> float:
        return float(NegativeTrace._phi(eigenvalues).sum())

    @property
    def trace_slope(self) -> float | None:
        return -1.0 if self._is_stock else None

    def gradient(self, eigenvalues: Floats) -> Floats:
        return -np.ones_like(eigenvalues)

    def prox(self, targets: Floats, step: float) -> Floats:
        return np.maximum(targets + step, 0)

    def expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        return -cp.trace(matrix)

    def evaluate(self, matrix: Floats) -> tuple[float, Floats]:
        if not self._is_stock:
            return super().evaluate(matrix)
        return self.value(matrix.diagonal()), np.diag(np.full(len(matrix), -1, matrix.dtype))
