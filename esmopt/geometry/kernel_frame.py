"""Coordinates in a kernel's feature space: the kernel trick, which the paper names as future work.

With the Gram matrix K = VΛVᵀ, the training rows have the coordinates VΛ^½. A new point z has the
coordinates k(z, X)VΛ^−½, and the squared distance k(z, z) − ‖those‖² from their span.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import scipy.linalg

from esmopt._support.rows import in_batches
from esmopt._support.symmetric import EPSILON, is_definite
from esmopt._typing import Floats, Names
from esmopt.errors import InputError
from esmopt.geometry.coordinates import Coordinates
from esmopt.geometry.frame import Frame

if TYPE_CHECKING:
    from esmopt.parts.kernels import Kernel

_ROUNDING = 1e-6
"""The relative error by which a Gram matrix may fail to be symmetric or semidefinite. This admits
one that was computed in single precision."""


@dataclass(frozen=True, eq=False)
class KernelFrame(Coordinates):
    """The map x ↦ (1, k(u, references) · projection − offset), where u is x in `columns`.

    The features' origin is Σ shares · φ(references), whose squared length is `origin_square`.
    Without `shares`, the kernel is the approximate one that the references span (Nyström), and no
    point has a part outside.
    """

    columns: Frame
    kernel: "Kernel"
    references: Floats
    projection: Floats
    offset: Floats
    shares: Floats | None = None
    origin_square: float = 0.0
    names: Names = None

    def __post_init__(self) -> None:
        # In the order of a file's arrays, a loaded frame rounds exactly as the saved one did.
        for name in ("references", "projection"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @classmethod
    def exact(
        cls, columns: Frame, kernel: "Kernel", rows: Floats, shares: Floats
    ) -> tuple["KernelFrame", Floats]:
        """Return the frame of rescaled training rows, and their principal coordinates.

        The origin is the features' mean under `shares`, or 0 if those are 0.
        """
        gram = _gram(kernel, rows)
        means = gram @ shares
        square = float(shares @ means)
        variances, vectors = _spectrum(gram - means - means[:, None] + square, gram)
        projection = (vectors - np.outer(shares, vectors.sum(axis=0))) / np.sqrt(variances)
        frame = cls(columns, kernel, rows, projection, means @ projection, shares, square)
        return frame._at_least_one(vectors * np.sqrt(variances))

    @classmethod
    def on_landmarks(
        cls, columns: Frame, kernel: "Kernel", rows: Floats, shares: Floats, landmarks: Floats
    ) -> tuple["KernelFrame", Floats]:
        """Return the same for the kernel k(x, L) · k(L, L)⁺ · k(L, z), on the landmarks L."""
        gram = _gram(kernel, landmarks)
        variances, vectors = _spectrum(gram, gram)
        frame = cls(columns, kernel, landmarks, vectors / np.sqrt(variances), 0 * variances)
        features = frame.features(rows)
        features -= (mean := shares @ features)
        moments = features.T @ features
        axes = _spectrum(moments, moments + len(rows) * np.outer(mean, mean))[1]
        frame = replace(frame, projection=frame.projection @ axes, offset=mean @ axes)
        return frame._at_least_one(features @ axes)

    @property
    def n_features(self) -> int:
        return self.columns.n_features

    @property
    def n_dropped(self) -> int:
        """0: there may be infinitely many, and they only add a constant."""
        return 0

    @property
    def has_outside(self) -> bool:
        return self.shares is not None

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def n_landmarks(self) -> int | None:
        """The number of landmarks, or None if the kernel is exact."""
        return None if self.has_outside else len(self.references)

    def affine(self, wanted: str) -> NoReturn:
        raise InputError(
            f"This ellipsoid lies in the feature space of {self.kernel!r}, so it has no {wanted} "
            "in your columns. Use its methods form, contains and crosses, or its attribute core, "
            "which is S̃ in the coordinates of the feature space."
        )

    def named(self, names: Names) -> "KernelFrame":
        return replace(self, names=names)

    def resized(self, n_coordinates: int) -> "KernelFrame":
        """Keep the leading coordinates, or add some on which every point is 0."""
        added = max(n_coordinates - len(self.offset), 0)
        projection = np.pad(self.projection[:, :n_coordinates], ((0, 0), (0, added)))
        return replace(
            self, projection=projection, offset=np.pad(self.offset[:n_coordinates], (0, added))
        )

    def is_like(self, other: Coordinates) -> bool:
        """Tell whether another frame comes from the same rows and kernel."""
        if not (isinstance(other, KernelFrame) and other.kernel == self.kernel):
            return False
        n = min(len(self.offset), len(other.offset))
        ours, theirs = (
            (f.columns.origin, f.columns.scale, f.references, f.projection[:, :n], f.offset[:n])
            for f in (self, other)
        )
        return all(map(np.array_equal, ours, theirs))

    def features(self, rescaled: Floats) -> Floats:
        """Return the coordinates of rows that are given in `columns`."""
        return self._placed(rescaled)[0]

    def embed(self, X: Floats) -> tuple[Floats, Floats]:
        rows = self.columns.rescale(X)
        placed, distances = self._placed(rows), np.zeros(len(X))
        if self.has_outside:
            distances = np.maximum(self._outside(rows, rows, placed, placed), 0)
        return np.insert(placed[0], 0, 1.0, axis=1), distances

    def outside_products(self, A: Floats, B: Floats) -> Floats:
        first, second = self.columns.rescale(A), self.columns.rescale(B)
        return self._outside(first, second, self._placed(first), self._placed(second))

    def _outside(
        self, A: Floats, B: Floats, of_a: tuple[Floats, Floats], of_b: tuple[Floats, Floats]
    ) -> Floats:
        centred = self.kernel.matched(A, B) - of_a[1] - of_b[1] + self.origin_square
        return centred - np.einsum("ij,ij->i", of_a[0], of_b[0])

    def _placed(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the coordinates, and each feature vector's product with the origin."""
        coordinates, products = np.empty((len(rows), len(self.offset))), np.zeros(len(rows))
        for batch in in_batches(np.arange(len(rows)), len(self.references)) if len(rows) else ():
            values = self.kernel.values(rows[batch], self.references)
            coordinates[batch] = values @ self.projection - self.offset
            products[batch] = 0.0 if self.shares is None else values @ self.shares
        return coordinates, products

    def _at_least_one(self, coordinates: Floats) -> tuple["KernelFrame", Floats]:
        """If all rows coincide and so have no coordinate, give them one, which is 0."""
        if coordinates.shape[1]:
            return self, coordinates
        return self.resized(1), np.zeros((len(coordinates), 1))


