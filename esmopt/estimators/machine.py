"""A feature map and one ellipsoid for each pair of classes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.estimators.features import FeatureMap, Kernel
from esmopt.formulations import Variant
from esmopt.geometry.separation import Placement
from esmopt.solution import Solution

_MAX_MAPPED_ROWS = 15_000
"""The most rows of a class that a kernel model is fitted on."""

_SPREAD_ROWS = 2000
_BATCH_ROWS = 20_000


class Rows(NamedTuple):
    """Checked rows with their class indices and positive weights."""

    X: Floats
    codes: Integers
    weights: Floats

    def take(self, index: np.ndarray) -> "Rows":
        """Select rows."""
        return Rows(self.X[index], self.codes[index], self.weights[index])


class Recipe(NamedTuple):
    """How to fit a machine. With `balanced`, the two classes of a pair weigh the same."""

    kernel: Kernel | None
    variant: Variant
    balanced: bool


def balance(codes: Integers, weights: Floats) -> Floats:
    """Rescale positive class totals to be equal, keeping their sum."""
    totals = np.bincount(codes, weights)
    return weights * (weights.sum() / np.count_nonzero(totals) / totals[codes])


def class_pairs(n_classes: int) -> list[tuple[int, int]]:
    """Return the (negative, positive) class indices of each ellipsoid, in order."""
    return list(combinations(range(n_classes), 2))


@dataclass(frozen=True, eq=False)
class Machine:
    """The solutions of :func:`class_pairs`, and the spread of each one's training clearance."""

    features: FeatureMap | None
    solutions: list[Solution]
    spreads: Floats

    def map(self, X: Floats) -> Floats:
        """Return rows in the coordinates of the ellipsoids."""
        return X if self.features is None else self.features.transform(X)

    def place(self, X: Floats) -> Placement:
        """Place rows against every ellipsoid, one column each, with the clearance standardised."""
        parts = []
        for batch in np.array_split(X, len(X) // _BATCH_ROWS + 1):
            mapped = self.map(batch)
            parts.append(np.stack([solution.rule.place(mapped) for solution in self.solutions], -1))
        separation, clearance, crossing = np.concatenate(parts, axis=1)
        return Placement(separation, clearance / self.spreads, crossing)


def fit_path(recipes: Sequence[Recipe], rows: Rows, seed: int) -> Iterator[Machine]:
    """Fit recipes that share a kernel, each warm-started from the one before."""
    rng, kernel, features = np.random.default_rng(seed), recipes[0].kernel, None
    if kernel is not None:
        features = FeatureMap.fit(kernel, rows.X, rows.weights, rng)
        rows = _thin(rows, rng)
        rows = rows._replace(X=features.transform(rows.X))
    pairs = class_pairs(int(rows.codes.max()) + 1)
    starts: Sequence[Solution | None] = [None] * len(pairs)
    for recipe in recipes:
        solutions, spreads = [], []
        for pair, start in zip(pairs, starts, strict=True):
            X, codes, weights = rows.take(np.isin(rows.codes, pair))
            if recipe.balanced:
                weights = balance(codes, weights)
            solutions.append(recipe.variant.fit(X, codes, sample_weight=weights, warm_start=start))
            spreads.append(solutions[-1].clearance(X[:: len(X) // _SPREAD_ROWS + 1]).std() or 1.0)
        starts = solutions
        yield Machine(features, solutions, np.array(spreads))


def _thin(rows: Rows, rng: np.random.Generator) -> Rows:
    """Sample each large class, keeping its total weight."""
    totals = np.bincount(rows.codes, rows.weights)
    members = (np.flatnonzero(rows.codes == code) for code in range(len(totals)))
    rows = rows.take(
        np.sort(np.concatenate([rng.permutation(m)[:_MAX_MAPPED_ROWS] for m in members]))
    )
    return rows._replace(
        weights=rows.weights * (totals / np.bincount(rows.codes, rows.weights))[rows.codes]
    )
