"""The rows of some folds, and their lists of pairs. They serve every kernel and every weight."""

from itertools import accumulate
from typing import Any

import numpy as np

from esmopt._support.rows import Fold, LabelledRows
from esmopt._typing import Floats, Integers, Labels
from esmopt.data.pair_sets import PairSet, PartnerLists
from esmopt.formulations import Formulation, MidpointFormulation, Problem
from esmopt.formulations.class_weight import class_factors
from esmopt.geometry.pairs import Pairs
from esmopt.solvers.smooth.low_rank.together import Together

_PARTNERS = 8
"""A row's partners of each kind. So few classify as all pairs do."""


class FoldPairs:
    """Folds that train on their rows among `members`, and score all their other rows.

    A row's *place* is its index among the members, followed by the `others`.

    Attributes
    ----------
    others : array
        The held-out rows that are not members.
    trained, held_out : list of array
        The places of each fold's rows.
    samples : list of Pairs
        Each fold's lists, whose rows stand for all members. They have no points.
    """

    def __init__(
        self,
        rows: LabelledRows,
        classes: Labels,
        members: Integers,
        folds: list[Fold],
        class_weight: Any,
    ) -> None:
        tests = np.concatenate([test for _, test in folds])
        self._is_shared = bool(np.isin(tests, members).any())
        if self._is_shared:
            members = np.random.default_rng(0).permutation(members)
        else:
            members = members[np.argsort(-rows.codes[members], kind="stable")]
        others = np.setdiff1d(tests, members)
        self._given, self.others = rows.take(members), rows.X[others]
        places = np.full(len(rows.codes), -1)
        places[np.append(members, others)] = np.arange(len(members) + len(others))

        present, self._codes = np.unique(self._given.codes, return_inverse=True)
        self.classes, weights = classes[present], self._given.weights
        factors = class_factors(class_weight, self.classes, self._codes, weights)[0]
        self._weights = weights * factors[self._codes]
        self._by_class = np.argsort(-self._codes, kind="stable")
        self.trained = [self._by_class[np.isin(self._by_class, places[own])] for own, _ in folds]
        self.held_out = [places[test] for _, test in folds]
        counts, no_points = tuple(np.bincount(self._codes)[::-1]), np.empty((len(members), 0))
        self.samples = [
            self._pairs(no_points, index, PartnerLists(_PARTNERS * len(index), counts))
            for index in self.trained
        ]
        self.together = Together(self.samples, self.trained)

    def features(self, formulation: Formulation) -> Problem:
        """Return a problem whose points are the members' features, each at its place.

        Features that held-out rows share must not depend on any label. Class weights would put the
        labels into their mean, and sorting by class into their axes. A narrow kernel finds both.
        """
        X, _, weights = self._given
        if not self._is_shared:
            return formulation.bind(X, self.classes[self._codes], weights)
        is_early = np.arange(len(weights)) < len(weights) // 2
        return formulation.replace(class_weight=None).bind(X, is_early, weights)

    def with_classes(self, features: Problem) -> Problem:
        """Return the problem of all members, given the result of :meth:`features`."""
        pairs = self._pairs(features.pairs.points, self._by_class, PairSet())
        return features.changed(pairs=pairs, classes=self.classes)

    def _pairs(self, points: Floats, index: Integers, pair_set: PairSet) -> Pairs:
        """Return the pairs of the rows at `index`, which runs from the last class to the first."""
        splits = tuple(accumulate(np.bincount(self._codes[index])[:0:-1].tolist()))
        alphas, weights = np.full((1, 1), MidpointFormulation.fixed_alpha), self._weights[index]
        return Pairs(points[index], weights, splits, pair_set, alphas, copy_weights=np.inf)
