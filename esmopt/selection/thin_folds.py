"""The cheap fit in the folds of a midpoint formulation: a few steps on thin factors.

A fold's rows, with a few partners each, stand for all rows. Folds may share one set of features,
which uses no labels. They then descend together.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from esmopt._support.rows import Fold, LabelledRows, glimpse
from esmopt._support.sparse_rows import squared_lengths
from esmopt._typing import Floats
from esmopt.data.frame import Frame
from esmopt.formulations import Formulation, MidpointFormulation, Problem, Variant
from esmopt.formulations.base import has_low_rank, with_weights
from esmopt.formulations.classes import loss_for
from esmopt.formulations.features import DEFAULT_LANDMARKS, MAX_EXACT_ROWS, MAX_LOW_RANK_ROWS
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.pairs import Pairs
from esmopt.geometry.separation import Placement, SeparationRule
from esmopt.parts.norms import NuclearNorm
from esmopt.registry import is_plain
from esmopt.selection.fold_pairs import FoldPairs
from esmopt.selection.multi_class import SPREAD_ROWS, spread_of
from esmopt.solvers import SmoothSolver
from esmopt.solvers.smooth.low_rank.factor import first_factor
from esmopt.solvers.smooth.low_rank.proof import Candidate
from esmopt.solvers.smooth.low_rank.search import ROUGH_SPARE, principal_rows, ranks_at_low_rank

_COLD_STEPS = 8
"""The steps at a path's first weights."""

_WARM_STEPS = 5
"""The steps at each later one. More chose no better."""

_REFERENCES = 400
"""About how many rows in all a fold draws its segments to."""

_MANY_LANDMARKS = 500
"""A model on this many landmarks is tuned as the exact one, if the rows allow an exact kernel."""

_SAME_SCALE = 0.1
"""Folds share their scaling if their own would change a typical held-out row's squared length by
less than this fraction. Rare columns, as of words, change it by far more."""


class Placed(NamedTuple):
    """One ellipsoid's scores of a fold's held-out rows, and what its training rows show."""

    placement: Placement
    spread: float
    swallows_class: bool


def has_thin_folds(variant: Variant) -> bool:
    """Tell whether these folds stand for a variant."""
    formulation = variant.formulation
    is_stock = is_plain(formulation, MidpointFormulation) and is_plain(variant.solver, SmoothSolver)
    return is_stock and ranks_at_low_rank(formulation) and not formulation.normalize


def in_coordinates(formulation: Formulation, n_rows: int) -> Formulation:
    """Return a formulation with only the settings that decide the folds' coordinates."""
    most = MAX_LOW_RANK_ROWS if has_low_rank(formulation) else MAX_EXACT_ROWS
    count = formulation.landmarks or (n_rows if n_rows <= most else DEFAULT_LANDMARKS)
    is_exact = count >= n_rows or (count >= _MANY_LANDMARKS and n_rows <= MAX_EXACT_ROWS)
    landmarks = None if is_exact or not formulation.kernel else min(count, DEFAULT_LANDMARKS)
    kept = {name: getattr(formulation, name) for name in ("kernel", "standardize", "class_weight")}
    return MidpointFormulation(norm=NuclearNorm(), landmarks=landmarks, **kept)


def can_share(bare: Formulation, rows: LabelledRows, folds: list[Fold]) -> bool:
    """Tell whether held-out rows look the same in the features of all rows as new rows would."""
    kernel = bare.kernel
    if kernel and (kernel.defines("fit") or bare.landmarks is not None):
        return False
    if not bare.standardize or (kernel and not kernel.takes_measurements):
        return True
    whole, changes = Frame.standard(rows.X, rows.weights), []
    for train, test in folds:
        own = Frame.standard(rows.X[train], rows.weights[train])
        ours, theirs = (squared_lengths(frame.rescale(rows.X[test])) for frame in (own, whole))
        changes.append(np.abs(ours - theirs) - _SAME_SCALE * theirs)
    return bool(np.median(np.concatenate(changes)) <= 0)


class ThinFolds:
    """Folds in the features of one formulation, which follow a path of weights together."""

    def __init__(self, bare: Formulation, folds: FoldPairs) -> None:
        self._folds, self._features = folds, folds.features(bare)
        self._whole, frame = folds.with_classes(self._features), self._features.frame
        self._principal = principal_rows(self._features)
        self._others = frame.coordinates(frame.read(folds.others)) if len(folds.others) else None
        self._fitted: list[tuple[Problem, Floats]] = []

    def fit(self, formulation: Formulation) -> list[Placed]:
        """Return each fold's scores."""
        folds, principal, n_classes = self._folds, self._principal, len(self._folds.classes)
        parts = {"size": formulation.size, "loss": loss_for(formulation.loss, n_classes)}
        whole = with_weights(formulation, self._whole.changed(norm=formulation.norm, **parts))
        if self._fitted:
            nearest = min(self._fitted, key=lambda fit: abs(_tightness(fit[0]) - _tightness(whole)))
            starts, n_steps = nearest[1], _WARM_STEPS
        else:
            rank, n_steps = n_classes + ROUGH_SPARE, _COLD_STEPS
            starts = np.hstack(
                [
                    first_factor(whole.changed(pairs=own), principal, rank, index)
                    for own, index in zip(folds.samples, folds.trained, strict=True)
                ]
            )
        factors = folds.together.descend(whole, principal, starts, n_steps)
        self._fitted.append((whole, factors))
        images = principal.times(factors).astype(float)
        if self._others is not None:
            images = np.vstack([images, self._others @ principal.in_columns(factors)])
        by_fold = np.hsplit(images, len(folds.samples))
        return [
            _placed(replace(pairs, points=own[trained]), own[held_out])
            for own, pairs, trained, held_out in zip(
                by_fold, folds.samples, folds.trained, folds.held_out, strict=True
            )
        ]

    def start(self) -> Ellipsoid:
        """Return the first fold's latest ellipsoid, as a start for the fit on all rows."""
        problem, factors = self._fitted[-1]
        found = Candidate(
            self._features.changed(weights=problem.weights),
            self._principal.in_columns(np.hsplit(factors, len(self._folds.samples))[0]),
        )
        return found.reduced.ellipsoid(found.matrix)


def _tightness(problem: Problem) -> float:
    """Return the logarithm of the losses' weight over the norm's."""
    return float(np.log(sum(problem.weights.hinges) / problem.weights.c3 + 1e-300))


def _placed(training: Pairs, held_out: Floats) -> Placed:
    """Return the scores of rows' images, whose ellipsoid is the unit ball."""
    rank = held_out.shape[1]
    ball = Ellipsoid.in_frame(Frame.identity(rank - 1), np.eye(rank), 0.0, 0.0)
    rule = SeparationRule.build(ball, training.thinned(_REFERENCES // len(training.classes)))
    scores = rule.place_embedded(np.vstack([held_out, glimpse(training.points, SPREAD_ROWS // 2)]))
    own = Placement(*(part[: len(held_out)] for part in scores))
    return Placed(own, spread_of(scores.clearance[len(held_out) :]), rule.swallows_class)
