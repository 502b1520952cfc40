"""Size terms: convex functions Σ φ(f) of a matrix's eigenvalues f that favour small ellipsoids.

The three stock terms are those of the paper's section 2.1.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import lapack

from esmopt._support.corners import has_corner
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import decompose
from esmopt._typing import Floats
from esmopt.registry import Part

NOT_SEPARABLE = "the size term's value is not a sum of one function of each eigenvalue"

_PROBES = np.unique([*np.logspace(-14, 14, 281), *np.logspace(-4, 4, 1601) * 1.001])
"""Where a user's term is tested for convexity: 1% apart at ordinary sizes."""

_PANELS = np.append(0.0, np.geomspace(1e-4, 1, 60))
"""Where the integral of log det's curvature is cut. It falls fastest near 0."""

_LOG_RANGE = 150.0
"""Eigenvalues are searched between e⁻¹⁵⁰ and e¹⁵⁰, whose squares and cubes do not overflow."""


@documented(eigenvalues="array of shape (n,): Those of the block F.")
class SizeTerm(Part):
    """Base class of size terms.

    Define :meth:`value` and :meth:`gradient`. Add :meth:`prox` for the bundle solver and
    :meth:`expression` for the conic solvers.

    Attributes
    ----------
    whole_matrix : bool
        Whether the term acts on the whole homogeneous matrix S̃, or only on its block F.
    """

    kind: ClassVar[str] = "size term"
    whole_matrix: ClassVar[bool] = False

    def value(self, eigenvalues: Floats) -> float:
        """Return Σ φ(f) over the eigenvalues f ≥ 0.

        Returns
        -------
        float
        """
        raise NotImplementedError

    def gradient(self, eigenvalues: Floats) -> Floats:
        """Return φ′(f) for each eigenvalue.

        Returns
        -------
        array of shape (n,)
        """
        raise NotImplementedError

    def prox(self, targets: Floats, step: float) -> Floats:
        """Return, for each target v, the f ≥ 0 that minimises φ(f) + (f − v)² / (2 step).

        Parameters
        ----------
        targets : array of shape (n,)
            The values v.
        step : float
            A positive step.

        Returns
        -------
        array of shape (n,)
        """
        raise NotImplementedError

    def expression(self, matrix: Any) -> Any:
        """Return the term as a convex CVXPY expression of a symmetric `matrix`."""
        raise NotImplementedError

    def evaluate(self, matrix: Floats) -> tuple[float, Floats]:
        """Return the value and gradient at a matrix. Override it to avoid the decomposition.

        Returns
        -------
        value : float
        gradient : array of the shape of `matrix`
        """
        eigenvalues, vectors = decompose(matrix)
        # Smaller eigenvalues are rounding noise; the floor keeps barrier terms finite.
        eigenvalues = np.maximum(eigenvalues, max(1e-17 * matrix.diagonal().min(), 1e-100))
        return float(self.value(eigenvalues)), (vectors * self.gradient(eigenvalues)) @ vectors.T

    @property
    def _is_stock(self) -> bool:
        """Whether it is one of the paper's three. A subclass may have changed `value`."""
        return type(self) in _STOCK

    @property
    def is_separable(self) -> bool:
        """Whether :meth:`value` is a sum over the eigenvalues, as it should be.

        :meta private:
        """
        if self._is_stock or not self.defines("value"):
            return True
        for f in np.outer([1e-2, 1, 1e2], [0.3, 0.7, 2.0]):
            apart = [self.value(f[i : i + 1]) for i in range(len(f))]
            if abs(self.value(f) - sum(apart)) > 1e-9 * np.abs(apart).sum():
                return False
        return True

    @cached_property
    def fault(self) -> str | None:
        """Why no bound may rest on this term, or None.

        :meta private:
        """
        if self._is_stock or not (self.defines("value") and self.defines("gradient")):
            return None
        if not self.is_separable:
            return NOT_SEPARABLE
        with np.errstate(all="ignore"):
            values, slopes = self.values(_PROBES[:, None]), self.gradient(_PROBES)
            # A convex function's chord has a slope between those at its two ends.
            rises, runs = np.diff(values), np.diff(_PROBES)
            slack = 1e-12 * (np.abs(values) + np.abs(slopes) * _PROBES)[1:] + 1e-14
            is_bent = (rises < slopes[:-1] * runs - slack) | (rises > slopes[1:] * runs + slack)
            f = np.array([0.3, 0.7, 2.0])
            value, gradient = self.evaluate(np.diag(f))
        if (is_wall := ~np.isfinite(values + slopes) & (np.abs(np.log10(_PROBES)) <= 2)).any():
            return self.nan_fault() or (
                f"the size term is infinite at f = {_nearest_one(_PROBES[is_wall]):.3g}, and a "
                "bound needs it finite at every f > 0. State that limit as a shape, such as Bounded"
            )
        if is_bent.any():
            at = _nearest_one(_PROBES[1:][is_bent])
            return f"the size term is not convex near f = {at:.3g}, or its gradient is wrong there"
        stated = np.append(self.value(f), self.gradient(f))
        if not np.allclose(np.append(value, gradient.diagonal()), stated, 1e-9, 1e-12):
            return "the size term's evaluate() disagrees with its value() or gradient()"
        return None

    @property
    def trace_slope(self) -> float | None:
        """The g for which the term is exactly g · trace, if there is one: it needs no eigenvalues.

        :meta private:
        """
        return -1.0 if type(self) is NegativeTrace else None

    @cached_property
    def is_barrier(self) -> bool:
        """Whether it gets ever steeper toward a singular F, and so keeps F definite.

        :meta private:
        """
        with np.errstate(all="ignore"):
            near, nearer = self.gradient(np.array([1e-12, 1e-15]))
        return bool(nearer < 2 * near < 0)

    @cached_property
    def has_corner(self) -> bool:
        """Whether its slope jumps somewhere.

        :meta private:
        """
        lines = [] if self._is_stock else pairwise(np.logspace(-2, 2, 5)[:, None])
        return any(has_corner(self.gradient, *line) for line in lines)

    def scaled_expression(self, variable: Any, root: Floats) -> Any:
        """Return the term at F = root · variable · rootᵀ, with cones that are well scaled, or None.

        :meta private:
        """
        return None

    def curvature(self, eigenvalues: Floats, ceiling: float) -> Floats | None:
        """Return κ such that the term exceeds its tangent by Σ κᵢⱼ Δᵢⱼ² / 2 while F ⪯ ceiling · I.

        Δ is the change of F in its eigenbasis. None stands for 0, which needs only convexity.

        :meta private:
        """
        return None

    def probes(self) -> Iterator[tuple[str, Floats]]:
        for f in _PROBES[np.argsort(np.abs(np.log(_PROBES))), None][::4]:
            yield from (("value", f), ("gradient", f))

    def nan_fault(self) -> str | None:
        targets = np.array([-10.0, -0.1, 0.0, 0.1, 10.0])
        with np.errstate(all="ignore"):
            if self.defines("prox") and np.isnan(self.prox(targets, 1.0)).any():
                return f"the {self.kind} {self!r} returns NaN from prox({targets.tolist()}, 1)"
        return super().nan_fault()

    def nearest(self, targets: Floats, step: float) -> Floats:
        """Return :meth:`prox`, unless that is missing or was inherited with another gradient.

        :meta private:
        """
        return (self.prox if self._has_own_prox else self.search_prox)(targets, step)

    @cached_property
    def _has_own_prox(self) -> bool:
        owner = next(
            kind for kind in type(self).__mro__ if vars(kind).keys() & {"prox", "gradient"}
        )
        return "prox" in vars(owner) and owner is not SizeTerm

    def search_prox(self, targets: Floats, step: float) -> Floats:
        """Return what :meth:`prox` should, by bisection on the gradient.

        :meta private:
        """
        if self._is_stock:
            return self.prox(targets, step)
        low, high = np.full((2, len(targets)), [[-_LOG_RANGE], [_LOG_RANGE]])
        with np.errstate(all="ignore"):
            for _ in range(64):
                f = np.exp(middle := (low + high) / 2)
                is_past = step * self.gradient(f) + f - targets > 0
                low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return np.where(low > -_LOG_RANGE, np.exp(high), 0.0)

    def values(self, eigenvalues: Floats) -> Floats:
        """Return :meth:`value` of each row.

        :meta private:
        """
        if phi := _STOCK.get(type(self)):
            return phi(eigenvalues).sum(axis=1)
        return np.array([self.value(row) for row in eigenvalues], dtype=float)


