"""Fitting the feature map and its ellipsoids, with held-out scores for the training rows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.rows import Rows
from esmopt._typing import Floats, Integers
from esmopt.errors import held_warnings
from esmopt.estimators.defaults import in_folds
from esmopt.estimators.ellipsoids import Ellipsoids
from esmopt.estimators.folds import never_held_out
from esmopt.estimators.settings import Settings
from esmopt.estimators.thin_folds import fit_thin_folds, has_thin_folds
from esmopt.estimators.training import Training
from esmopt.formulations.base import is_thin
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.separation import Placement
from esmopt.geometry.threads import borrowed_threads
from esmopt.maps import ComponentMap, LearnedMap, components, learned
from esmopt.maps.learning import Layout, learn_map

Tick = Callable[[], Any]
"""Called after each fold, and after the last fit."""


class HeldOut(NamedTuple):
    """The held-out scores of the training rows, each from a model that was fitted without it.

    `places` are the rows' indices, in the order of the folds. Rows that no fold could hold out come
    last. `doubts` are those of :func:`~esmopt.maps.learned.doubts_of`. `starts` may hold a
    warm start for each pair of classes.
    """

    places: Integers
    placement: Placement
    doubts: Floats
    starts: Sequence[Ellipsoid] = ()


class Geometry(NamedTuple):
    """The map, if there is one, and the ellipsoids in its coordinates."""

    map: LearnedMap | ComponentMap | None
    ellipsoids: Ellipsoids

    @staticmethod
    def cross_fit(settings: Settings, training: Training, tick: Tick) -> tuple["Geometry", HeldOut]:
        """Fit on all rows, and also return the held-out scores."""
        if settings.has_quick_folds:
            held_out = held_out_along([settings], training, tick)[0]
            return Geometry.in_own_kernel(settings, training, held_out), held_out
        fit = _on_learned_map if settings.is_learned else _on_components
        return fit(settings, training, tick)

    @staticmethod
    def in_own_kernel(settings: Settings, training: Training, held_out: HeldOut) -> "Geometry":
        """Fit a formulation that has a kernel on all rows, with no other map."""
        # A dense matrix gains nothing from a start of low rank.
        starts = held_out.starts if is_thin(settings.variant.formulation) else ()
        fitted = Ellipsoids.fit(settings.variant, training.rows, settings.calibrate, starts)
        return Geometry(None, fitted)

    def transform(self, X: Floats) -> Floats:
        """Return encoded rows in the map's coordinates."""
        return X if self.map is None else self.map.transform(X)

    def place(self, X: Floats) -> tuple[Placement, Floats]:
        """Return the ellipsoids' scores of encoded rows, and the map's doubt about each row."""
        mapped = self.transform(X)
        doubts = learned.doubts_of(mapped) if self.ellipsoids.on_axes else np.zeros(len(X))
        return self.ellipsoids.place(mapped), doubts


@borrowed_threads()
def held_out_along(candidates: list[Settings], training: Training, tick: Tick) -> list[HeldOut]:
    """Return each candidate's held-out scores, from warm-started cheap fits on each fold."""
    rows, folds = training.rows, training.folds
    unscored = never_held_out(rows.codes, folds)
    parts = [*folds, (np.arange(len(rows.X)), unscored)] if len(unscored) else folds
    places, balanced = np.concatenate([test for _, test in parts]), candidates[0].calibrate
    formulations = [settings.variant.formulation for settings in candidates]
    if all(has_thin_folds(formulation, len(rows.X)) for formulation in formulations):
        found = fit_thin_folds(formulations, rows, parts, balanced, tick)
        return [HeldOut(places, own, np.zeros(len(places)), starts) for own, starts in found]
    variants, placements = [in_folds(settings.variant) for settings in candidates], []
    with held_warnings():
        for train, test in parts:
            fitted = Ellipsoids.along(variants, rows.take(train), balanced)
            placements.append([ellipsoids.place(rows.X[test]) for ellipsoids in fitted])
            tick()
    return [
        HeldOut(places, Placement(*np.concatenate(own, axis=1)), np.zeros(len(places)))
        for own in zip(*placements, strict=True)
    ]


def _on_learned_map(settings: Settings, training: Training, tick: Tick) -> tuple[Geometry, HeldOut]:
    """Cross-fit the map, and fit the ellipsoids once, on its held-out scores."""
    assert settings.kernel is not None
    rng = np.random.default_rng(settings.seed)
    rows, folds, encoder = training.rows, training.folds, training.encoder
    layout = Layout(encoder.owners, encoder.scored, training.families)
    fitted, parts = learn_map(settings.kernel, rows, layout, folds, rng, tick)
    unscored = never_held_out(rows.codes, folds)
    places = np.concatenate([*(test for _, test in folds), unscored])
    scores = np.vstack([*parts, fitted.transform(rows.X[unscored])])
    ellipsoids = Ellipsoids.fit_on_axes(
        settings.variant,
        Rows(scores, rows.codes[places], rows.weights[places]),
        balanced=settings.calibrate,
        in_sample=functools.cache(lambda: fitted.transform(rows.X[places])),
    )
    held_out = HeldOut(places, ellipsoids.place(scores), learned.doubts_of(scores))
    return Geometry(fitted, ellipsoids), held_out


def _on_components(settings: Settings, training: Training, tick: Tick) -> tuple[Geometry, HeldOut]:
    """Cross-fit the map and the ellipsoids together. A single fold's own model is kept."""
    rows, folds = training.rows, training.folds

    def fit(train: Rows) -> Geometry:
        rng, fitted = np.random.default_rng(settings.seed), None
        if settings.kernel is not None:
            fitted = ComponentMap.fit(settings.kernel, train.X, train.weights, rng)
            train = train.thinned(components.MAX_CLASS_ROWS * train.n_classes, rng)
            train = train._replace(X=fitted.transform(train.X))
        geometry = Geometry(fitted, Ellipsoids.fit(settings.variant, train, settings.calibrate))
        tick()
        return geometry

    final = fit(rows.take(folds[0][0]) if len(folds) == 1 else rows)
    unscored, placements = never_held_out(rows.codes, folds), []
    with held_warnings():
        for train, test in folds:
            own = final if len(folds) == 1 else fit(rows.take(train))
            placements.append(own.place(rows.X[test])[0])
    if len(unscored):
        placements.append(final.place(rows.X[unscored])[0])
    places = np.concatenate([*(test for _, test in folds), unscored])
    placement = Placement(*np.concatenate(placements, axis=1))
    return final, HeldOut(places, placement, np.zeros(len(places)))
