"""The rejection policy: turning the ellipsoids' scores into predictions and rejections."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import binom

from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.errors import RejectionWarning
from esmopt.estimators.calibration import Calibration, versus
from esmopt.geometry.separation import Placement

REASONS = np.array(["", "ambiguous", "outlier", "empty"])

_COVERAGES = np.linspace(0.05, 1, 39)
"""The fractions of accepted rows whose thresholds `max_error` tests, 2.5% apart."""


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
        # Strings of a fixed width would cut short whatever the mask is filled with.
        classes = classes.astype(object) if classes.dtype.kind in "US" else classes
        return np.ma.array(classes[self.codes], mask=self.rejected)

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


@dataclass(frozen=True)
class Policy:
    """Reject outliers, empty rows, and rows whose confidence is below `threshold`.

    The confidence is the top class's probability, or with `on_separation` its least |r| against
    another class.
    """

    n_classes: int
    threshold: float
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
        codes, rows = scores.argmax(axis=1), np.arange(len(scores))
        if self.on_separation:
            confidence = np.abs(separations[rows, codes]).min(axis=1)
        else:
            confidence = np.exp(scores[rows, codes])
        unsure = confidence < self.threshold
        # The paper's own outlier lies off to the side, where none of its segments crosses.
        aside = unsure & (False if crosses_none is None else crosses_none)
        reasons = np.where(is_empty, 3, np.where(is_outlier | aside, 2, unsure))
        return Answers(codes, scores, np.where(is_outlier | is_empty, -1.0, confidence), reasons)

    def with_coverage(self, answers: Answers, weights: Floats, coverage: float) -> "Policy":
        """Return the policy that accepts the fraction `coverage` of the held-out rows."""
        threshold = for_coverage(answers.confidence, weights, coverage)
        return replace(self, threshold=max(threshold, 0.0))

    def with_guarantee(
        self,
        planned: tuple[Answers, Integers],
        tested: tuple[Answers, Integers] | None,
        max_error: float,
        level: float,
    ) -> "Policy":
        """Apply :func:`for_error` to two samples of answers, each with its true classes."""
        threshold = None
        if tested is not None:
            planning, testing = ((a.confidence, a.codes != codes) for a, codes in (planned, tested))
            threshold = for_error(planning, testing, max_error, level)
        if threshold is None:
            message = (
                f"{len(tested[1]) if tested else 0} held-out rows cannot show an error of at most "
                f"{max_error:g} with probability {level:g}, so every row is rejected. Allow a "
                "higher error (max_error), lower confidence_level, or fit on more rows."
            )
            warnings.warn(message, RejectionWarning, stacklevel=4)
        return replace(self, threshold=np.inf if threshold is None else threshold)


def for_coverage(confidence: Floats, weights: Floats, coverage: float) -> float:
    """Return the highest threshold that accepts a share `coverage` of held-out rows."""
    if coverage == 1:
        return 0.0
    return -float(np.quantile(-confidence, coverage, weights=weights, method="inverted_cdf"))


def for_error(
    planning: tuple[Floats, Mask], testing: tuple[Floats, Mask], max_error: float, level: float
) -> float | None:
    """Return a threshold that keeps the error within `max_error`, with probability `level`.

    Each sample holds its rows' confidences, and which of them are wrong. A negative confidence
    marks an outlier. `testing` must be independent of the model and of `planning`.

    Thresholds are tested from strict to lenient by an exact binomial test, until one fails. Testing
    in a fixed sequence needs no correction for multiplicity. `planning` fixes that sequence, which
    starts at the threshold that is most likely to pass. The result is None if that one fails.
    """
    ones = np.ones(len(planning[0]))
    thresholds = np.maximum([for_coverage(planning[0], ones, share) for share in _COVERAGES], 0)
    accepted, wrong = _counts(*planning, thresholds)
    risk, expected = (wrong + 0.5) / (accepted + 1), accepted * len(testing[0]) / len(ones)
    start = int(np.argmax((max_error - risk) * np.sqrt(expected)))
    accepted, wrong = _counts(*testing, thresholds[start:])
    passed = np.logical_and.accumulate(binom.cdf(wrong, accepted, max_error) <= 1 - level)
    return float(thresholds[start:][passed][-1]) if passed.any() else None


def _counts(confidence: Floats, is_wrong: Mask, thresholds: Floats) -> tuple[Floats, Floats]:
    accepted = confidence >= thresholds[:, None]
    return accepted.sum(axis=1), (accepted & is_wrong).sum(axis=1)
