"""Arrays with a proven error bound on every entry: interval arithmetic by midpoint and radius.

One operation is off by at most ε/2 of its result, and a sum of n products, in any order, by at most
n·ε/2 of the sum of their sizes (Higham, "Accuracy and Stability of Numerical Algorithms", §3.1).
Each rule below allows twice that, which also covers the rounding of the radius itself.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from esmopt._support.deadline import check_clock
from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats, Mask

_UNDERFLOW = 1e-290
"""An upper bound on what any sum of products can lose by underflow."""


@dataclass(eq=False, slots=True)
class Enclosure:
    """An unknown array that lies within `radius` of `mid`, entry by entry.

    A plain array or number in an operation counts as exact. Leading axes hold a batch.
    """

    mid: Floats
    radius: Floats

    __array_ufunc__ = None  # so that `array @ enclosure` comes here

    @classmethod
    def of(cls, value: Any, roundings: float = 0.0) -> "Enclosure":
        """Enclose a value that was computed with at most `roundings` rounding errors."""
        if isinstance(value, Enclosure):
            return value
        mid = np.asarray(value, dtype=np.float64)
        return cls(mid, roundings * EPSILON * np.abs(mid) if roundings else np.zeros(mid.shape))

    @property
    def lower(self) -> Floats:
        """A lower bound on the exact value; −∞ after an overflow."""
        return np.fmax(self.mid - self._reach, -np.inf)

    @property
    def upper(self) -> Floats:
        """An upper bound on the exact value; +∞ after an overflow."""
        return np.fmin(self.mid + self._reach, np.inf)

    @property
    def size(self) -> Floats:
        """An upper bound on the exact absolute value."""
        return np.abs(self.mid) + self._reach

    @property
    def mT(self) -> "Enclosure":
        """The transpose of each matrix."""
        return Enclosure(self.mid.mT, self.radius.mT)

    def __getitem__(self, index: Any) -> "Enclosure":
        return Enclosure(self.mid[index], self.radius[index])

    def reshape(self, *shape: int) -> "Enclosure":
        """Return the same entries in another shape."""
        return Enclosure(self.mid.reshape(shape), self.radius.reshape(shape))

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.mid, self.radius)

    def __add__(self, other: Any) -> "Enclosure":
        other = Enclosure.of(other)
        mid = self.mid + other.mid
        return Enclosure(mid, _widened(self.radius + other.radius + EPSILON * np.abs(mid), 1))

    def __sub__(self, other: Any) -> "Enclosure":
        return self + -Enclosure.of(other)

    def __rsub__(self, other: Any) -> "Enclosure":
        return -self + other

    def __mul__(self, other: Any) -> "Enclosure":
        return _product(np.multiply, self, other, 1)

    def __truediv__(self, divisor: Any) -> "Enclosure":
        return self * Enclosure.of(1 / divisor, 1)

    def __matmul__(self, other: Any) -> "Enclosure":
        check_clock()
        return _product(np.matmul, self, other, self.mid.shape[-1])

    def __rmatmul__(self, other: Any) -> "Enclosure":
        check_clock()
        exact = np.asarray(other, dtype=np.float64)
        n_terms = exact.shape[-1]
        radius = np.abs(exact) @ (n_terms * EPSILON * np.abs(self.mid) + self.radius)
        return _rounded_up(exact @ self.mid, radius, n_terms)

    __radd__, __rmul__ = __add__, __mul__

    def below_product(self, other: "Enclosure") -> Floats:
        """Return ``(self @ other).lower`` or less, by one matrix product in place of three.

        The terms of the error join those of the sum. That triples the terms, and so the rounding.
        """
        check_clock()
        n_terms, size = 3 * self.mid.shape[-1] + 4, np.abs(self.mid)
        errors = _widened(n_terms * EPSILON * size + self.radius, 2 * n_terms)
        sizes = _widened(size + self.radius, 2 * n_terms)
        left = np.concatenate([self.mid, -errors, -sizes], axis=-1)
        right = np.concatenate([other.mid, np.abs(other.mid), other.radius], axis=-2)
        below = left @ right
        below -= _UNDERFLOW
        return np.fmax(below, -np.inf, out=below)

    def sum(self, axis: int = -1) -> "Enclosure":
        """Return the sums along an axis."""
        count = self.mid.shape[axis]
        radius = (self.radius + count * EPSILON * np.abs(self.mid)).sum(axis)
        return Enclosure(self.mid.sum(axis), _widened(radius, count))

    def dot(self, other: Any) -> "Enclosure":
        """Return the inner product ⟨A, B⟩ of two matrices."""
        return (self * other).sum().sum()

    def seen_from(self, frame: Any) -> "Enclosure":
        """Return frameᵀ · A · frame."""
        return frame.mT @ self @ frame

    def discs(self) -> tuple[Floats, Floats]:
        """Return the centre and the radius of each of Gershgorin's discs."""
        identity = np.eye(self.mid.shape[-1])
        off_centre = Enclosure(self.mid * (1 - identity), self.radius).size
        return np.diagonal(self.mid, axis1=-2, axis2=-1), Enclosure.of(off_centre).sum().upper

    def is_dominant(self) -> Mask:
        """Tell whether all discs lie right of 0. A symmetric matrix is then positive definite."""
        centres, radii = self.discs()
        return np.all(centres > radii, axis=-1)

    @property
    def _reach(self) -> Floats:
        return _widened(self.radius + EPSILON * np.abs(self.mid), 1)


