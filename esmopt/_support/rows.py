"""Labelled, weighted rows, as the classifier's stages pass them on."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from esmopt._typing import Floats, Integers

Fold = tuple[Integers, Integers]
"""The rows that a model is fitted on, and those that it holds out."""

_BATCH_CELLS = 2_000_000


class Rows(NamedTuple):
    """Checked rows with their class indices and positive weights."""

    X: Floats
    codes: Integers
    weights: Floats

    @property
    def n_classes(self) -> int:
        """The number of classes, each of which has a row."""
        return int(self.codes.max()) + 1

    def take(self, index: np.ndarray) -> "Rows":
        """Select rows."""
        return Rows(self.X[index], self.codes[index], self.weights[index])

    def thinned(self, most: int, rng: np.random.Generator) -> "Rows":
        """Return a sample of about `most` rows, reweighted so that each class keeps its weight.

        Small classes are kept whole.
        """
        chosen, weights = thin(self.codes, self.weights, most, rng)
        if len(chosen) == len(self.X):
            return self
        return Rows(self.X[chosen], self.codes[chosen], weights)


def thin(
    codes: Integers, weights: Floats, most: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Return the indices and the weights of :meth:`Rows.thinned`."""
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
    if len(X) <= most:
        return X
    return X[np.sort(np.random.default_rng(0).choice(len(X), most, replace=False))]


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
