"""Transforming the training rows for the learned kernel, and drawing batches of them."""

import numpy as np

from esmopt._typing import Floats
from esmopt.parts.learned.distances import squared_distances
from esmopt.parts.learned.levels import Tally
from esmopt.parts.learned.ranks import Ranks
from esmopt.parts.learned.ridge import Targets
from esmopt.parts.learned.softening import Softening

_SINGLE_FROM = 200
"""From this many rows, kernels are held in single precision, which is twice as fast."""

_BATCH = 400
"""The most rows in a batch."""

_WIDE = 300
"""With more columns than this, a batch has fewer rows, so that a step costs the same."""

_AROUND = 30
"""A batch is made of clusters of this many neighbours."""

_CANDIDATES = 6000
"""The neighbours are sought among this many rows."""

_PER_ROOT = 10
"""A batch has at most this many times √n of n rows, which keeps a small table quick to fit."""


class Preparation:
    """Training rows after target encoding, softening, and mixing with their ranks."""

    def __init__(self, targets: Targets, sizes: dict[int, int], rng: np.random.Generator) -> None:
        self.targets, self.tally = targets, Tally(targets, sizes)
        self.softening = Softening.fit(scored := self.tally.cross_scored(), targets.weights)
        self.softened = self.softening.transform(scored)
        self.ranks, (n, d) = Ranks.fit(self.softened), scored.shape
        precision = np.float32 if n >= _SINGLE_FROM else np.float64
        self.X: Floats = self.ranks.transform(self.softened).astype(precision)
        self._n_plain, self._candidates = (
            targets.X.shape[1] - len(sizes),
            rng.permutation(n)[:_CANDIDATES],
        )
        # Some rows must stay outside a batch, to score its levels.
        most = min(_BATCH, _PER_ROOT * n**0.5) * min(_WIDE / d, 1) ** 0.5
        self._size = int(min(most, (n + 1) // 2 if sizes else n))

    def batch(self, scales: Floats, rng: np.random.Generator) -> Targets:
        """Draw a batch of random rows with their nearest neighbours, under these column `scales`.

        A row's neighbours are then as near in the batch as in the table, so the same kernel suits
        both. The batch is target-encoded from the other rows, so that its labels do not leak.
        """
        chosen = rng.permutation(self._candidates)
        if self._size < len(chosen):
            points = self.X[chosen, : self._n_plain] * scales[: self._n_plain].astype(self.X.dtype)
            distances = squared_distances(points[: self._size // _AROUND + 1], points)
            near = np.argpartition(distances, min(_AROUND, len(chosen)) - 1)[:, :_AROUND]
            chosen = chosen[
                np.argsort(~np.isin(np.arange(len(chosen)), near), kind="stable")[: self._size]
            ]
        own, X = self.targets.take(chosen), self.X[chosen]
        if self._n_plain < X.shape[1]:
            scored = self.tally.levels(without=chosen).transform(own.X)
            X = self.ranks.transform(self.softening.transform(scored)).astype(X.dtype)
        return own._replace(X=X)
