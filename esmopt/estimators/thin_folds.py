"""The folds of a kernel ESM's search: a few steps on thin factors, in features that they share.

One factorisation of a kernel serves every fold and weight. It uses no labels. The folds then follow
a path over the weights together, so a fit costs a few passes over the pairs and nothing else.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.rows import Fold, Rows, balance, class_pairs
from esmopt._typing import Floats, Integers
from esmopt.formulations import Formulation, MidpointFormulation, Problem
from esmopt.formulations.base import with_weights
from esmopt.formulations.features import MAX_EXACT_ROWS, MAX_THIN_ROWS, Features, choose_coordinates
from esmopt.formulations.path import path_order
from esmopt.geometry.cholesky_frame import CholeskyFrame
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.frame import Frame
from esmopt.geometry.pairs import Pairs
from esmopt.geometry.principal_rows import PrincipalRows
from esmopt.geometry.separation import Placement, SeparationRule
from esmopt.geometry.tiles import MIN_GROUP
from esmopt.registry import is_plain
from esmopt.solution import Weights
from esmopt.solvers.factored.thin import first_factor
from esmopt.solvers.smooth.rough import THIN_RANK, has_thin_steps
from esmopt.solvers.smooth.together import descend_together

_COLD_STEPS, _WARM_STEPS = 8, 5
"""The steps at a path's first weights, and at each later one. More steps chose no better."""

_PAIRS_PER_ROW = 40
"""A fit sees this many pairs of each kind for each row, which ranks the settings as all would."""

_REFERENCES, _SPREAD_ROWS = 400, 200
"""The most rows of a class to which segments are drawn, and the rows that give their spread."""

_MANY_LANDMARKS = 500
"""A model on this many landmarks is tuned as the exact one, if the rows allow an exact kernel."""


class Folded(NamedTuple):
    """A candidate's held-out scores, and one fold's ellipsoid for each pair of classes."""

    placement: Placement
    starts: list[Ellipsoid]


def has_thin_folds(formulation: Formulation, n_rows: int) -> bool:
    """Tell whether these folds stand for a formulation with a kernel."""
    if formulation.landmarks is None:
        is_exact = n_rows <= MAX_THIN_ROWS
    else:
        is_exact = (
            min(_MANY_LANDMARKS, n_rows) <= formulation.landmarks and n_rows <= MAX_EXACT_ROWS
        )
    is_stock = is_plain(formulation, MidpointFormulation) and formulation.class_weight is None
    return is_stock and is_exact and has_thin_steps(formulation)


def fit_thin_folds(
    formulations: list[Formulation],
    rows: Rows,
    folds: list[Fold],
    balanced: bool,
    tick: Callable[[], Any],
) -> list[Folded]:
    """Return each formulation's held-out scores, in the order of the folds."""
    found: dict[int, Folded] = {}
    keys = [(formulation.kernel, formulation.standardize) for formulation in formulations]
    for _, group in groupby(path_order(formulations), keys.__getitem__):
        numbers = list(group)
        alike = [formulations[number] for number in numbers]
        features = _SharedFeatures(alike[0], rows)
        paths = [
            features.path(alike, folds, pair, balanced) for pair in class_pairs(rows.n_classes)
        ]
        for number, fits in zip(numbers, zip(*paths, strict=True), strict=True):
            scores, starts = zip(*fits, strict=True)
            found[number] = Folded(Placement(*np.stack(scores, axis=-1)), list(starts))
    for _ in folds:
        tick()
    return [found[number] for number in range(len(formulations))]


class _SharedFeatures:
    """All training rows in the features of one kernel."""

    def __init__(self, formulation: Formulation, rows: Rows) -> None:
        wanted = Features(formulation.standardize, formulation.kernel, None, False, True, True)
        frame, points = choose_coordinates(rows.X, rows.weights, wanted)
        shares = rows.weights / rows.weights.sum()
        self.principal = PrincipalRows.of(points[:, 1:], shares, np.float32)
        assert isinstance(frame, CholeskyFrame)
        self.rows, self.frame = rows, frame
        # The default weights depend on the features only through their radius. Points on a line
        # with that radius stand in for them.
        self._radius = float(np.sqrt(self.principal.variances[1:].sum()))

    def path(
        self,
        formulations: list[Formulation],
        folds: list[Fold],
        pair: tuple[int, int],
        balanced: bool,
    ) -> Iterator[tuple[Floats, Ellipsoid]]:
        """Yield each formulation's scores of the held-out rows, and the first fold's ellipsoid."""
        indices, samples = zip(
            *(self._sample(train, pair, balanced) for train, _ in folds), strict=True
        )
        principal, factors = self.principal, None
        for formulation in formulations:
            problems = [self._problem(formulation, sample) for sample in samples]
            n_steps = _COLD_STEPS if factors is None else _WARM_STEPS
            starts = factors or [
                first_factor(problem, principal, THIN_RANK, index)
                for problem, index in zip(problems, indices, strict=True)
            ]
            factors = descend_together(principal, problems, indices, starts, n_steps)
            images = np.hsplit(principal.times(np.hstack(factors)).astype(float), len(folds))
            parts = zip(images, samples, indices, folds, strict=True)
            scores = [
                _placed(replace(s, points=own[i]), own[test]) for own, s, i, (_, test) in parts
            ]
            yield np.hstack(scores), self._ellipsoid(factors[0])

    def _sample(
        self, train: Integers, pair: tuple[int, int], balanced: bool
    ) -> tuple[Integers, Pairs]:
        """Return a pair of classes' rows in a random order, and a sample of their pairs."""
        rng, (_, codes, weights) = np.random.default_rng(0), self.rows
        positives, negatives = (rng.permutation(train[codes[train] == code]) for code in pair[::-1])
        index = np.append(positives, negatives)
        weights = balance(codes[index], weights[index]) if balanced else weights[index]
        line = np.arange(len(index)) - np.average(np.arange(len(index)), weights=weights)
        line *= self._radius / np.sqrt(np.average(line**2, weights=weights))
        budget, half = max(_PAIRS_PER_ROW * len(index), MIN_GROUP**2), np.full((1, 1), 0.5)
        return index, Pairs(line[:, None], weights, len(positives), None, budget, half)

    def _problem(self, formulation: Formulation, pairs: Pairs) -> Problem:
        parts: dict[str, Any] = {"loss": formulation.loss, "norm": formulation.norm}
        weights, classes = Weights(0.0, 0.0, 1.0), np.arange(2)
        bare = Problem(formulation.size, weights, pairs, self.frame, classes, 1.0, **parts)
        return with_weights(formulation, bare)

    def _ellipsoid(self, factor: Floats) -> Ellipsoid:
        """Return a factor's ellipsoid, which can place new rows."""
        factor = self.principal.in_columns(factor)
        frame, _, inside = self.frame.along(factor[1 : 1 + len(self.rows.X)])
        inside = np.vstack([factor[0], inside])
        return Ellipsoid.in_frame(frame, inside @ inside.T, 0.0, 0.0)


def _placed(training: Pairs, held_out: Floats) -> Floats:
    """Return the three scores of rows' images. The training rows give the clearance's spread."""
    rank = held_out.shape[1]
    sphere = Ellipsoid.in_frame(Frame.identity(rank - 1), np.eye(rank), 0.0, 0.0)
    rule = SeparationRule.build(sphere, training.thinned(_REFERENCES))
    usual = training.points[:: len(training.points) // _SPREAD_ROWS + 1]
    scores = np.array(rule.place_embedded(np.vstack([held_out, usual])))
    scores[1] /= scores[1, len(held_out) :].std() or 1.0
    return scores[:, : len(held_out)]
