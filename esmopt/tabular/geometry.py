"""Fitting the feature map and its ellipsoids, with held-out scores for the training rows."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.rows import LabelledRows
from esmopt._typing import Floats, Integers
from esmopt.errors import held_warnings
from esmopt.geometry.separation import Placement
from esmopt.parts.learned.class_scores import LearnedMap, doubts_of
from esmopt.parts.learned.learning import Layout, learn_map
from esmopt.selection.fold_fits import FoldFits, Request
from esmopt.selection.folds import never_held_out
from esmopt.tabular.components import MAX_CLASS_ROWS, ComponentMap
from esmopt.tabular.ellipsoids import Ellipsoids
from esmopt.tabular.settings import Settings
from esmopt.tabular.training import Training

Tick = Callable[[], Any]
"""Called after each fold, and after the last fit."""


class HeldOut(NamedTuple):
    """The held-out scores of the training rows, each from a model that was fitted without it.

    `places` are the rows' indices, in the order of the folds. Rows that no fold could hold out come
    last. `doubts` are those of :func:`doubts_of`. `start` may be a warm start for the final fit.
    """

    places: Integers
    placement: Placement
    doubts: Floats
    is_joint: bool = False
    start: Any = None
    swallows_class: bool = False


class Geometry(NamedTuple):
    """The map, if there is one, and the ellipsoids in its coordinates."""

    map: LearnedMap | ComponentMap | None
    ellipsoids: Ellipsoids

    @staticmethod
    def cross_fit(settings: Settings, training: Training, tick: Tick) -> tuple["Geometry", HeldOut]:
        """Fit on all rows, and also return the held-out scores."""
        if settings.has_quick_folds:
            folds = QuickFolds(training, settings.calibrate)
            ((_, held_out),) = folds.held_out([settings])
            return folds.final(settings, held_out), held_out
        fit = _on_learned_map if settings.is_learned else _on_components
        return fit(settings, training, tick)

    def transform(self, X: Floats) -> Floats:
        """Return encoded rows in the map's coordinates."""
        return X if self.map is None else self.map.transform(X)

    def place(self, X: Floats) -> tuple[Placement, Floats]:
        """Return the ellipsoids' scores of encoded rows, and the map's doubt about each row."""
        mapped = self.transform(X)
        doubts = doubts_of(mapped) if isinstance(self.map, LearnedMap) else np.zeros(len(X))
        return self.ellipsoids.place(mapped), doubts


class QuickFolds:
    """Cheap fits in the folds, for convex formulations that have a kernel of their own."""

    def __init__(self, training: Training, balanced: bool) -> None:
        rows, folds = training.rows, training.folds
        unscored = never_held_out(rows.codes, folds)
        parts = [*folds, (np.arange(len(rows.X)), unscored)] if len(unscored) else folds
        self._rows, self._places = rows, np.concatenate([test for _, test in parts])
        self._fits = FoldFits(rows, np.arange(rows.n_classes), parts, balanced)

    def held_out(self, candidates: list[Settings]) -> Iterator[tuple[int, HeldOut]]:
        """Yield each candidate's number and its held-out scores."""
        requests = [Request(own.variant, own.multi_class) for own in candidates]
        for number, found in self._fits.fit(requests):
            if isinstance(found, Exception):
                raise found
            scores = found.placement(), np.zeros(len(self._places))
            yield (
                number,
                HeldOut(self._places, *scores, found.is_joint, found.start, found.swallows_class),
            )

    def final(self, settings: Settings, held_out: HeldOut) -> Geometry:
        """Fit on all rows, from where the folds ended."""
        return Geometry(None, Ellipsoids.fit(settings, self._rows, held_out.start))


def _on_learned_map(settings: Settings, training: Training, tick: Tick) -> tuple[Geometry, HeldOut]:
    """Cross-fit the map, and fit the ellipsoids once, on its held-out scores."""
    assert settings.kernel is not None
    rng = np.random.default_rng(settings.seed)
    rows, folds, encoder = training.rows, training.folds, training.encoder
    layout = Layout(encoder.owners, encoder.scored, training.families)
    fitted, parts = learn_map(
        settings.kernel.gamma, settings.kernel.power, rows, layout, folds, rng, tick
    )
    unscored = never_held_out(rows.codes, folds)
    places = np.concatenate([*(test for _, test in folds), unscored])
    scores = np.vstack([*parts, fitted.transform(rows.X[unscored])])
    scored = LabelledRows(scores, rows.codes[places], rows.weights[places])
    if settings.multi_class == "joint":
        ellipsoids = Ellipsoids.fit(settings, scored)
    else:
        in_sample = functools.cache(lambda: fitted.transform(rows.X[places]))
        ellipsoids = Ellipsoids.fit_on_axes(settings.variant, scored, settings.calibrate, in_sample)
    held_out = HeldOut(places, ellipsoids.place(scores), doubts_of(scores), ellipsoids.is_joint)
    return Geometry(fitted, ellipsoids), held_out


def _on_components(settings: Settings, training: Training, tick: Tick) -> tuple[Geometry, HeldOut]:
    """Cross-fit the map and the ellipsoids together. A single fold's own model is kept."""
    rows, folds = training.rows, training.folds

    def fit(train: LabelledRows) -> Geometry:
        rng, fitted = np.random.default_rng(settings.seed), None
        if settings.kernel is not None:
            fitted = ComponentMap.fit(settings.kernel, train.X, train.weights, rng)
            train = train.thinned(MAX_CLASS_ROWS * train.n_classes, rng)
            train = train._replace(X=fitted.transform(train.X))
        geometry = Geometry(fitted, Ellipsoids.fit(settings, train))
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
    placement = Placement(*map(np.vstack, zip(*placements, strict=True)))
    return final, HeldOut(places, placement, np.zeros(len(places)), final.ellipsoids.is_joint)
