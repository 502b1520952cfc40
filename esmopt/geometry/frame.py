"""The coordinates that a model is stated in, and the way there from the user's."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from esmopt._typing import Floats

_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Frame:
    """The map x ↦ (1, ((x − origin) / scale) · basis).

    `basis` has orthonormal columns that span the training rows; None stands for the identity.
    """

    origin: Floats
    scale: Floats
    basis: Floats | None = None

    @classmethod
    def identity(cls, n_features: int) -> "Frame":
        """The user's own coordinates."""
        return cls(np.zeros(n_features), np.ones(n_features))

    @classmethod
    def standard(cls, X: Floats, weights: Floats) -> "Frame":
        """Coordinates with zero mean and unit variance. Constant columns keep their unit."""
        share = weights / weights.sum()
        # Measured from the first row, a constant column is exactly zero.
        offsets = X - X[0]
        mean = share @ offsets
        offsets -= mean
        spread = np.sqrt(share @ np.square(offsets, out=offsets))
        constant = spread <= 4 * _EPSILON * np.abs(X[0])
        return cls(X[0] + mean, np.where(constant, 1.0, spread))

    def spanning(self, X: Floats) -> "Frame":
        """Restrict the frame to the span of `X`, where it is likely to be a proper subspace."""
        if len(X) > 10 * X.shape[1]:
            return self
        _, singular, directions = scipy.linalg.svd(self.rescale(X), full_matrices=False)
        rank = max(int(np.sum(singular > singular[0] * max(X.shape) * _EPSILON)), 1)
        return self if rank == X.shape[1] else replace(self, basis=directions[:rank].T.copy())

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
        rescaled = X - self.origin
        rescaled /= self.scale
        return rescaled

    def embed(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the rows' homogeneous coordinates, and their squared distances to the span."""
        coordinates, distances = self.rescale(X), np.zeros(len(X))
        if self.basis is not None:
            within = coordinates @ self.basis
            distances = np.sum((coordinates - within @ self.basis.T) ** 2, axis=1)
            coordinates = within
        points = np.ones((len(X), coordinates.shape[1] + 1))
        points[:, 1:] = coordinates
        return points, distances

    def steps(self) -> Floats:
        """Return, as rows, the user's-coordinate step along each axis of the frame."""
        return np.diag(self.scale) if self.basis is None else self.basis.T * self.scale
