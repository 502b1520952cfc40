"""From the ellipsoids' clearances to class probabilities."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, log_softmax, logsumexp

from esmopt._support.rows import Rows, class_pairs
from esmopt._typing import Floats, Integers
from esmopt.geometry.threads import with_borrowed_threads

_SLOPE_PRIOR = (2.0, 3.0)
"""Mean and deviation of the slope's prior. It keeps the fit finite on few or separable rows."""

_SHARPNESS_PRIOR = 0.01
"""The prior standard deviation of the lines' common factor, for each class beyond the second."""

_SHARPNESS_ODDS = 1_000_000
"""That factor is fitted on a sample, with at most this many rows × classes²."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """Platt scaling: for each pair of classes, an increasing line from clearance to log-odds."""

    slopes: Floats
    offsets: Floats

    @classmethod
    def fit(cls, scores: Floats, codes: Integers, weights: Floats) -> "Calibration":
        """Fit on held-out `scores`, which have one column for each pair of classes."""
        n_classes, lines = int(codes.max()) + 1, []
        for column, pair in zip(scores.T, class_pairs(n_classes), strict=True):
            rows = np.isin(codes, pair)
            lines.append(_fit_line(column[rows], codes[rows] == pair[1], weights[rows]))
        pairwise = cls(*np.transpose(lines))
        if n_classes == 2:
            return pairwise
        some = np.random.default_rng(0).permutation(len(codes))[: _SHARPNESS_ODDS // n_classes**2]
        return pairwise._sharpened(Rows(scores[some], codes[some], weights[some]), n_classes)

    def log_proba(self, scores: Floats, n_classes: int) -> Floats:
        """Combine the pairs' odds into log-probabilities: 1 / pᵢ ∝ 1 + Σⱼ odds(j against i).

        That is exact if the pairwise odds are consistent.
        """
        against = -versus(self.slopes * scores + self.offsets, n_classes, 0.0)
        return log_softmax(-logsumexp(against, axis=2), axis=1)

    def _sharpened(self, rows: Rows, n_classes: int) -> "Calibration":
        """Scale all lines by the one factor that minimises the combined log loss.

        Each line is fitted on few rows, so it leaves a small probability to the wrong class. Those
        add up over all rival classes, and with many classes even a clear row would be rejected.
        """
        (scores, codes, weights), deviation = rows, _SHARPNESS_PRIOR * (n_classes - 2)

        def scaled(factor: float) -> Calibration:
            return Calibration(factor * self.slopes, factor * self.offsets)

        def loss(factor: float) -> float:
            own = scaled(factor).log_proba(scores, n_classes)[np.arange(len(codes)), codes]
            return ((factor - 1) / deviation) ** 2 / 2 - weights @ own / weights.mean()

        return scaled(minimize_scalar(loss, bounds=(0.5, 4), options={"xatol": 1e-3}).x)


def versus(scores: Floats, n_classes: int, diagonal: float) -> Floats:
    """Arrange pair scores as (rows, i, j): how much each row favours class i over class j."""
    table = np.full((len(scores), n_classes, n_classes), diagonal)
    negative, positive = np.transpose(class_pairs(n_classes))
    table[:, positive, negative], table[:, negative, positive] = scores, -scores
    return table


@with_borrowed_threads  # BLAS's threads only slow down a problem in two variables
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