def _gram(kernel: "Kernel", rows: Floats) -> Floats:
    """Return k(rows, rows). Raise if it is not symmetric or not positive semidefinite."""
    gram = kernel.values(rows, rows.copy())
    if (skew := np.abs(gram - gram.T).max()) > _ROUNDING * np.abs(gram).max():
        fault = f"is not symmetric: k(x, z) and k(z, x) differ by up to {skew:.3g}"
        raise kernel.refused(fault, "Use (k(x, z) + k(z, x)) / 2")
    gram = (gram + gram.T) / 2
    if not is_definite(gram + (_ROUNDING * np.linalg.norm(gram) + 1e-300) * np.eye(len(gram))):
        low, high = scipy.linalg.eigvalsh(gram)[[0, -1]]
        fault = f"is not positive semidefinite: its eigenvalues run from {low:.3g} to {high:.3g}"
        raise kernel.refused(fault, "Use an inner product of features, and not a distance")
    return gram


def _spectrum(matrix: Floats, source: Floats) -> tuple[Floats, Floats]:
    """Return the eigenpairs, largest first, whose eigenvalues exceed the rounding in `source`."""
    values, vectors = np.linalg.eigh(matrix)
    noise = max(len(matrix) * EPSILON * float(np.linalg.norm(source)), -2 * values[0])
    kept = np.flatnonzero(values > noise)[::-1]
    return values[kept], vectors[:, kept]
