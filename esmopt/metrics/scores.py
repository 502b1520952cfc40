"""Scores for predictions of which some are rejected."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_number, check_row_weights
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Mask
from esmopt.errors import InputError
from esmopt.selection.rejection import DEFAULT_COST

DEFAULT_XI = 0.1
"""The cost of a rejection in AR."""


class RejectionScores(NamedTuple):
    """The paper's five scores.

    Attributes
    ----------
    AR : float
        WC − ξ·R, the paper's main score. A wrong answer costs nothing in it, so rejecting a row
        never raises it.
    A : float
        The accuracy on the accepted rows, WC / (WC + MC). It is 0 if all rows are rejected.
    WC, MC, R : float
        The fractions of all rows that are well classified, misclassified and rejected. They sum to
        1.
    """

    AR: float
    A: float
    WC: float
    MC: float
    R: float


class RiskCoverage(NamedTuple):
    """The risk-coverage curve: the error among the accepted rows at each confidence threshold.

    Attributes
    ----------
    coverage, risk, thresholds : arrays of shape (thresholds,)
        The thresholds are in decreasing order. At each, `coverage` is the fraction of rows that are
        accepted, and `risk` is the error rate among them.
    """

    coverage: Floats
    risk: Floats
    thresholds: Floats

    @property
    def area(self) -> float:
        """The area under the curve (AURC): the sum of each risk times its step in coverage."""
        return float(np.diff(self.coverage, prepend=0) @ self.risk)


@documented()
def rejection_scores(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    xi: float = DEFAULT_XI,
    sample_weight: ArrayLike | None = None,
) -> RejectionScores:
    """Return the paper's five scores: AR, A, WC, MC and R.

    Parameters
    ----------
    xi : float
        The cost ξ of a rejection in AR = WC − ξ·R.

    Returns
    -------
    RejectionScores

    Examples
    --------
    >>> answers = np.ma.array([0, 1, 1, 0], mask=[False, False, False, True])
    >>> rejection_scores([0, 1, 0, 1], answers).AR
    0.475
    """
    check_number("xi", xi)
    correct, shares = _outcomes(y_true, y_pred, sample_weight)
    rejected = np.ma.getmaskarray(np.ma.asarray(y_pred)).ravel()
    groups = (correct & ~rejected, ~correct & ~rejected, rejected)
    well, wrong, refused = (float(shares[group].sum()) for group in groups)
    accuracy = well / (well + wrong) if well else 0.0
    return RejectionScores(well - xi * refused, accuracy, well, wrong, refused)


@documented()
def chow_cost(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    cost: float = DEFAULT_COST,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return Chow's cost: the error rate plus `cost` times the rejection rate. Lower is better.

    Parameters
    ----------
    cost : float
        The cost of a rejection, where a wrong answer costs 1.

    Returns
    -------
    float
    """
    check_number("cost", cost)
    scores = rejection_scores(y_true, y_pred, sample_weight=sample_weight)
    return scores.MC + cost * scores.R


@documented()
def risk_coverage_curve(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    confidence: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    tied: ArrayLike | None = None,
) -> RiskCoverage:
    """Return the error among the accepted rows, as rows are accepted from the most confident.

    Rows of equal confidence are accepted together. A mask on `y_pred` is ignored, because
    `confidence` alone decides what is rejected.

    Returns
    -------
    RiskCoverage
    """
    correct, shares = _outcomes(y_true, y_pred, sample_weight)
    wrong = np.where(False if tied is None else tied, 0.5, ~correct)
    levels = np.asarray(confidence, dtype=np.float64)
    if levels.shape != correct.shape or np.isnan(levels).any():
        raise InputError("confidence must hold one number, and no NaN, for each row.")
    counted = shares > 0
    negated, group = np.unique(-levels[counted], return_inverse=True)
    coverage = np.cumsum(np.bincount(group, shares[counted]), dtype=np.float64)
    errors = np.cumsum(np.bincount(group, (shares * wrong)[counted]))
    return RiskCoverage(coverage, errors / coverage, -negated)


@documented()
def aurc(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    confidence: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    tied: ArrayLike | None = None,
) -> float:
    """Return the area under the risk-coverage curve (AURC). Lower is better.

    It is the mean error among the accepted rows, over all rates of rejection. It is low if the
    classifier makes few errors and gives them its lowest confidence.

    Returns
    -------
    float
    """
    return risk_coverage_curve(y_true, y_pred, confidence, sample_weight, tied=tied).area


def _outcomes(y_true: Any, y_pred: Any, sample_weight: Any) -> tuple[Mask, Floats]:
    """Return which predictions are right, and each row's share of the weight."""
    truth, answers = np.ravel(np.asarray(y_true)), np.ravel(np.ma.getdata(y_pred))
    if truth.shape != answers.shape or not len(truth):
        raise InputError(
            f"There are {len(truth)} labels and {len(answers)} predictions. "
            "Pass one of each for every row."
        )
    weights = check_row_weights(sample_weight, len(truth))
    return np.asarray(truth == answers), weights / weights.sum()
