"""The learned map's two kernels."""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats
from esmopt.parts.learned.distances import manhattan_distances, squared_distances

_FARTHEST = 20.0
"""Smaller kernel values than e⁻²⁰ would be subnormal in products, and make them very slow."""

_BLOCK = 128
"""The rows whose kernels stay in the processor's cache together."""


@dataclass(frozen=True, eq=False)
class Metric:
    """The two kernels exp(−Σ stretch·|x − z|) and exp(−‖(x − z) · rotation‖²).

    The first, a Laplacian kernel, is called *sharp*. It weighs each column on its own, as a tree
    does. The second, a Gaussian kernel, is called *smooth*. It follows combinations of columns.
    """

    stretch: Floats
    rotation: Floats

    def kernels(
        self, left: Floats, right: Floats, farthest: float = _FARTHEST
    ) -> tuple[Floats, Floats]:
        """Return both kernels between all rows of two tables, in the tables' precision."""
        return _kernels(*self._embed(left), *self._embed(right), farthest)

    def gram(self, X: Floats, mix: Floats) -> Floats:
        """Return a mix of the kernels among some rows. Only its lower triangle is filled."""
        (stretched, rotated), gram = self._embed(X), np.zeros((len(X), len(X)), X.dtype)
        for start in range(0, len(X), _BLOCK):
            own, earlier = slice(start, start + _BLOCK), slice(start + _BLOCK)
            both = _kernels(stretched[own], rotated[own], stretched[earlier], rotated[earlier])
            gram[own, earlier] = mix[0] * both[0] + mix[1] * both[1]
        return gram

    def _embed(self, X: Floats) -> tuple[Floats, Floats]:
        return X * self.stretch.astype(X.dtype), X @ self.rotation.astype(X.dtype)


def _kernels(
    a: Floats, u: Floats, b: Floats, v: Floats, farthest: float = _FARTHEST
) -> tuple[Floats, Floats]:
    """Return exp(−‖a − b‖₁) and exp(−‖u − v‖²), with each distance clipped at `farthest`."""
    sharp, smooth = manhattan_distances(a, b), squared_distances(u, v)
    for distances in (sharp, smooth):
        distances.clip(0, farthest, out=distances)
        np.exp(np.negative(distances, out=distances), out=distances)
    return sharp, smooth