def _nearest_one(eigenvalues: Floats) -> float:
    return float(eigenvalues[np.abs(np.log(eigenvalues)).argmin()])


class LogDet(SizeTerm, name="logdet"):
    """Twice the logarithm of the volume, up to a constant: log det F⁻¹."""

    def value(self, eigenvalues: Floats) -> float:
        return float(_STOCK[LogDet](eigenvalues).sum())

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
        if failed:
            return super().evaluate(matrix)
        inverse_root = lapack.dtrtri(root)[0]
        return 2 * self.value(root.diagonal()), -inverse_root @ inverse_root.T


class BoxSize(SizeTerm, name="box"):
    """The sum of the squared semi-axes, tr F⁻¹."""

    def value(self, eigenvalues: Floats) -> float:
        return float(_STOCK[BoxSize](eigenvalues).sum())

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


class NegativeTrace(SizeTerm, name="trace"):
    """−tr S̃: the cheapest term, and the one that allows unbounded ellipsoids."""

    whole_matrix: ClassVar[bool] = True

    def value(self, eigenvalues: Floats) -> float:
        return float(_STOCK[NegativeTrace](eigenvalues).sum())

    def gradient(self, eigenvalues: Floats) -> Floats:
        return -np.ones_like(eigenvalues)

    def prox(self, targets: Floats, step: float) -> Floats:
        return np.maximum(targets + step, 0)

    def expression(self, matrix: Any) -> Any:
        import cvxpy as cp

        return -cp.trace(matrix)

    def evaluate(self, matrix: Floats) -> tuple[float, Floats]:
        return self.value(matrix.diagonal()), np.diag(np.full(len(matrix), -1, matrix.dtype))


# φ of each stock term, by exact type: a subclass may have changed `value`.
_STOCK: dict[type, Callable[[Floats], Floats]] = {
    LogDet: lambda f: -np.log(f),
    BoxSize: lambda f: 1 / f,
    NegativeTrace: lambda f: -f,
}
