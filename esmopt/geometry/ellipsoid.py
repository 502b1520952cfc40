"""The ellipsoid {x : x̃ᵀS̃x̃ ≤ 1}, where x̃ = (1, x)."""

import math
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from esmopt._support.checks import (
    MAX_MAGNITUDE,
    check_names,
    check_points,
    check_unmasked,
    column_names,
)
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import balanced_factor, made_semidefinite, spectrum
from esmopt._typing import Floats, Mask
from esmopt.data.coordinates import Coordinates
from esmopt.data.frame import Frame
from esmopt.errors import InputError
from esmopt.geometry import pair_loop
from esmopt.geometry.pairs import map_points

_ROUNDING = 1e-12

_FLAT = 1e-8
"""An eigenvalue of F below this, relative to F's diagonal, is zero to a solver's accuracy."""


@documented()
class Ellipsoid:
    """The set of x with (x − center)ᵀ shape (x − center) ≤ 1.

    The same set is {x : q(x) ≤ 1}, for the quadratic form q(x) = x̃ᵀS̃x̃ with x̃ = (1, x). The
    matrix S̃ = [[s, tᵀ], [t, F]] is :attr:`matrix`. The least value of q is δ = s − tᵀF⁻¹t.

    An ellipsoid that was fitted with a kernel lies in the kernel's feature space. It has
    :meth:`form`, :meth:`contains` and :meth:`crosses`, but no matrix, centre or axes in your
    columns.

    Parameters
    ----------
    center : array of shape (n,)
        The centre.
    shape : array of shape (n, n)
        A symmetric, positive semidefinite matrix. An eigenvalue λ gives a semi-axis of length 1/√λ.

    Examples
    --------
    >>> ellipse = Ellipsoid([0, 0], [[0.25, 0], [0, 1]])
    >>> ellipse.axes
    array([2., 1.])
    >>> bool(ellipse.crosses([-3, 0], [3, 0]))
    True
    """

    frame: Coordinates
    core: Floats
    beyond: float
    typical: float = 0.0

    def __init__(self, center: ArrayLike, shape: ArrayLike) -> None:
        matrix = check_semidefinite(shape, "shape")
        check_unmasked(center, "center")
        origin = check_points([center], len(matrix), "center")[0]
        self.frame, self.beyond = Frame(origin, np.ones(len(origin))), 0.0
        self.core = np.pad(matrix, (1, 0))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> Self:
        """Build the ellipsoid {x : x̃ᵀS̃x̃ ≤ 1} from its matrix S̃, where x̃ = (1, x).

        Parameters
        ----------
        matrix : array of shape (n + 1, n + 1)
            Symmetric and positive semidefinite.
        """
        core = check_semidefinite(matrix, "matrix")
        return cls.in_frame(Frame.identity(len(core) - 1), core, 0.0, 0.0)

    @classmethod
    def in_frame(cls, frame: Coordinates, core: Floats, beyond: float, typical: float) -> Self:
        """Build it from the matrix S̃ in the coordinates of `frame`, which is `core`.

        `beyond` is F's eigenvalue outside the frame's span. `typical` is the eigenvalue of an axis
        as long as the data's radius, or 0 if that is unknown.

        :meta private:
        """
        ellipsoid = cls.__new__(cls)
        ellipsoid.frame, ellipsoid.core, ellipsoid.beyond = frame, core, beyond
        ellipsoid.typical = typical
        return ellipsoid

    @cached_property
    def matrix(self) -> Floats:
        """The homogeneous matrix S̃ = [[s, tᵀ], [t, F]], of shape (n + 1, n + 1)."""
        return made_semidefinite(self.matrix_in(Frame.identity(self.frame.n_features)))

    @cached_property
    def center(self) -> Floats:
        """The point −F⁻¹t at which q is least. If the ellipsoid is unbounded, one such point."""
        frame = self.frame.affine("centre")
        return frame.origin + self._lowest_point[1:] @ frame.steps()

    @cached_property
    def shape(self) -> Floats:
        """The matrix F / (1 − δ), of shape (n, n). If the ellipsoid is empty, it is F × 1e12."""
        return self.matrix[1:, 1:] / max(1 - self._delta, _ROUNDING)

    @property
    def axes(self) -> Floats:
        """The lengths of the semi-axes, longest first. They may be infinite, or 0 if empty."""
        return self._principal[0]

    @property
    def directions(self) -> Floats:
        """The unit vectors of :attr:`axes`, as columns."""
        return self._principal[1]

    @property
    def volume(self) -> float:
        """The volume: zero if empty, infinite if unbounded."""
        if self.is_empty:
            return 0.0
        half = self.frame.n_features / 2
        unit_ball = half * math.log(math.pi) - math.lgamma(half + 1)
        with np.errstate(over="ignore"):
            return float(np.exp(unit_ball + np.log(self.axes).sum()))

    @property
    def is_empty(self) -> bool:
        """Whether the ellipsoid has no interior, which is the case if δ ≥ 1."""
        return bool(self.core[0, 0] >= 1) and self._delta >= 1  # δ is at most the entry s

    @property
    def is_bounded(self) -> bool:
        """Whether every axis is finite. One over 10,000 times the data's radius is not."""
        return self._n_unbounded == 0

    def form(self, X: ArrayLike) -> Floats:
        """Return the quadratic form q(x) = x̃ᵀS̃x̃ of each row. It is at most 1 in the ellipsoid.

        Returns
        -------
        array of shape (rows,)
        """
        if not issparse(X) and (points := np.asanyarray(X)).ndim == 1:
            return self.map_rows(check_points(points[None], self.frame.n_features))[1][0]
        return self.map_rows(self.frame.read(X))[1]

    def contains(self, X: ArrayLike) -> Mask:
        """Tell which rows lie in the ellipsoid or on its boundary.

        Returns
        -------
        array of bool of shape (rows,)
        """
        return self.form(X) <= 1

    def crosses(self, starts: ArrayLike, ends: ArrayLike) -> Mask:
        """Tell which line segments meet the ellipsoid.

        The two arguments broadcast as NumPy arrays do: ``crosses(A, B)`` joins row i of A to row i
        of B, and ``crosses(A[:, None], B)`` joins every row of A to every row of B.

        Parameters
        ----------
        starts : array of shape (..., n)
            The first end of each segment.
        ends : array of shape (..., n)
            The other end.

        Returns
        -------
        array of bool of shape (...)
        """

        def placed(rows: ArrayLike) -> tuple[Floats, Floats, Floats, Floats]:
            if hasattr(rows, "columns"):
                check_names(column_names(rows), self.frame.names, "X")
            array = np.atleast_1d(rows)
            flat = check_points(array.reshape(-1, array.shape[-1]), self.frame.n_features)
            parts = (flat, self.frame.embed(flat)[0], *self.map_rows(flat))
            return cast(Any, [part.reshape(array.shape[:-1] + part.shape[1:]) for part in parts])

        (x, _, mapped, a), (z, points, _, b) = placed(starts), placed(ends)
        k = np.einsum("...i,...i", mapped, points)
        if self.frame.has_outside:
            x, z = (side.reshape(-1, side.shape[-1]) for side in np.broadcast_arrays(x, z))
            k = k + self.beyond * self.frame.outside_products(x, z).reshape(k.shape)
        lowest = pair_loop.lowest_forms(*(np.broadcast_to(v, k.shape).flatten() for v in (a, b, k)))
        return lowest.reshape(k.shape) <= 1

    def map_rows(self, X: Floats) -> tuple[Floats, Floats]:
        """Return S̃x̃ in the frame, and the form, of each checked row.

        :meta private:
        """
        points, distances = self.frame.embed(X)
        mapped, forms = map_points(points, self.core)
        return mapped, forms + self.beyond * distances

    def matrix_in(self, frame: Frame) -> Floats:
        """Return the homogeneous matrix in another frame's coordinates.

        :meta private:
        """
        own = self.frame.affine("matrix")
        steps, basis = np.vstack([frame.origin - own.origin, frame.steps()]) / own.scale, own.basis
        within = steps if basis is None else steps @ basis
        change = np.column_stack([np.eye(len(steps), 1), within])
        matrix = change @ self.core @ change.T
        if basis is not None:
            outside = own.outside(steps)
            matrix += self.beyond * (outside @ outside.T)
        return (matrix + matrix.T) / 2

    @cached_property
    def _balanced(self) -> tuple[Floats, Floats, Mask]:
        """F's eigenvalues and vectors with its diagonal scaled down to 1, and which are zero."""
        block = self.core[1:, 1:]
        units = np.sqrt(np.maximum(block.diagonal(), max(self.typical, 1e-200)))
        eigenvalues, vectors = np.linalg.eigh(block / np.outer(units, units))
        return eigenvalues, vectors / units[:, None], eigenvalues <= _FLAT

    @cached_property
    def _n_unbounded(self) -> int:
        is_open = self.frame.has_outside and self.beyond <= 0
        return int(self._balanced[2].sum()) + is_open * max(self.frame.n_dropped, 1)

    @cached_property
    def _lowest_point(self) -> Floats:
        eigenvalues, vectors, flat = self._balanced
        kept = vectors[:, ~flat]
        return np.append(1.0, -kept @ (self.core[0, 1:] @ kept / eigenvalues[~flat]))

    @cached_property
    def _delta(self) -> float:
        return float(self._lowest_point @ self.core @ self._lowest_point)

    @cached_property
    def _principal(self) -> tuple[Floats, Floats]:
        eigenvalues, vectors = spectrum(balanced_factor(self.matrix[1:, 1:]))
        axes = math.sqrt(max(1 - self._delta, 0)) / np.maximum(np.sqrt(eigenvalues[::-1]), 1e-300)
        if not self.is_empty:
            axes[: self._n_unbounded] = np.inf
        return axes, vectors[:, ::-1]

    def __repr__(self) -> str:
        state = "empty" if self.is_empty else "bounded" if self.is_bounded else "unbounded"
        space = f"{self.frame.n_features} dimensions" if self.frame.is_affine else "a feature space"
        return f"<Ellipsoid in {space}, {state}>"


