"""The default map: a score for each class, from a regression on a learned kernel."""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.parts.learned.levels import Levels
from esmopt.parts.learned.metric import Metric
from esmopt.parts.learned.patches import assign
from esmopt.parts.learned.ranks import Ranks
from esmopt.parts.learned.softening import Softening


@dataclass(frozen=True, eq=False)
class LearnedMap:
    """The map x ↦ class frequencies + Σ k(x, v) · coefficients, over two kernels and rows v.

    A row is first transformed by `levels`, `softening` and `ranks` in turn; a file of version 2 has
    only `softening`. `shares` are the class frequencies. Each patch has indices into `rows`, and
    coefficients of shape (2, rows, classes). `relevance` is each feature's part of its column's
    importance.
    """

    softening: Softening
    metric: Metric
    shares: Floats
    rows: Floats
    centres: Floats
    patches: list[Integers]
    coefficients: list[Floats]
    relevance: Floats
    levels: Levels | None = None
    ranks: Ranks | None = None
    blend: int = 1

    def transform(self, X: Floats) -> Floats:
        """Return the class scores of encoded rows: near 1 for a row's class, and else near 0."""
        X = self.softening.transform(X if self.levels is None else self.levels.transform(X))
        X = (X if self.ranks is None else self.ranks.transform(X)).astype(self.rows.dtype)
        scores = np.zeros((len(X), len(self.shares)))
        for patch, batch, share in assign(X @ self.metric.rotation, self.centres, self.blend):
            kernels = self.metric.kernels(X[batch], self.rows[self.patches[patch]])
            sharp, smooth = map(np.matmul, kernels, self.coefficients[patch])
            scores[batch] += share * (self.shares + sharp + smooth)
        return scores


def doubts_of(scores: Floats) -> Floats:
    """Return each row's *doubt*: the distance from its class scores to the nearest one-hot row."""
    return np.sqrt(np.maximum(np.sum(scores**2, axis=1) + 1 - 2 * scores.max(axis=1), 0))
