"""Everything that a fitted classifier predicts with."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.estimators.calibration import Calibration, versus
from esmopt.estimators.machine import Machine
from esmopt.estimators.outliers import OutlierGate
from esmopt.geometry.separation import Placement


class Verdict(NamedTuple):
    """The answers for some rows. `scores` has one column for each class."""

    codes: Integers
    scores: Floats
    confidence: Floats
    rejected: Mask
    outlier: Mask

    @property
    def reasons(self) -> Labels:
        """ "outlier", "ambiguous", or "" for an accepted row."""
        return np.select([self.outlier, self.rejected], ["outlier", "ambiguous"], "")


@dataclass(frozen=True, eq=False)
class Judge:
    """The step from placements to verdicts.

    A row is rejected if its confidence is below `threshold`. The confidence is the top class's
    probability, or with `on_separation` its least |r| against another class.
    """

    n_classes: int
    calibration: Calibration | None
    threshold: float
    on_separation: bool

    def decide(self, placement: Placement, far: Mask) -> Verdict:
        """Decide on placed rows, of which the gate has excluded those that are `far`."""
        separations = versus(placement.separation, self.n_classes, np.inf)
        if self.calibration is None:
            scores = separations.min(axis=2)
        else:
            scores = self.calibration.log_proba(placement.clearance, self.n_classes)
        codes, rows = scores.argmax(axis=1), np.arange(len(scores))
        if self.on_separation:
            confidence = np.abs(separations[rows, codes]).min(axis=1)
        else:
            confidence = np.exp(scores[rows, codes])
        unsure = confidence < self.threshold
        # The paper's own outlier lies off to the side, where none of its segments crosses.
        aside = unsure & (placement.crossing.max(axis=1) == 0) & (self.calibration is None)
        return Verdict(codes, scores, np.where(far, -1.0, confidence), unsure | far, far | aside)


@dataclass(frozen=True, eq=False)
class Model:
    """The ellipsoids, the outlier gate and the decision step."""

    machine: Machine
    gate: OutlierGate
    judge: Judge

    def decide(self, X: Floats) -> Verdict:
        """Decide on checked rows, in batches whose size keeps the pair tables small."""
        n_batches = min(len(X) * self.judge.n_classes**2 // 1_000_000 + 1, len(X))
        verdicts = (
            self.judge.decide(self.machine.place(rows), self.gate.excludes(self.gate.radii(rows)))
            for rows in np.array_split(X, n_batches)
        )
        return Verdict(*map(np.concatenate, zip(*verdicts, strict=True)))
