"""Coordinates in a kernel's feature space: the kernel trick, which the paper names as future work.

With the Gram matrix K = VΛVᵀ, the training rows have the coordinates VΛ^½. A new point z has the
coordinates k(z, X)VΛ^−½, and the squared distance k(z, z) − ‖those‖² from their span.
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from esmopt._support.deadline import check_clock, check_clock_for
from esmopt._support.rows import in_batches
from esmopt._support.sparse_rows import are_equal
from esmopt._typing import Floats, Names
from esmopt.data.coordinates import Coordinates
from esmopt.data.frame import Frame
from esmopt.data.gram import Fidelity, checked_gram, factor_error, gram_error, spacing, spectrum
from esmopt.errors import InputError

if TYPE_CHECKING:
    from esmopt.parts.kernels import Kernel


@dataclass(frozen=True, eq=False)
class KernelFrame(Coordinates):
    """The map x ↦ (1, k(u, references) · projection − offset), where u is x in `columns`.

    The features' origin is Σ shares · φ(references), whose squared length is `origin_square`.
    Without `shares`, the kernel is the approximate one that the references span (Nyström), and no
    point has a part outside. `fidelity` describes the training rows, and is not stored in a file.
    """

    columns: Frame
    kernel: "Kernel"
    references: Floats
    projection: Floats
    offset: Floats
    shares: Floats | None = None
    origin_square: float = 0.0
    names: Names = None
    fidelity: Fidelity = field(default_factory=Fidelity)

    def __post_init__(self) -> None:
        # In the order of a file's arrays, a loaded frame rounds exactly as the saved one did.
        for name in ("references", "projection"):
            if isinstance(value := getattr(self, name), np.ndarray):
                object.__setattr__(self, name, np.ascontiguousarray(value))

    @classmethod
    def exact(
        cls, columns: Frame, kernel: "Kernel", rows: Floats, shares: Floats
    ) -> tuple["KernelFrame", Floats]:
        """Return the frame of rescaled training rows, and their principal coordinates.

        The origin is the features' mean under `shares`, or 0 if those are 0.
        """
        check_clock_for(np.linalg.eigh, len(rows))
        gram = checked_gram(kernel, rows)
        means = gram @ shares
        square = float(shares @ means)
        centred = gram - means - means[:, None] + square
        variances, vectors, _ = spectrum(centred, gram)
        features = vectors * np.sqrt(variances)
        projection = (vectors - np.outer(shares, vectors.sum(axis=0))) / np.sqrt(variances)
        error = factor_error(centred, features) + gram_error(gram, shares, kernel.roundings(rows))
        n_dropped = len(rows) - int(shares.any()) - len(variances)
        frame = cls(columns, kernel, rows, projection, means @ projection, shares, square)
        fidelity = Fidelity(error, max(n_dropped, 0), spacing(gram, rows))
        return replace(frame, fidelity=fidelity)._at_least_one(features)

    @classmethod
    def on_landmarks(
        cls, columns: Frame, kernel: "Kernel", rows: Floats, shares: Floats, landmarks: Floats
    ) -> tuple["KernelFrame", Floats]:
        """Return the same for the kernel k(x, L) · k(L, L)⁺ · k(L, z), on the landmarks L."""
        gram = checked_gram(kernel, landmarks)
        variances, vectors, noise = spectrum(gram, gram)
        frame = cls(columns, kernel, landmarks, vectors / np.sqrt(variances), 0 * variances)
        features = frame.features(rows)
        features -= (mean := shares @ features)
        moments = features.T @ features
        _, axes, of_axes = spectrum(moments, moments + len(rows) * np.outer(mean, mean))
        # A direction that the landmarks lose has about rows / landmarks times their variance.
        error = noise * len(rows) / len(landmarks) + 2 * of_axes
        fidelity = Fidelity(error, len(landmarks) - axes.shape[1], spacing(gram, landmarks))
        projection = frame.projection @ axes
        frame = replace(frame, projection=projection, offset=mean @ axes, fidelity=fidelity)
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
        """Tell whether another frame has the same axes, but for any on which every row is 0."""
        if not (isinstance(other, KernelFrame) and have_same_rows(self, other)):
            return False
        n = min(len(self.offset), len(other.offset))
        ours, theirs = ((f.projection[:, :n], f.offset[:n]) for f in (self, other))
        return all(map(np.array_equal, ours, theirs))

    def along(self, directions: Floats) -> tuple["KernelFrame", Floats]:
        """Return the frame of only some directions' span, and its orthonormal axes in this one."""
        axes = np.linalg.qr(directions)[0]
        projection, offset = self.projection @ axes, self.offset @ axes
        return replace(self, projection=projection, offset=offset, shares=None), axes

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
            check_clock()
            values = self.kernel.values(rows[batch], self.references)
            coordinates[batch] = values @ self.projection - self.offset
            products[batch] = 0.0 if self.shares is None else values @ self.shares
        return coordinates, products

    def _at_least_one(self, coordinates: Floats) -> tuple["KernelFrame", Floats]:
        """If all rows coincide and so have no coordinate, give them one, which is 0."""
        if coordinates.shape[1]:
            return self, coordinates
        return self.resized(1), np.zeros((len(coordinates), 1))


def have_same_rows(first: Any, second: Any) -> bool:
    """Tell whether two frames of kernels have the same kernel and references."""
    ours, theirs = ((f.columns.origin, f.columns.scale, f.references) for f in (first, second))
    return all(map(are_equal, ours, theirs)) and first.kernel._equals(second.kernel)
