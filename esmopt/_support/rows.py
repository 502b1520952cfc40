"""Labelled, weighted rows, and scores by class or by pair of classes."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.linalg

from esmopt._typing import Floats, Integers

Fold = tuple[Integers, Integers]
"""The rows that a model is fitted on, and those that it holds out."""

_BATCH_CELLS = 2_000_000


class LabelledRows(NamedTuple):
    """Checked rows with their class indices and positive weights."""

    X: Floats
    codes: Integers
    weights: Floats

    @property
    def n_classes(self) -> int:
        """The number of classes, each of which has a row."""
        return int(self.codes.max()) + 1

    def take(self, index: np.ndarray) -> "LabelledRows":
        """Select rows."""
        return LabelledRows(self.X[index], self.codes[index], self.weights[index])

    def thinned(self, most: int, rng: np.random.Generator) -> "LabelledRows":
        """Return a sample of about `most` rows, reweighted so that each class keeps its weight.

        Small classes are kept whole.
        """
        chosen, weights = thin(self.codes, self.weights, most, rng)
        if len(chosen) == len(self.X):
            return self
        return LabelledRows(self.X[chosen], self.codes[chosen], weights)


def thin(
    codes: Integers, weights: Floats, most: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Return the indices and the weights of :meth:`LabelledRows.thinned`."""
    if len(codes) <= most:
        return np.arange(len(codes)), weights
    counts = np.bincount(codes)
    quotas = np.maximum(counts * most // len(codes), most // (10 * len(counts)) + 1)
    drawn = [rng.permutation(np.flatnonzero(codes == code))[:n] for code, n in enumerate(quotas)]
    chosen = np.sort(np.concatenate(drawn))
    kept = np.bincount(codes[chosen], weights[chosen])[codes[chosen]]
    return chosen, weights[chosen] * np.bincount(codes, weights)[codes[chosen]] / kept


def glimpse(X: Floats, most: int) -> Floats:
    """Return a fixed random sample of at most `most` rows, to estimate a statistic of all.

    Taking every k-th row could give one class only, in a table whose classes alternate.
    """
    if (n_rows := X.shape[0]) <= most:
        return X
    return X[np.sort(np.random.default_rng(0).choice(n_rows, most, replace=False))]


def in_batches(rows: np.ndarray, width: int) -> list[np.ndarray]:
    """Split rows, or their indices, into batches that fit in memory at `width` numbers a row."""
    return np.array_split(rows, min(len(rows) * width // _BATCH_CELLS + 1, len(rows)))


def balance(codes: Integers, weights: Floats) -> Floats:
    """Rescale the weights so that every class has the same total, and their sum is unchanged."""
    totals = np.bincount(codes, weights)
    return weights * (weights.sum() / np.count_nonzero(totals) / totals[codes])


def class_pairs(n_classes: int) -> list[tuple[int, int]]:
    """Return the (negative, positive) class indices of each ellipsoid, in order."""
    return list(combinations(range(n_classes), 2))


def versus(scores: Floats, n_classes: int, diagonal: float) -> Floats:
    """Arrange pair scores as (rows, i, j): how much each row favours class i over class j."""
    table = np.full((len(scores), n_classes, n_classes), diagonal)
    negative, positive = np.triu_indices(n_classes, 1)
    table[:, positive, negative], table[:, negative, positive] = scores, -scores
    return table


def as_pair_scores(scores: Floats) -> Floats:
    """Return a column for each of :func:`class_pairs`: its second class's score minus its first's.

    The scores have a column for each class, or are the one score of two classes.
    """
    if scores.ndim == 1:
        return scores[:, None]
    negative, positive = np.triu_indices(scores.shape[1], 1)
    return scores[:, positive] - scores[:, negative]


def leads_of(scores: Floats) -> Floats:
    """Return by how much each class's score exceeds the best of the others', in each row.

    The scores are those that :func:`as_pair_scores` takes.
    """
    if scores.ndim == 1:
        return np.column_stack([-scores, scores])
    second, best = np.partition(scores, -2, axis=1)[:, -2:].T[:, :, None]
    return scores - np.where(scores == best, second, best)


def simplex(n_classes: int) -> Floats:
    """Return a unit vector for each class, as far from one another as they can be."""
    vertices = scipy.linalg.helmert(n_classes).T
    return vertices / np.linalg.norm(vertices[0])
