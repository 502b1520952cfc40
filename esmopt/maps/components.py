"""The leading principal components of a fixed kernel, reduced to plain arrays."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA, KernelPCA
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from esmopt._typing import Floats
from esmopt.geometry.frame import Frame

MAX_CLASS_ROWS = 15_000
"""The most rows for each class that a model on kernel components is fitted on."""

_CLIP = 3.0
"""Standardised values are clipped here, so that one wild cell does not dominate a kernel."""

_BATCH_ROWS = 4096


class Kernel(NamedTuple):
    """A kernel's settings. `gamma` applies to rows scaled to an RMS radius of 1."""

    name: str
    gamma: float
    degree: int
    n_components: int | None
    power: float


@dataclass(frozen=True, eq=False)
class ComponentMap:
    """x ↦ k(clip((x − origin) / scale), landmarks) · projection − offset.

    The linear kernel has no landmarks, and projects the standardised row itself.
    """

    kernel: str
    gamma: float
    degree: int
    clip: float
    origin: Floats
    scale: Floats
    landmarks: Floats
    projection: Floats
    offset: Floats

    @classmethod
    def fit(
        cls, kernel: Kernel, X: Floats, weights: Floats, rng: np.random.Generator
    ) -> "ComponentMap":
        """Fit the leading kernel principal components, on a sample of the rows if they are many."""
        frame = Frame.standard(X, weights)
        n_components = kernel.n_components or int(np.clip(len(X) // 100, 60, 300))
        most = max(4 * n_components, 600)
        sample = X if len(X) <= most else X[rng.choice(len(X), most, replace=False)]
        rows = np.clip(frame.rescale(sample), -_CLIP, _CLIP)
        spread = float(rows.var(axis=0).sum())
        name = kernel.name if spread else "linear"
        unprojected = cls(
            kernel=name,
            gamma=kernel.gamma / (spread or 1.0),
            degree=kernel.degree,
            clip=_CLIP,
            origin=frame.origin,
            scale=frame.scale,
            landmarks=rows[:0] if name == "linear" else rows,
            projection=np.empty(0),
            offset=np.empty(0),
        )
        expanded = unprojected._expand(sample)
        components = _linear_components if name == "linear" else _kernel_components
        projection = np.ascontiguousarray(components(expanded, n_components))
        offset = expanded.mean(axis=0) @ projection
        return replace(unprojected, projection=projection, offset=offset)

    def transform(self, X: Floats) -> Floats:
        """Map checked rows."""
        batches = np.array_split(X, len(X) // _BATCH_ROWS + 1)
        return np.vstack([self._expand(batch) @ self.projection - self.offset for batch in batches])

    def _expand(self, X: Floats) -> Floats:
        rows = np.clip(Frame(self.origin, self.scale).rescale(X), -self.clip, self.clip)
        if self.kernel == "rbf":
            return rbf_kernel(rows, self.landmarks, self.gamma)
        if self.kernel == "poly":
            return polynomial_kernel(rows, self.landmarks, self.degree, self.gamma)
        return rows


def _linear_components(rows: Floats, n_components: int) -> Floats:
    """Return the leading principal axes as columns, or all the axes if there are few enough."""
    if rows.shape[1] <= n_components or not rows.var(axis=0).any():
        return np.eye(rows.shape[1], min(rows.shape[1], n_components))
    return PCA(min(n_components, len(rows)), svd_solver="full").fit(rows).components_.T


def _kernel_components(gram: Floats, n_components: int) -> Floats:
    """Return the matrix that takes kernel values to principal components."""
    analysis = KernelPCA(min(n_components, len(gram)), kernel="precomputed", eigen_solver="dense")
    eigenvalues = analysis.fit(gram).eigenvalues_
    kept = eigenvalues > 1e-9 * eigenvalues[0]
    vectors = analysis.eigenvectors_[:, kept]
    # Vectors that sum to zero make the centring of the kernel a constant offset.
    return (vectors - vectors.mean(axis=0)) / np.sqrt(eigenvalues[kept])
