"""Scores for classifiers that may reject, and scorers for scikit-learn's model selection.

The functions take predictions as `predict_or_reject` returns them: a masked array in which the
masked rows are the rejected ones. A plain array rejects nothing.
"""

from esmopt.metrics.answers import answer_by_margin, confidence_of, predict_or_reject, ties_of
from esmopt.metrics.scorers import SCORERS, make_scorer
from esmopt.metrics.scores import (
    DEFAULT_COST,
    DEFAULT_XI,
    RejectionScores,
    RiskCoverage,
    aurc,
    chow_cost,
    rejection_scores,
    risk_coverage_curve,
)

__all__ = [
    "RejectionScores",
    "RiskCoverage",
    "aurc",
    "chow_cost",
    "make_scorer",
    "predict_or_reject",
    "rejection_scores",
    "risk_coverage_curve",
]
