"""Cutting many rows into overlapping patches, each small enough for an exact kernel model."""

import math
from collections.abc import Iterator

import numpy as np
from sklearn.cluster import KMeans

from esmopt._typing import Floats, Integers
from esmopt.parts.learned.distances import squared_distances

_WHOLE = 2500
"""Data of up to this many rows are one patch, and no patch has more."""

_USUAL = 1200
"""The rows of an average patch. Larger ones cost more, and were no more accurate."""

_CLUSTERED = 10_000
"""The number of rows on which k-means places the centres."""

BLEND = 3
"""A row's scores are averaged over this many nearest patches, which evens out their errors."""

_BATCH_ROWS = 1024
"""The rows whose kernels are held at once: 20 MB each."""


def make_patches(points: Floats, rng: np.random.Generator) -> tuple[Floats, list[Integers]]:
    """Return the patches' centres and rows. A row joins its two nearest, to cover the borders."""
    if len(points) <= _WHOLE:
        return np.zeros((1, points.shape[1])), [np.arange(len(points))]
    sample = np.unique(points[rng.permutation(len(points))[:_CLUSTERED]], axis=0)
    n_patches = min(math.ceil(2 * len(points) / _USUAL), len(sample))
    centres = KMeans(n_patches, n_init=1, max_iter=20, random_state=0).fit(sample).cluster_centers_
    nearest = np.argsort(squared_distances(points, centres), axis=1)[:, :2]
    patches = []
    for patch in range(n_patches):
        own, beside = (
            rng.permutation(np.flatnonzero(rank == patch)) for rank in nearest.T[[0, -1]]
        )
        patches.append(np.unique(np.append(own, beside)[:_WHOLE]))
    kept = [len(patch) > 0 for patch in patches]
    return centres[kept].astype(np.float64), [patch for patch in patches if len(patch)]


def assign(points: Floats, centres: Floats, blend: int) -> Iterator[tuple[int, Integers, Floats]]:
    """Yield a patch, a batch of the points that it scores, and its weight for each, as a column.

    A point's `blend` nearest patches are weighted by the inverse fourth power of their distance.
    """
    squares = squared_distances(points, centres)
    nearest = np.argsort(squares, axis=1, kind="stable")[:, :blend]
    squares = np.take_along_axis(squares, nearest, axis=1) + 1e-12
    shares = (squares[:, :1] / squares) ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    for patch in np.unique(nearest):
        rows, ranks = np.nonzero(nearest == patch)
        for batch in np.array_split(np.arange(len(rows)), len(rows) // _BATCH_ROWS + 1):
            yield int(patch), rows[batch], shares[rows[batch], ranks[batch], None]