def _widened(radius: Floats, n_terms: int) -> Floats:
    return radius * (1 + (n_terms + 4) * EPSILON)


def _product(multiply: Any, left: Enclosure, right: Any, n_terms: int) -> Enclosure:
    """Enclose a product. `right` is an enclosure, or an array that is exact."""
    size, is_exact = np.abs(left.mid), not isinstance(right, Enclosure)
    factor = np.asarray(right, dtype=np.float64) if is_exact else right.mid
    radius = multiply(n_terms * EPSILON * size + left.radius, np.abs(factor))
    if not is_exact and right.radius.any():
        radius = radius + multiply(size + left.radius, right.radius)
    return _rounded_up(multiply(left.mid, factor), radius, n_terms)


def _rounded_up(product: Floats, radius: Floats, n_terms: int) -> Enclosure:
    """Add a product's underflow, and the rounding of its radius, to that radius in place."""
    radius *= 1 + (n_terms + 4) * EPSILON
    radius += _UNDERFLOW
    return Enclosure(product, radius)


def stretch(vectors: Floats) -> Floats:
    """Return η such that the eigenvalues of VᵀV lie within η of 1, for nearly orthonormal V.

    Each eigenvalue of VᵀAV is then that of A times a factor within η of 1 (Ostrowski's theorem).
    """
    error = Enclosure.of(vectors).mT @ vectors - np.eye(vectors.shape[-1])
    return Enclosure.of(error.size).sum().upper.max(axis=-1)


def eigenvalues(matrix: Enclosure, vectors: Floats | None = None) -> Enclosure:
    """Enclose the eigenvalues of a symmetric matrix, given approximate eigenvectors V.

    VᵀAV is a diagonal D plus an error E. Its eigenvalues lie within ‖E‖ of D's (Weyl). If D is
    positive, their relative error is also at most ‖D^−½ E D^−½‖, which is far tighter for the small
    ones.
    """
    vectors = np.linalg.eigh(np.nan_to_num(matrix.mid))[1] if vectors is None else vectors
    turned = matrix.seen_from(vectors)
    centres, radii = turned.discs()
    radius = np.broadcast_to(radii.max(axis=-1, keepdims=True), centres.shape)
    if (centres > 0).all():
        units = Enclosure.of(centres**-0.5, 2)
        error = (turned - centres[..., None] * np.eye(centres.shape[-1])) * units[..., None]
        share = Enclosure.of((error * units[..., None, :]).size).sum().upper
        radius = np.minimum(radius, _widened(share.max(axis=-1, keepdims=True) * centres, 1))
    distortion = stretch(vectors)[..., None]
    factor = Enclosure(
        np.ones(distortion.shape), np.where(distortion < 0.5, 2 * distortion, np.inf)
    )
    return Enclosure(centres, radius) * factor
