"""Array aliases used in annotations, and the plain values that several layers share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Labels = NDArray[Any]
Names = tuple[str, ...] | None


class HingeForm(NamedTuple):
    """The loss max(0, e + margin), or its square: the two that are compiled and have bounds."""

    is_squared: bool = False
    margin: float = 0.0
