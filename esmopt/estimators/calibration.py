"""From the ellipsoids' clearances to class probabilities."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, logsumexp

from esmopt._typing import Floats, Integers
from esmopt.rows import class_pairs

_SLOPE_PRIOR = (2.0, 3.0)
"""Mean and deviation of the slope's prior. It keeps the fit finite on few or separable rows."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """A rising line from each pair's clearance to its log-odds (Platt scaling)."""

    slopes: Floats
    offsets: Floats

    @classmethod
    def fit(cls, scores: Floats, codes: Integers, weights: Floats) -> "Calibration":
        """Fit on held-out `scores`, which have one column for each pair of classes."""
        lines = []
        for column, pair in zip(scores.T, class_pairs(int(codes.max()) + 1), strict=True):
            rows = np.isin(codes, pair)
            lines.append(_fit_line(column[rows], codes[rows] == pair[1], weights[rows]))
        slopes, offsets = np.transpose(lines)
        return cls(slopes, offsets)

    def log_proba(self, scores: Floats, n_classes: int) -> Floats:
        """Couple the pairs: 1 / pᵢ ∝ 1 + Σⱼ odds(j against i), which is exact if they agree."""
        against = -versus(self.slopes * scores + self.offsets, n_classes, 0.0)
        return log_softmax(-logsumexp(against, axis=2), axis=1)


def versus(scores: Floats, n_classes: int, diagonal: float) -> Floats:
    """Arrange pair scores as (rows, i, j): how much each row favours class i over class j."""
    table = np.full((len(scores), n_classes, n_classes), diagonal)
    negative, positive = np.transpose(class_pairs(n_classes))
    table[:, positive, negative], table[:, negative, positive] = scores, -scores
    return table


def _fit_line(scores: Floats, positive: np.ndarray, weights: Floats) -> Floats:
    weights = weights / weights.mean()
    mean, deviation = _SLOPE_PRIOR

    def loss(line: Floats) -> tuple[float, Floats]:
        odds, surprise = line[0] * scores + line[1], (line[0] - mean) / deviation
        residuals = weights * (expit(odds) - positive)
        value = weights @ np.logaddexp(0, np.where(positive, -odds, odds)) + surprise**2 / 2
        return value, np.array([residuals @ scores + surprise / deviation, residuals.sum()])

    bounds = [(1e-3, None), (None, None)]
    return minimize(loss, np.array([mean, 0.0]), jac=True, bounds=bounds, tol=1e-10).x
