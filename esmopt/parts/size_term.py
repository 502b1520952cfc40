"""The base class of size terms, and its checks of a term that a user defines."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from esmopt._support.corners import has_corner
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import decompose
from esmopt._typing import Floats
from esmopt.registry import Part

NOT_SEPARABLE = "the size term's value is not a sum of one function of each eigenvalue"

_PROBES = np.unique([*np.logspace(-14, 14, 281), *np.logspace(-4, 4, 1601) * 1.001])
"""The eigenvalues at which a user's term is tested for convexity. Ordinary ones are 1% apart."""

_LOG_RANGE = 150.0
"""Eigenvalues are searched between e⁻¹⁵⁰ and e¹⁵⁰, whose squares and cubes do not overflow."""


@documented(eigenvalues="array of shape (n,): The eigenvalues f ≥ 0 of the block F.")
class SizeTerm(Part):
    """Base class of size terms: the part of the objective that favours a small ellipsoid.

    A size term is a sum Σ φ(f) over the eigenvalues f of F, the quadratic block of S̃, for a convex
    function φ. A large eigenvalue is a short axis, so φ usually decreases.

    A subclass defines :meth:`value` and :meth:`gradient`. :class:`GaussSeidelSolver` and
    :class:`DirectSolver` also need :meth:`expression`. :class:`BundleSolver` is faster with
    :meth:`prox`, which it otherwise finds by bisection.

    Attributes
    ----------
    whole_matrix : bool
        True if the sum is over the eigenvalues of all of S̃, and False if it is over those of F.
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
        """Return the proximal operator of φ at each target v.

        That is the f ≥ 0 that minimises φ(f) + (f − v)² / (2 step).

        Parameters
        ----------
        targets : array of shape (n,)
            The values v.
        step : float
            The step size, which is positive.

        Returns
        -------
        array of shape (n,)
        """
        raise NotImplementedError

    def expression(self, matrix: Any) -> Any:
        """Return the term as a convex CVXPY expression of a symmetric `matrix`."""
        raise NotImplementedError

    def evaluate(self, matrix: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient at a matrix.

        By default this takes an eigendecomposition. Override it if there is a faster way.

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
        """Whether it is one of the paper's three terms, which need no checks."""
        return False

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
        """Why a lower bound cannot rely on this term, or None if it passes every test.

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
        """The g for which the term equals g · trace, or None. Such a term needs no eigenvalues.

        :meta private:
        """
        return None

    @cached_property
    def is_barrier(self) -> bool:
        """Whether φ′(f) tends to −∞ as f tends to 0, which keeps F positive definite.

        :meta private:
        """
        with np.errstate(all="ignore"):
            near, nearer = self.gradient(np.array([1e-12, 1e-15]))
        return bool(nearer < 2 * near < 0)

    @cached_property
    def has_corner(self) -> bool:
        """Whether φ has a kink.

        :meta private:
        """
        lines = [] if self._is_stock else pairwise(np.logspace(-2, 2, 5)[:, None])
        return any(has_corner(self.gradient, *line) for line in lines)

    def scaled_expression(self, variable: Any, root: Floats) -> Any:
        """Return a well-scaled CVXPY expression of the term at F = root · variable · rootᵀ.

        None means that there is no such form, and :meth:`expression` is used.

        :meta private:
        """
        return None

    def curvature(self, eigenvalues: Floats, ceiling: float) -> Floats | None:
        """Return a matrix κ that bounds the term's curvature from below, while F ⪯ ceiling · I.

        The term then exceeds its tangent by at least Σ κᵢⱼ Δᵢⱼ² / 2, where Δ is the change of F in
        its eigenbasis. None stands for κ = 0, which holds for any convex term.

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
        """Return :meth:`prox` if the class defines it for its own gradient, or else search for it.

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
        """Compute the proximal operator by bisection on the gradient.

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
        return np.array([self.value(row) for row in eigenvalues], dtype=float)


def _nearest_one(eigenvalues: Floats) -> float:
    return float(eigenvalues[np.abs(np.log(eigenvalues)).argmin()])
