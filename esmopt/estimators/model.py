"""A fitted classifier: the value of each stage, and the pass of new rows through them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats
from esmopt.encoding import Encoder
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.geometry import Geometry
from esmopt.estimators.outliers import Outliers
from esmopt.estimators.rejection import Answers, RejectionRule
from esmopt.rows import in_batches

_LEAST_WIDTH = 100
"""Narrower rows count as this wide, which keeps a batch to 20,000 of them."""


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Everything that a classifier predicts with. Its methods take cells, as the encoder reads."""

    encoder: Encoder
    geometry: Geometry
    calibration: Calibration | None
    outliers: Outliers
    rule: RejectionRule

    def answer(self, cells: Floats, screen: bool = True) -> Answers:
        """Answer for each row. Without `screen`, none is an outlier."""
        parts = []
        for batch, X in self._batches(cells):
            placement, doubts = self.geometry.place(X)
            is_outlier, is_empty = np.zeros(len(X), dtype=bool), self.encoder.is_empty(batch)
            if screen:
                is_outlier = self.outliers.find(X, self.encoder.count_unseen(batch), doubts)
            parts.append(self.rule.decide(placement, self.calibration, is_outlier, is_empty))
        return Answers.joined(parts)

    def separation(self, cells: Floats) -> Floats:
        """Return r against each ellipsoid."""
        parts = [self.geometry.place(X)[0].separation for _, X in self._batches(cells)]
        return np.concatenate(parts)

    def novelty(self, cells: Floats) -> Floats:
        """Return how unlike the training rows each row is."""
        parts = [
            self.outliers.scores(X, self.encoder.count_unseen(batch), self.geometry.place(X)[1])
            for batch, X in self._batches(cells)
        ]
        return np.concatenate(parts)

    def _batches(self, cells: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield a few rows' cells at a time, with their features."""
        widest = max(self.rule.n_classes**2, self.encoder.width, _LEAST_WIDTH)
        for batch in in_batches(cells, widest):
            yield batch, self.encoder.expand(batch)
