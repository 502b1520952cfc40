"""The scores of a set of answers, some of which are rejections."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_number, check_row_weights
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Mask
from esmopt.errors import InputError

DEFAULT_XI = 0.1
"""The cost of a rejection in AR."""

DEFAULT_COST = 0.25
"""The cost of a rejection in Chow's cost and in Chow's rule."""


class RejectionScores(NamedTuple):
    """The paper's five scores, as shares between 0 and 1.

    Attributes
    ----------
    AR : float
        WC − ξ R: what is right, less a cost for what is rejected. It never rewards a rejection.
    A : float
        The accuracy on the accepted rows; 0 if there are none.
    WC, MC, R : float
        The shares of all rows that are well classified, misclassified and rejected.
    """

    AR: float
    A: float
    WC: float
    MC: float
    R: float


class RiskCoverage(NamedTuple):
    """The error among accepted rows as the confidence threshold falls.

    Attributes
    ----------
    coverage, risk, thresholds : arrays of shape (thresholds,)
        The share of rows at or above each threshold, rising to 1, their error, and the thresholds.
    """

    coverage: Floats
    risk: Floats
    thresholds: Floats

    @property
    def area(self) -> float:
        """The area under it. Each row adds the risk at the threshold that first accepts it."""
        return float(np.diff(self.coverage, prepend=0) @ self.risk)


@documented()
def rejection_scores(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    xi: float = DEFAULT_XI,
    sample_weight: ArrayLike | None = None,
) -> RejectionScores:
    """Return AR, A, WC, MC and R.

    Parameters
    ----------
    xi : float
        The paper's ξ: the cost of a rejection in AR.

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
    """Return the mean cost when an error costs 1. Lower is better.

    Parameters
    ----------
    cost : float
        The cost of a rejection.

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
    """Accept rows in order of falling `confidence`, equal ones together. A mask is ignored.

    A row marked as `tied` between two classes is half an error, whichever class it was given.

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
    """Return the area under :func:`risk_coverage_curve`. Lower is better.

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
