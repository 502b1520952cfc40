"""The stage that tells outliers: rows outside the gate, and rows that are too novel."""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats, Mask
from esmopt.estimators.gate import OutlierGate
from esmopt.estimators.geometry import HeldOut
from esmopt.estimators.novelty import MAX_REFERENCES, Neighbourhood, Novelty
from esmopt.estimators.settings import Settings
from esmopt.estimators.training import Training
from esmopt.maps.softening import find_flags


@dataclass(frozen=True, eq=False)
class Outliers:
    """Both tests with their limits. A model of file version 1 has no `novelty`."""

    gate: OutlierGate
    novelty: Novelty | None

    @classmethod
    def fit(
        cls, settings: Settings, training: Training, held_out: HeldOut
    ) -> tuple["Outliers", Mask]:
        """Set the limits on the held-out rows. Also return which of those are past them."""
        rows, rate, margin = training.rows, settings.outlier_rate, settings.outlier_margin
        flags, rng = find_flags(rows.X), np.random.default_rng(settings.seed)
        gate = OutlierGate.around(rows.X, rows.weights, flags)
        novelty = Novelty(Neighbourhood.fit(rows, flags, rng))

        # The final model has more neighbours than a fold, unless both keep a sample. A limit from
        # the folds alone would be too lenient, so held-out rows are also each other's neighbours.
        units = training.units if len(rows.X) <= MAX_REFERENCES else None
        radii, scores = gate.radii(rows.X[held_out.places]), np.zeros(len(held_out.places))
        n_held = 0
        for train, test in training.folds:
            known, X, own = rows.take(train), rows.X[test], slice(n_held, n_held + len(test))
            radii[own] = OutlierGate.around(known.X, known.weights, flags).radii(X)
            unscaled = Novelty(Neighbourhood.fit(known, flags, rng))
            among = None if units is None else units[test]
            scores[own] = unscaled.scores(X, training.unseen[test], held_out.doubts[own], among)
            n_held += len(test)

        gate = gate if margin is None else gate.limited(radii, margin, rate)
        is_far = gate.excludes(radii)
        novelty = novelty.calibrated(scores[:n_held], is_far[:n_held], rate, margin)
        return cls(gate, novelty), is_far | (scores / novelty.unit > novelty.limit)

    def scores(self, X: Floats, unseen: Floats, doubts: Floats) -> Floats:
        """Return the novelty of encoded rows, or without that test their radius in the gate."""
        if self.novelty is None:
            return self.gate.radii(X)[:, 0]
        return self.novelty.scores(X, unseen, doubts)

    def find(self, X: Floats, unseen: Floats, doubts: Floats) -> Mask:
        """Tell which encoded rows are outliers."""
        is_far = self.gate.excludes(self.gate.radii(X))
        if self.novelty is None or np.isinf(self.novelty.limit):
            return is_far
        return is_far | (self.scores(X, unseen, doubts) > self.novelty.limit)
