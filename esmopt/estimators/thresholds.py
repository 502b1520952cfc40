"""Choosing the least confidence that is accepted."""

import numpy as np
from scipy.stats import binom

from esmopt._typing import Floats, Mask

_COVERAGES = np.linspace(0.05, 1, 39)


def for_coverage(confidence: Floats, weights: Floats, coverage: float) -> float:
    """Return the highest threshold that accepts a share `coverage` of held-out rows."""
    if coverage == 1:
        return 0.0
    return -float(np.quantile(-confidence, coverage, weights=weights, method="inverted_cdf"))


def for_error(
    planning: tuple[Floats, Mask], testing: tuple[Floats, Mask], max_error: float, level: float
) -> float | None:
    """Return a threshold whose accepted rows err at most `max_error`, with probability `level`.

    Each sample is rows' (confidence, is wrong), where a negative confidence marks an outlier.
    `testing` must be independent of the model and of `planning`.

    Thresholds are tested from strict to lenient by an exact binomial test, until one fails.
    Testing in a fixed sequence needs no correction for multiplicity. `planning` fixes that
    sequence: it starts where the test looks likeliest to pass. None means that it failed at once.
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
