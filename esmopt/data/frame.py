"""Affine coordinates: the user's columns, standardised and perhaps rotated into their span."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from esmopt._support.rows import glimpse
from esmopt._support.sparse_rows import SparseRows, column_moments
from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats, Names
from esmopt.data.coordinates import Coordinates

FAR = 1e4
"""A value this many times the others is far: q squares it, which loses half of the digits."""

_GLIMPSE = 1000
"""The number of rows from which a median is estimated."""

_TALL = 10
"""With more than this many rows for each column, the rows are assumed to span all columns."""


@dataclass(frozen=True, eq=False)
class Frame(Coordinates):
    """The map x ↦ (1, ((x − origin) / scale) · basis).

    `basis` has orthonormal columns that span the training rows; None stands for the identity.
    `names` are those of the training columns, if they had any.
    """

    origin: Floats
    scale: Floats
    basis: Floats | None = None
    names: Names = None

    @classmethod
    def identity(cls, n_features: int) -> "Frame":
        """The user's own coordinates."""
        return cls(np.zeros(n_features), np.ones(n_features))

    @classmethod
    def standard(cls, X: Floats, weights: Floats) -> "Frame":
        """Coordinates with zero mean and unit variance. Constant columns keep their unit."""
        mean, variances = column_moments(X, weights / weights.sum())
        spread = np.sqrt(variances)
        return cls(mean, np.where(spread <= 4 * EPSILON * np.abs(mean), 1.0, spread))

    def spanning(self, X: Floats, spare: int = 0) -> "Frame":
        """Restrict the frame to the span of `X`, plus `spare` directions outside that span."""
        if len(X) > _TALL * X.shape[1]:
            return self
        directions = _row_space(self.rescale(X))
        if len(directions) + spare >= X.shape[1]:
            return self
        # Householder's QR is accurate for each column of X if the large columns come first.
        order = np.argsort(-np.abs(directions).max(axis=0), kind="stable")
        padded = np.pad(directions[:, order].T, ((0, 0), (0, spare)))
        basis = scipy.linalg.qr(padded, mode="economic", pivoting=True)[0]
        return replace(self, basis=np.ascontiguousarray(basis[np.argsort(order)]))

    def named(self, names: Names) -> "Frame":
        return replace(self, names=names)

    def affine(self, wanted: str) -> "Frame":
        return self

    @property
    def is_affine(self) -> bool:
        return True

    @property
    def has_outside(self) -> bool:
        return self.basis is not None

    @property
    def n_features(self) -> int:
        """The number of the user's columns."""
        return len(self.origin)

    @property
    def n_dropped(self) -> int:
        """The number of directions outside the span."""
        return 0 if self.basis is None else self.n_features - self.basis.shape[1]

    def rescale(self, X: Floats) -> Floats:
        """Return (x − origin) / scale for each row."""
        if isinstance(X, SparseRows):
            return X.rescaled(self.origin, self.scale)
        rescaled = X - self.origin
        rescaled /= self.scale
        return rescaled

    def embed(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the rows' homogeneous coordinates, and their squared distances to the span."""
        coordinates, distances = self.rescale(X), np.zeros(len(X))
        if self.basis is not None:
            distances = np.sum(self.outside(coordinates) ** 2, axis=1)
            coordinates = coordinates @ self.basis
        points = np.ones((len(X), coordinates.shape[1] + 1))
        points[:, 1:] = coordinates
        return points, distances

    def outside_products(self, A: Floats, B: Floats) -> Floats:
        return np.einsum("ij,ij->i", self.outside(self.rescale(A)), self.outside(self.rescale(B)))

    def outside(self, rescaled: Floats) -> Floats:
        """Return the part of each rescaled row that lies outside the span."""
        assert self.basis is not None
        # The second pass removes the first one's rounding error, which a huge column makes large.
        for _ in range(2):
            rescaled = rescaled - rescaled @ self.basis @ self.basis.T
        return rescaled

    def steps(self) -> Floats:
        """Return, as rows, the user's-coordinate step along each axis of the frame."""
        return np.diag(self.scale) if self.basis is None else self.basis.T * self.scale


def typical_place(rows: Floats) -> tuple[Floats, Floats]:
    """Return each column's median, and its typical distance from that: 0 if it is constant."""
    sample = glimpse(rows, _GLIMPSE)
    middles = np.median(sample, axis=0)
    return middles, _typical_sizes(sample - middles, 0.0)


def remoteness(rows: Floats) -> Floats:
    """Return how far out each value is in its column, as a multiple of the typical distance."""
    middles, spreads = typical_place(rows)
    return np.abs(rows - middles) / np.where(spreads > 0, spreads, np.inf)


def _row_space(rows: Floats) -> Floats:
    """Return a basis of the span of `rows`, as rows. Its size does not depend on the units.

    Scaling a row, or subtracting one row from another, keeps the span. So each column is divided by
    its typical size and each row by its own size, and no large column or far row hides the others.
    """
    sizes = _typical_sizes(rows, 1.0)
    # Rows that share a large offset differ from a middling one by exactly what is left.
    middling = rows[np.argsort(np.abs(rows / sizes).max(axis=1))[len(rows) // 2]]
    offsets = rows - middling
    # A constant column shows in the middling row alone, so it must be as large as any there.
    reach = np.abs(middling / _typical_sizes(offsets, sizes)).max()
    units = np.minimum(_typical_sizes(offsets, sizes / max(reach, 1.0)), sizes)
    scaled = np.vstack([offsets, middling]) / units
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1.0)
    _, singular, directions = scipy.linalg.svd(scaled, full_matrices=False)
    rank = max(int(np.sum(singular > singular[0] * max(rows.shape) * EPSILON)), 1)
    # In a column of zeros, the decomposition leaves rounding errors that have no unit.
    return directions[:rank] * units * (rows.any(axis=0) | ~rows.any())


def _typical_sizes(rows: Floats, fallback: Floats | float) -> Floats:
    """Return the median size of each column's nonzero values, or `fallback` if it has none."""
    sizes, n_zeros = np.sort(np.abs(rows), axis=0), np.sum(rows == 0, axis=0)
    middle = np.minimum((len(rows) + n_zeros) // 2, len(rows) - 1)
    medians = sizes[middle, np.arange(rows.shape[1])]
    return np.where(medians > 0, medians, fallback)
