"""The leading principal components of a fixed kernel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA

from esmopt._typing import Floats
from esmopt.data.frame import Frame
from esmopt.data.gram import blaming_standardisation
from esmopt.data.kernel_frame import KernelFrame
from esmopt.parts.kernels import Kernel, LinearKernel, PolynomialKernel, RBFKernel

KERNELS = ("learned", "linear", "poly", "rbf")
"""The maps that take their settings from the classifier's own parameters."""

MAX_CLASS_ROWS = 15_000
"""The most rows for each class that a model on kernel components is fitted on."""

_CLIP = 3.0
"""Standardised values are clipped here, so that one wild cell does not dominate a kernel."""

_NOISE = 1e-9
"""A component is left out if its variance is below this fraction of the first one's."""


class MapSettings(NamedTuple):
    """A map's settings. `gamma` applies to rows scaled to an RMS radius of 1.

    `part` is a kernel that the user gave as an object or a function.
    """

    name: str
    gamma: float
    degree: int
    n_components: int | None
    power: float
    part: Kernel | None = None

    def kernel(self, variance: float) -> Kernel:
        """Return the fixed kernel, for rows of this total variance."""
        if self.name == "linear" or not variance:
            return LinearKernel()
        named = RBFKernel() if self.name == "rbf" else PolynomialKernel(degree=self.degree)
        return (self.part or named).scaled_to(variance / self.gamma)


@dataclass(frozen=True, eq=False)
class ComponentMap:
    """The map to kernel principal components. It clips the standardised values first."""

    frame: KernelFrame
    clip: float

    @classmethod
    def fit(
        cls, settings: MapSettings, X: Floats, weights: Floats, rng: np.random.Generator
    ) -> "ComponentMap":
        """Fit the leading kernel principal components, on a sample of the rows if they are many."""
        columns = Frame.standard(X, weights)
        n_components = settings.n_components or int(np.clip(len(X) // 100, 60, 300))
        most = max(4 * n_components, 600)
        sample = X if len(X) <= most else X[rng.choice(len(X), most, replace=False)]
        rows = np.clip(columns.rescale(sample), -_CLIP, _CLIP)
        kernel = settings.kernel(float(rows.var(axis=0).sum()))
        if kernel == LinearKernel():
            axes = _linear_components(rows, n_components)
            return cls.along(columns, axes, rows.mean(axis=0) @ axes, _CLIP)
        shares = np.full(len(rows), 1 / len(rows))
        with blaming_standardisation(kernel, sample, rows):
            frame, features = KernelFrame.exact(columns, kernel, rows, shares)
        variances = features.var(axis=0)
        frame = frame.resized(min(n_components, np.sum(variances >= _NOISE * variances[0])))
        return cls(KernelFrame(columns, kernel, rows, frame.projection, frame.offset), _CLIP)

    @classmethod
    def along(cls, columns: Frame, axes: Floats, offset: Floats, clip: float) -> "ComponentMap":
        """Return the linear map onto some axes: the linear kernel's values at those axes."""
        return cls(KernelFrame(columns, LinearKernel(), axes.T, np.eye(len(offset)), offset), clip)

    @property
    def is_linear(self) -> bool:
        """Whether the components are combinations of the clipped columns."""
        return self.frame.kernel == LinearKernel()

    def transform(self, X: Floats) -> Floats:
        """Map checked rows."""
        return self.frame.features(np.clip(self.frame.columns.rescale(X), -self.clip, self.clip))


def _linear_components(rows: Floats, n_components: int) -> Floats:
    """Return the leading principal axes as columns, or all the axes if there are few enough."""
    if rows.shape[1] <= n_components or not rows.var(axis=0).any():
        return np.eye(rows.shape[1], min(rows.shape[1], n_components))
    return PCA(min(n_components, len(rows)), svd_solver="full").fit(rows).components_.T
