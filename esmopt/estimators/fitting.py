"""A fit from top to bottom: encode, map, fit ellipsoids, calibrate, and set the rejection rule."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from esmopt._typing import Floats, Integers, Mask
from esmopt.encoding import Encoder
from esmopt.errors import held_warnings, warn
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.ellipsoids import Ellipsoids
from esmopt.estimators.folds import MAX_HELD_OUT, find_units, make_folds, set_aside
from esmopt.estimators.gate import OutlierGate
from esmopt.estimators.model import FittedModel, Geometry
from esmopt.estimators.novelty import Neighbourhood, Novelty
from esmopt.estimators.rejection import Answers
from esmopt.estimators.settings import Settings
from esmopt.geometry.separation import Placement
from esmopt.maps import ComponentMap, LearnedMap, learned
from esmopt.maps.softening import find_flags
from esmopt.rows import Fold, Rows, thin

_TESTING_SHARE = 0.3
_MAX_COMPONENT_ROWS = 15_000
"""The most rows for each class that a model on kernel components is fitted on."""

Tick = Callable[[], Any]


@dataclass(frozen=True, eq=False)
class Training:
    """The encoded rows, their folds, and what is set aside for the error guarantee.

    `index` has each row's place in the user's table, and `unseen` its categories that no other
    row has. `testing` holds cells as the encoder read them, one row of each unit.
    """

    encoder: Encoder
    rows: Rows
    index: Integers
    unseen: Floats
    folds: list[Fold]
    testing: Rows

    @classmethod
    def prepare(
        cls, settings: Settings, encoder: Encoder, table: Rows, groups: Any, cv: Any
    ) -> "Training":
        """Encode the rows that will be used: those with weight, or a sample of very many."""
        rng, (cells, codes, weights) = np.random.default_rng(settings.seed), table
        units, used = find_units(cells, groups), np.flatnonzero(weights > 0)
        share = 0.0 if settings.max_error is None else _TESTING_SHARE
        is_testing = set_aside(codes[used], units[used], share, rng)
        testing, used = rng.permutation(used[is_testing]), used[~is_testing]
        testing = testing[np.unique(units[testing], return_index=True)[1]]
        most = learned.MAX_ROWS + MAX_HELD_OUT
        if settings.kernel_name != "learned":
            most = (
                max(most, _MAX_COMPONENT_ROWS * table.n_classes) if settings.kernel else len(used)
            )
        chosen, kept = thin(codes[used], weights[used], most, rng)
        used = used[chosen]
        folds = make_folds(cv, cells, codes, groups, units, used, rng)
        own = cells if len(used) == len(cells) else cells[used]
        rows = Rows(encoder.expand(own), codes[used], kept)
        unseen = encoder.count_unique(cells, units)[used]
        return cls(encoder, rows, used, unseen, folds, table.take(testing))


class HeldOut(NamedTuple):
    """Training rows by index, as models that did not see them place them, with their doubts."""

    places: Integers
    placement: Placement
    doubts: Floats


class Fit(NamedTuple):
    """A model, and the held-out rows that set its calibration and its rule."""

    model: FittedModel
    held_out: HeldOut
    is_outlier: Mask

    def answers(self) -> Answers:
        """Return its answers on those rows."""
        model = self.model
        return model.rule.decide(self.held_out.placement, model.calibration, self.is_outlier)


def fit_model(settings: Settings, training: Training, tick: Tick = lambda: None) -> Fit:
    """Run the stages on encoded rows. `tick` is called after each fold and after the last fit."""
    rows, folds = training.rows, training.folds if settings.needs_folds else []
    with held_warnings() as complaints:
        fit_geometry = _on_learned_map if settings.kernel_name == "learned" else _on_components
        geometry, held_out = fit_geometry(settings, rows, folds, tick)
    codes, weights = rows.codes[held_out.places], rows.weights[held_out.places]
    calibration = None
    if settings.calibrate:
        calibration = Calibration.fit(held_out.placement.clearance, codes, weights)
    gate, novelty, is_outlier = _fit_outliers(settings, training, folds, held_out)
    rule = settings.rule(rows.n_classes)
    if settings.coverage is not None:
        answers = rule.decide(held_out.placement, calibration, is_outlier)
        rule = rule.with_coverage(answers, weights, settings.coverage)
    for complaint in {str(c): c for c in complaints if settings.minds(c)}.values():
        warn(complaint, stacklevel=4)
    model = FittedModel(training.encoder, geometry, calibration, gate, novelty, rule)
    return Fit(model, held_out, is_outlier)


def guarantee(settings: Settings, training: Training, fit: Fit) -> FittedModel:
    """Return the model, with a threshold that keeps its error within any `max_error`."""
    if settings.max_error is None:
        return fit.model
    planned = (fit.answers(), training.rows.codes[fit.held_out.places])
    cells, codes, _ = training.testing
    tested = (fit.model.answer(cells), codes) if len(cells) else None
    rule = fit.model.rule.with_guarantee(
        planned, tested, settings.max_error, settings.confidence_level
    )
    return replace(fit.model, rule=rule)


def _on_learned_map(
    settings: Settings, rows: Rows, folds: list[Fold], tick: Tick
) -> tuple[Geometry, HeldOut]:
    """Cross-fit the map, and fit the ellipsoids once, on its held-out scores."""
    assert settings.kernel is not None
    fitted, parts = LearnedMap.cross_fit(
        settings.kernel, rows, folds, np.random.default_rng(settings.seed), tick
    )
    unscored = _unscored(rows, folds)
    index = np.concatenate([*(test for _, test in folds), unscored])
    scored = rows.take(index)
    in_sample = functools.cache(lambda: fitted.transform(scored.X))
    scores = np.vstack([*parts, fitted.transform(rows.X[unscored])])
    ellipsoids = Ellipsoids.fit_on_axes(
        settings.variant, scored._replace(X=scores), settings.calibrate, in_sample
    )
    geometry = Geometry(fitted, ellipsoids)
    return geometry, HeldOut(index, *geometry.place_mapped(scores))


def _on_components(
    settings: Settings, rows: Rows, folds: list[Fold], tick: Tick
) -> tuple[Geometry, HeldOut]:
    """Cross-fit the map and the ellipsoids together. A single fold's own model is kept."""

    def fit(train: Rows) -> Geometry:
        rng, kernel, fitted = np.random.default_rng(settings.seed), settings.kernel, None
        if kernel is not None:
            fitted = ComponentMap.fit(kernel, train.X, train.weights, rng)
            train = train.thinned(_MAX_COMPONENT_ROWS * train.n_classes, rng)
            train = train._replace(X=fitted.transform(train.X))
        geometry = Geometry(fitted, Ellipsoids.fit(settings.variant, train, settings.calibrate))
        tick()
        return geometry

    final = fit(rows.take(folds[0][0]) if len(folds) == 1 else rows)
    with held_warnings():
        placed = [
            (test, (fit(rows.take(train)) if len(folds) > 1 else final).place(rows.X[test])[0])
            for train, test in folds
        ]
    if len(unscored := _unscored(rows, folds)):
        placed.append((unscored, final.place(rows.X[unscored])[0]))
    indices, placements = zip(*placed, strict=True)
    index = np.concatenate(indices)
    return final, HeldOut(
        index, Placement(*np.concatenate(placements, axis=1)), np.zeros(len(index))
    )