def check_semidefinite(matrix: Any, name: str, order: int | None = None) -> Floats:
    """Return `matrix` as an array, if it is symmetric, positive semidefinite and of that order."""
    check_unmasked(matrix, name)
    try:
        if np.iscomplexobj(matrix):
            raise TypeError("it has complex values")
        array = np.asarray(matrix.toarray() if issparse(matrix) else matrix, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of real numbers, not {matrix!r:.80}.") from error
    if order is not None and array.shape != (order, order):
        raise InputError(
            f"{name} has the shape {array.shape}, and X needs ({order}, {order}): one row and "
            "column for the constant 1, and then one for each column of X."
        )
    if not np.all(np.abs(array) < MAX_MAGNITUDE):
        raise InputError(f"{name} contains NaN, infinity or a huge value. Pass a finite matrix.")
    problem = f"{name} must be square, symmetric and positive semidefinite"
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InputError(f"{problem}, but it has the shape {array.shape}.")
    # With a unit diagonal, a large column cannot hide a fault in a small one.
    units = np.sqrt(np.abs(array.diagonal()) + _FLAT * np.abs(array).max() + 1e-300)
    balanced = array / units / units[:, None]
    if np.abs(balanced - balanced.T).max() > _FLAT:
        raise InputError(f"{problem}, but it differs from its transpose. Pass (M + M.T) / 2.")
    if np.linalg.eigvalsh(balanced)[0] < -_FLAT * len(array):
        raise InputError(
            f"{problem}, but it has a negative eigenvalue. Set its negative eigenvalues to 0."
        )
    return (array + array.T) / 2
