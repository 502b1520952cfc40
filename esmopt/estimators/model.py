"""A fitted classifier: the value of each stage, and the pass of new rows through them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esmopt._typing import Floats, Mask
from esmopt.encoding import Encoder
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.ellipsoids import Ellipsoids
from esmopt.estimators.gate import OutlierGate
from esmopt.estimators.novelty import Novelty, doubts_of
from esmopt.estimators.rejection import Answers, RejectionRule
from esmopt.geometry.separation import Placement
from esmopt.maps import ComponentMap, LearnedMap

_BATCH_CELLS = 2_000_000
_BATCH_ROWS = 20_000


class Geometry(NamedTuple):
    """The map, if there is one, and the ellipsoids in its coordinates."""

    map: LearnedMap | ComponentMap | None
    ellipsoids: Ellipsoids

    def transform(self, X: Floats) -> Floats:
        """Return encoded rows in the map's coordinates."""
        return X if self.map is None else self.map.transform(X)

    def place(self, X: Floats) -> tuple[Placement, Floats]:
        """Return where encoded rows stand, and the map's doubt about each."""
        return self.place_mapped(self.transform(X))

    def place_mapped(self, mapped: Floats) -> tuple[Placement, Floats]:
        """Return :meth:`place` of rows that are mapped already."""
        doubts = doubts_of(mapped) if self.ellipsoids.on_axes else np.zeros(len(mapped))
        return self.ellipsoids.place(mapped), doubts


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Everything that a classifier predicts with. A model of file version 1 has no `novelty`."""

    encoder: Encoder
    geometry: Geometry
    calibration: Calibration | None
    gate: OutlierGate
    novelty: Novelty | None
    rule: RejectionRule

    def answer(self, cells: Floats, screen: bool = True) -> Answers:
        """Answer for rows that the encoder has read. Without `screen`, none is an outlier."""
        parts = [self._answer(batch, screen) for batch in self._batches(cells)]
        return Answers(*map(np.concatenate, zip(*parts, strict=True)))

    def separation(self, cells: Floats) -> Floats:
        """Return r against each ellipsoid."""
        rows = map(self.encoder.expand, self._batches(cells))
        return np.concatenate([self.geometry.place(X)[0].separation for X in rows])

    def novelty_of(self, cells: Floats) -> Floats:
        """Return each row's novelty, or for a model without that stage its radius in the gate."""
        parts = []
        for batch in self._batches(cells):
            X = self.encoder.expand(batch)
            if self.novelty is None:
                parts.append(self.gate.radii(X)[:, 0])
            else:
                doubts = (
                    self.geometry.place(X)[1] if self.geometry.ellipsoids.on_axes else 0 * X[:, 0]
                )
                parts.append(self.novelty.scores(X, self.encoder.count_unseen(batch), doubts))
        return np.concatenate(parts)

    def _answer(self, cells: Floats, screen: bool) -> Answers:
        X = self.encoder.expand(cells)
        placement, doubts = self.geometry.place(X)
        is_outlier: Mask = self.gate.excludes(self.gate.radii(X)) & screen
        if screen and self.novelty is not None and np.isfinite(self.novelty.limit):
            is_outlier |= (
                self.novelty.scores(X, self.encoder.count_unseen(cells), doubts)
                > self.novelty.limit
            )
        return self.rule.decide(
            placement, self.calibration, is_outlier, self.encoder.is_empty(cells)
        )

    def _batches(self, cells: Floats) -> list[Floats]:
        widest = max(self.rule.n_classes**2, self.encoder.width)
        n_batches = max(len(cells) * widest // _BATCH_CELLS, len(cells) // _BATCH_ROWS) + 1
        return np.array_split(cells, min(n_batches, len(cells)))
