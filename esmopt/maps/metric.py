"""The learned map's two kernels."""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats
from esmopt.maps.distances import manhattan_distances, squared_distances

_FARTHEST = 20.0
"""Smaller kernel values than e⁻²⁰ would be subnormal in products, and make them very slow."""


@dataclass(frozen=True, eq=False)
class Metric:
    """exp(−Σ stretch·|x − z|) and exp(−‖(x − z) · rotation‖²).

    The first weighs each column alone, and bends sharply, as a tree does. The second is smooth,
    and follows combinations of columns.
    """

    stretch: Floats
    rotation: Floats

    def kernels(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """Return both kernels between all rows of two tables, in the tables' precision."""
        stretch, rotation = self.stretch.astype(left.dtype), self.rotation.astype(left.dtype)
        return (
            _decayed(manhattan_distances(left * stretch, right * stretch)),
            _decayed(squared_distances(left @ rotation, right @ rotation)),
        )


def _decayed(distances: Floats) -> Floats:
    np.minimum(distances, _FARTHEST, out=distances)
    return np.exp(np.negative(distances, out=distances), out=distances)
