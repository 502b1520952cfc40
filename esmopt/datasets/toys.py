"""Small two-class problems in the plane."""

import numpy as np
from sklearn.datasets import make_blobs, make_circles, make_moons

from esmopt._support.checks import check_choice, check_count
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Integers

TOYS = ("blobs", "overlap", "moons", "circles", "xor")

_CENTERS = {
    "blobs": [(-2, -1), (2, 1)],
    "overlap": [(-0.7, -0.35), (0.7, 0.35)],
    "xor": [(-2, -2), (-2, 2), (2, 2), (2, -2)],
}


@documented()
def make_toy(
    name: str = "blobs", n_samples: int = 100, random_state: int = 0
) -> tuple[Floats, Integers]:
    """Return a toy problem: points in the plane, and their 0/1 labels.

    Parameters
    ----------
    name : {"blobs", "overlap", "moons", "circles", "xor"}
        Two clouds well apart or overlapping, two crescents, a ring around a disc, or four clouds
        with alternating labels.
    n_samples : int
        The number of points.

    Returns
    -------
    X : array of shape (n_samples, 2)
    y : array of shape (n_samples,)
    """
    check_choice("toy problem", name, TOYS)
    check_count("n_samples", n_samples, 4)
    if name == "moons":
        X, y = make_moons(n_samples, noise=0.15, random_state=random_state)
    elif name == "circles":
        X, y = make_circles(n_samples, noise=0.1, factor=0.4, random_state=random_state)
    else:
        centers = _CENTERS[name]
        X, y = make_blobs(n_samples, centers=centers, cluster_std=0.7, random_state=random_state)
    return X, np.asarray(y % 2, dtype=np.int64)
