"""From the ellipsoids' clearances to class probabilities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_softmax, logsumexp

from esmopt._support.rows import LabelledRows, as_pair_scores, class_pairs, versus
from esmopt._support.threads import with_borrowed_threads
from esmopt._typing import Floats, Integers
from esmopt.selection.multi_class import spread_of

_SLOPE_PRIOR = (2.0, 3.0)
"""Mean and deviation of the slope's prior. It keeps the fit finite on few or separable rows."""

_JOINT_SLOPE_PRIOR = (4.0, 10.0)
"""The same for the slope of a softmax, which all rows inform."""

_BIAS_PRIOR = 0.3
"""The prior standard deviation of a class's bias in a softmax. It shrinks those of small
classes."""

_LEAST_SLOPE = 1e-3
"""Scores that are worse than chance must not be turned round."""

_NEWTON_STEPS = 50

_NEGLIGIBLE = 1e-10
"""A change of the summed log loss that no choice or probability depends on."""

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
    def fit(
        cls, scores: Floats, codes: Integers, weights: Floats, unit: float | None = None
    ) -> "Calibration":
        """Fit on held-out `scores`, which have one column for each pair of classes.

        The weight `unit` counts as one row beside the priors. None is the mean weight.
        """
        n_classes, lines = int(codes.max()) + 1, []
        for column, pair in zip(scores.T, class_pairs(n_classes), strict=True):
            rows = np.isin(codes, pair)
            counts = weights[rows] / (unit or weights[rows].mean())
            lines.append(_fit_line(column[rows], codes[rows] == pair[1], counts))
        pairwise = cls(*np.transpose(lines))
        if n_classes == 2:
            return pairwise
        some = np.random.default_rng(0).permutation(len(codes))[: _SHARPNESS_ODDS // n_classes**2]
        return pairwise._sharpened(
            LabelledRows(scores[some], codes[some], weights[some] / (unit or weights[some].mean())),
            n_classes,
        )

    @classmethod
    def fit_joint(
        cls, scores: Floats, codes: Integers, weights: Floats, unit: float | None = None
    ) -> "Calibration":
        """Fit on `scores` that are differences of one score for each class.

        The probabilities are a softmax of those, with one slope and a bias for each class.
        """
        n_classes = int(codes.max()) + 1
        slope, *biases = _fit_softmax(
            _by_class(scores, n_classes), codes, weights / (unit or weights.mean())
        )
        return cls(np.full(scores.shape[1], slope), as_pair_scores(np.array([biases]))[0])

    @classmethod
    def fit_unscaled(
        cls, scores: Floats, codes: Integers, weights: Floats, is_joint: bool
    ) -> "Calibration":
        """Fit on held-out scores of any scale. Weights count as rows, unless they are small."""
        n_classes = int(codes.max()) + 1
        if is_joint:
            spreads = np.array([spread_of(_by_class(scores, n_classes), weights)])
        else:
            pairs = zip(scores.T, class_pairs(n_classes), strict=True)
            spreads = np.array(
                [spread_of(own, weights * np.isin(codes, pair)) for own, pair in pairs]
            )
        fit = cls.fit_joint if is_joint else cls.fit
        found = fit(scores / spreads, codes, weights, min(weights.mean(), 1.0))
        return cls(found.slopes / spreads, found.offsets)

    def log_proba(self, scores: Floats, n_classes: int) -> Floats:
        """Combine the pairs' odds into log-probabilities: 1 / pᵢ ∝ 1 + Σⱼ odds(j against i).

        That is exact if the pairwise odds are consistent.
        """
        against = -versus(self.slopes * scores + self.offsets, n_classes, 0.0)
        return log_softmax(-logsumexp(against, axis=2), axis=1)

    def _sharpened(self, rows: LabelledRows, n_classes: int) -> "Calibration":
        """Scale all lines by the one factor that minimises the combined log loss.

        Each line is fitted on few rows, so it leaves a small probability to the wrong class. Those
        add up over all rival classes, and with many classes even a clear row would be rejected.
        """
        (scores, codes, weights), deviation = rows, _SHARPNESS_PRIOR * (n_classes - 2)

        def scaled(factor: float) -> Calibration:
            return Calibration(factor * self.slopes, factor * self.offsets)

        def loss(factor: float) -> float:
            own = scaled(factor).log_proba(scores, n_classes)[np.arange(len(codes)), codes]
            return ((factor - 1) / deviation) ** 2 / 2 - float(weights @ own)

        return scaled(minimize_scalar(loss, bounds=(0.5, 4), options={"xatol": 1e-3}).x)


def _fit_line(scores: Floats, positive: np.ndarray, weights: Floats) -> Floats:
    """Return the slope and the offset of least log loss and prior."""
    mean, deviation = _SLOPE_PRIOR
    design, signs = np.column_stack([scores, np.ones(len(scores))]), np.where(positive, -1.0, 1.0)

    def loss(line: Floats) -> tuple[float, Floats, Floats]:
        odds = design @ line
        proba = expit(odds)
        hessian = design.T * (weights * proba * (1 - proba)) @ design
        return (
            float(weights @ np.logaddexp(0, signs * odds)),
            weights * (proba - positive) @ design,
            hessian,
        )

    return _most_likely(loss, np.array([mean, 0.0]), np.array([deviation**-2, 0.0]))


def _by_class(pair_scores: Floats, n_classes: int) -> Floats:
    """Return each class's score, less the first's, from their differences."""
    return np.pad(pair_scores[:, : n_classes - 1], ((0, 0), (1, 0)))


def _fit_softmax(scores: Floats, codes: Integers, weights: Floats) -> Floats:
    """Return the slope, and then the biases, of least log loss and prior."""
    truth = np.eye(scores.shape[1])[codes]

    def loss(point: Floats) -> tuple[float, Floats, Floats]:
        proba = np.exp(logs := log_softmax(point[0] * scores + point[1:], axis=1))
        centred = scores - np.sum(proba * scores, axis=1, keepdims=True)
        residuals, weighted = weights[:, None] * (proba - truth), weights[:, None] * proba
        hessian = np.diag(np.append(np.vdot(weighted, centred**2), weighted.sum(axis=0)))
        hessian[1:, 1:] -= weighted.T @ proba
        hessian[0, 1:] = hessian[1:, 0] = np.sum(weighted * centred, axis=0)
        gradient = np.append(np.vdot(residuals, scores), residuals.sum(axis=0))
        return -weights @ logs[np.arange(len(codes)), codes], gradient, hessian

    mean, deviation = _JOINT_SLOPE_PRIOR
    deviations = np.append(deviation, np.full(scores.shape[1], _BIAS_PRIOR))
    return _most_likely(loss, np.append(mean, np.zeros(scores.shape[1])), deviations**-2)


@with_borrowed_threads  # BLAS's threads only slow down a problem in so few variables
def _most_likely(
    loss: Callable[[Floats], tuple[float, Floats, Floats]], prior: Floats, precision: Floats
) -> Floats:
    """Minimise a convex loss, given with its gradient and Hessian, plus a normal prior.

    This is Newton's method. The first variable, a slope, stays positive.
    """

    def total(point: Floats) -> tuple[float, Floats, Floats]:
        (value, gradient, hessian), pull = loss(point), precision * (point - prior)
        return (
            value + float(pull @ (point - prior)) / 2,
            gradient + pull,
            hessian + np.diag(precision + _NEGLIGIBLE),
        )

    point, (value, gradient, hessian) = prior, total(prior)
    for _ in range(_NEWTON_STEPS):
        step = np.linalg.solve(hessian, gradient)
        if point[0] - step[0] < _LEAST_SLOPE:
            step[0] = point[0] - _LEAST_SLOPE
            step[1:] = np.linalg.solve(hessian[1:, 1:], gradient[1:] - hessian[1:, 0] * step[0])
        while gradient @ step > _NEGLIGIBLE and (trial := total(point - step))[0] > value:
            step /= 2
        if not gradient @ step > _NEGLIGIBLE:
            break
        point, (value, gradient, hessian) = point - step, trial
    return point
