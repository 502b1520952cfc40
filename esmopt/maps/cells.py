"""Cutting many rows into overlapping cells, each small enough for an exact kernel model."""

import math

import numpy as np
from sklearn.cluster import KMeans

from esmopt._typing import Floats, Integers
from esmopt.maps.distances import squared_distances

_WHOLE = 2500
"""Up to this many rows make one cell, and no cell has more."""

_USUAL = 1200
_CLUSTERED = 10_000


def make_cells(points: Floats, rng: np.random.Generator) -> tuple[Floats, list[Integers]]:
    """Return the cells' centres and rows. Each row joins its two nearest, so no border is bare."""
    if len(points) <= _WHOLE:
        return np.zeros((1, points.shape[1])), [np.arange(len(points))]
    sample = np.unique(points[rng.permutation(len(points))[:_CLUSTERED]], axis=0)
    n_cells = min(math.ceil(2 * len(points) / _USUAL), len(sample))
    centres = KMeans(n_cells, n_init=1, max_iter=20, random_state=0).fit(sample).cluster_centers_
    nearest = np.argsort(squared_distances(points, centres), axis=1)[:, :2]
    cells = []
    for cell in range(n_cells):
        own, beside = (rng.permutation(np.flatnonzero(rank == cell)) for rank in nearest.T[[0, -1]])
        cells.append(np.unique(np.append(own, beside)[:_WHOLE]))
    kept = [len(cell) > 0 for cell in cells]
    return centres[kept].astype(np.float64), [cell for cell in cells if len(cell)]


def assign(points: Floats, centres: Floats) -> list[tuple[int, Integers]]:
    """Return each cell that is the nearest to some points, with their indices."""
    nearest = squared_distances(points, centres).argmin(axis=1)
    return [(int(cell), np.flatnonzero(nearest == cell)) for cell in np.unique(nearest)]
