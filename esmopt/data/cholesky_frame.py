"""A kernel's coordinates from a Cholesky factor, which needs no eigenvectors.

The centred Gram matrix K, with η added to its diagonal, is LLᵀ. Row i of L holds the coordinates of
training row i. η covers every rounding error, so LLᵀ ⪰ K exactly. With the nuclear norm, a lower
bound for these features therefore holds for the kernel itself.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from scipy.linalg import lapack, solve_triangular

from esmopt._support.deadline import check_clock, check_clock_for
from esmopt._support.rows import glimpse, in_batches
from esmopt._support.symmetric import EPSILON
from esmopt._support.threads import threads_for_blas, with_borrowed_threads
from esmopt._typing import Floats, Names
from esmopt.data.coordinates import Coordinates
from esmopt.data.frame import Frame
from esmopt.data.gram import Fidelity, checked_gram, gram_error, spacing
from esmopt.data.kernel_frame import KernelFrame

if TYPE_CHECKING:
    from esmopt.parts.kernels import Kernel

_CHECKED_ROWS = 100
"""The kernel is tested on this many rows before it is factorised."""

_EXPLAINED_ROWS = 3000
"""If it has no factor, the cause is sought on this many."""

_RAISES = (1.0, 1e2, 1e4, 1e6, 1e8)
"""The multiples of η that are tried. A Gram matrix from single precision needs a larger one."""

_LOST = 10
"""A direction is lost if its pivot is less than this many η."""


@dataclass(frozen=True, eq=False)
class CholeskyFrame(Coordinates):
    """The coordinates `triangle` of the `references`, followed by `n_spare` on which they are 0.

    `means` holds each reference's product with the origin, which is Σ shares · φ(references).
    """

    columns: Frame
    kernel: "Kernel"
    references: Floats
    triangle: Floats
    shares: Floats
    means: Floats
    n_spare: int = 0
    names: Names = None
    fidelity: Fidelity = field(default_factory=Fidelity)

    @classmethod
    @with_borrowed_threads
    def of(cls, columns: Frame, kernel: "Kernel", rows: Floats, shares: Floats) -> "CholeskyFrame":
        """Factorise the Gram matrix of rescaled rows. It holds one such matrix at a time."""
        checked_gram(kernel, glimpse(rows, _CHECKED_ROWS))
        check_clock_for(lapack.dpotrf, len(rows))
        n, gram = len(rows), np.empty((len(rows),) * 2)
        for times in _RAISES:
            for batch in in_batches(np.arange(n), 4 * n):
                check_clock()
                gram[batch[0] : batch[-1] + 1] = kernel.values(rows[batch], rows)
            means, apart = gram @ shares, spacing(gram, rows)
            error = gram_error(gram, shares, kernel.roundings(rows))
            gram -= means - shares @ means
            gram -= means[:, None]
            # A computed factor is exact for a matrix within (n + 2)·ε·trace (Higham, Theorem 10.3).
            eta = (
                times * 1.01 * (error + (n + 2) * EPSILON * np.abs(gram.diagonal()).sum()) + 1e-290
            )
            gram.ravel()[:: n + 1] += eta
            check_clock_for(lapack.dpotrf, n)
            with threads_for_blas(n):
                has_failed = lapack.dpotrf(gram.T, lower=0, overwrite_a=1)[1]
            if not has_failed:
                n_lost = np.count_nonzero(gram.diagonal() ** 2 < _LOST * eta) - int(shares.any())
                fidelity = Fidelity(eta, max(int(n_lost), 0), apart)
                return cls(columns, kernel, rows, gram, shares, means, fidelity=fidelity)
            if times == 1:
                checked_gram(kernel, glimpse(rows, _EXPLAINED_ROWS))
        raise kernel.refused("is not positive semidefinite", "Use an inner product of features")

    def along(self, directions: Floats) -> tuple[KernelFrame, Floats, Floats]:
        """Return a frame whose axes span some directions, in the kernel's own feature space.

        Also return the references' coordinates in it, and the directions' own. The frame stores one
        number for each reference and axis.
        """
        weights = solve_triangular(self.triangle.T, directions, check_finite=False)
        # This takes off what the added η gave each row.
        products = self.triangle @ directions - self.fidelity.error * weights
        squares, turn = np.linalg.eigh(weights.T @ products)
        kept = squares > max(1e-13 * squares[-1], 0.0)
        change = turn[:, kept] / np.sqrt(squares[kept])
        frame = self._with_weights(weights @ change)
        return frame, products @ change, np.sqrt(squares[kept, None]) * turn[:, kept].T

    def coordinates(self, X: Floats) -> Floats:
        """Return the first part of :meth:`embed`, with no inverse of the triangle."""
        values = self.kernel.values(self.columns.rescale(X), self.references)
        values -= self.means
        values -= (values @ self.shares)[:, None]
        inside = solve_triangular(self.triangle.T, values.T, trans=1, check_finite=False).T
        return np.pad(inside, ((0, 0), (1, self.n_spare)), constant_values=(1, 0))

    @cached_property
    def explicit(self) -> KernelFrame:
        """The same coordinates, in a frame that can place new rows."""
        inverse = lapack.dtrtri(self.triangle.T)[0]
        return self._with_weights(inverse).resized(len(inverse) + self.n_spare)

    def _with_weights(self, weights: Floats) -> KernelFrame:
        """Return the frame whose axes are these combinations of the centred references."""
        projection = weights - np.outer(self.shares, weights.sum(axis=0))
        parts = self.columns, self.kernel, self.references, projection, self.means @ projection
        square = float(self.shares @ self.means)
        return KernelFrame(*parts, self.shares, square, self.names, self.fidelity)

    def resized(self, n_coordinates: int) -> "CholeskyFrame":
        """Add spare coordinates, up to this number in all."""
        return replace(self, n_spare=n_coordinates - len(self.triangle))

    @property
    def n_features(self) -> int:
        return self.columns.n_features

    @property
    def n_dropped(self) -> int:
        return 0

    @property
    def has_outside(self) -> bool:
        return True

    @property
    def is_affine(self) -> bool:
        return False

    def affine(self, wanted: str) -> NoReturn:
        self._with_weights(np.zeros((len(self.triangle), 1))).affine(wanted)

    def named(self, names: Names) -> "CholeskyFrame":
        return replace(self, names=names)

    def embed(self, X: Floats) -> tuple[Floats, Floats]:
        return self.explicit.embed(X)

    def outside_products(self, A: Floats, B: Floats) -> Floats:
        return self.explicit.outside_products(A, B)