def _unscored(rows: Rows, folds: list[Fold]) -> Integers:
    """Return the rows of the classes that no fold holds out, which must be scored in sample."""
    scored = [code for _, test in folds for code in np.unique(rows.codes[test])]
    return np.flatnonzero(~np.isin(rows.codes, scored))


def _fit_outliers(
    settings: Settings, training: Training, folds: list[Fold], held_out: HeldOut
) -> tuple[OutlierGate, Novelty, Mask]:
    """Fit the gate and the novelty. Return them, and which held-out rows they call outliers."""
    rows = training.rows
    flags = find_flags(training.rows.X)
    rng = np.random.default_rng(settings.seed)
    gate = OutlierGate.around(rows.X, rows.weights, flags)
    novelty = Novelty(Neighbourhood.fit(rows, flags, rng))
    radii, scores, start = gate.radii(rows.X[held_out.places]), np.zeros(len(held_out.places)), 0
    for train, test in folds:
        known, own = rows.take(train), slice(start, start := start + len(test))
        radii[own] = OutlierGate.around(known.X, known.weights, flags).radii(rows.X[test])
        scores[own] = Novelty(Neighbourhood.fit(known, flags, rng)).scores(
            rows.X[test], training.unseen[test], held_out.doubts[own]
        )
    if settings.outlier_margin is not None:
        gate = gate.limited(radii, settings.outlier_margin, settings.outlier_rate)
    is_far = gate.excludes(radii)
    novelty = novelty.calibrated(
        scores[:start], is_far[:start], settings.outlier_rate, settings.outlier_margin
    )
    return gate, novelty, is_far | (scores / novelty.unit > novelty.limit)
