"""The rejection policy: turning the ellipsoids' scores into predictions and rejections."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from esmopt._support.rows import versus
from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.geometry.separation import Placement
from esmopt.selection.calibration import Calibration
from esmopt.selection.rejection import RejectionRule, Verdict, masked_labels

REASONS = np.array(["", "ambiguous", "outlier", "empty"])


class Answers(NamedTuple):
    """For some rows: the class, each class's score, the confidence, and an index into `REASONS`.

    The confidence is −1 for a row that is rejected at any threshold.
    """

    codes: Integers
    scores: Floats
    confidence: Floats
    reason_codes: Integers

    @property
    def rejected(self) -> Mask:
        """Which rows are rejected."""
        return self.reason_codes > 0

    @property
    def reasons(self) -> Labels:
        """Why each row is rejected, or "" if it is accepted."""
        return REASONS[self.reason_codes]

    @property
    def tied(self) -> Mask | None:
        """With two classes, the rows that favour neither, so that the labels' order decides."""
        return self.scores[:, 0] == self.scores[:, 1] if self.scores.shape[1] == 2 else None

    def masked(self, classes: Labels) -> np.ma.MaskedArray:
        """Return the classes, with the rejected rows masked."""
        return masked_labels(classes, self.codes, self.rejected)

    def verdict(self, policy: "Policy") -> Verdict:
        """Return the same answers, as a goal takes them."""
        proba = None if policy.on_separation else np.exp(self.scores)
        return Verdict(self.codes, self.confidence, self.rejected, proba)

    @classmethod
    def joined(cls, parts: Iterable["Answers"]) -> "Answers":
        """Join the answers for several batches of rows."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def frame(self, classes: Labels, index: pd.Index | None = None) -> pd.DataFrame:
        """Return the columns `prediction`, `rejected`, `reason` and `score`."""
        columns = {
            "prediction": classes[self.codes],
            "rejected": self.rejected,
            "reason": self.reasons,
            "score": np.maximum(self.confidence, 0),
        }
        return pd.DataFrame(columns, index=index)


class Evidence(NamedTuple):
    """For some rows: each class's score, and its r against each other class.

    The scores are log-probabilities. Without calibration they are each class's least r, and
    `crosses_none` marks the rows none of whose segments meets an ellipsoid.
    """

    scores: Floats
    separations: Floats
    crosses_none: Mask | None

    def average(self, rows: Integers, others: list["Evidence"]) -> None:
        """Replace the evidence of some `rows` by the mean of several `others` for those rows."""
        scores, separations = (np.array([other[part] for other in others]) for part in (0, 1))
        of_probabilities = logsumexp(scores, axis=0) - np.log(len(others))
        self.scores[rows] = of_probabilities if self.crosses_none is None else scores.mean(axis=0)
        self.separations[rows] = separations.mean(axis=0)


@dataclass(frozen=True, eq=False)
class Policy(RejectionRule):
    """The rejection rule of a table's model, which also rejects outliers and empty rows.

    With `on_separation`, the confidence is not a probability but the top class's least |r| against
    another class.
    """

    n_classes: int
    on_separation: bool

    def weigh(self, placement: Placement, calibration: Calibration | None) -> Evidence:
        """Turn the ellipsoids' scores into a score for each class."""
        separations = versus(placement.separation, self.n_classes, np.inf)
        if calibration is None:
            return Evidence(
                separations.min(axis=2), separations, placement.crossing.max(axis=1) == 0
            )
        scores = calibration.log_proba(placement.clearance, self.n_classes)
        return Evidence(scores, separations, None)

    def decide(
        self, evidence: Evidence, is_outlier: Mask, is_empty: Mask | bool = False
    ) -> Answers:
        """Predict or reject each row, given its evidence."""
        scores, separations, crosses_none = evidence
        if self.on_separation:
            codes = scores.argmax(axis=1)
            confidence = np.abs(separations[np.arange(len(codes)), codes]).min(axis=1)
            unsure = confidence < self.threshold
        else:
            codes, confidence, unsure, _ = self.judge(np.exp(scores))
        # The paper's own outlier lies off to the side, where none of its segments crosses.
        aside = unsure & (False if crosses_none is None else crosses_none)
        reasons = np.where(is_empty, 3, np.where(is_outlier | aside, 2, unsure))
        return Answers(codes, scores, np.where(is_outlier | is_empty, -1.0, confidence), reasons)
