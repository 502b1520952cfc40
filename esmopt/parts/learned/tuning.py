"""The parameters of the learned kernel, and the gradient of its leave-one-out error."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from esmopt._typing import Floats
from esmopt.parts.learned.distances import manhattan_slopes
from esmopt.parts.learned.metric import Metric
from esmopt.parts.learned.ranks import RANGE
from esmopt.parts.learned.ridge import Targets, left_out_error

_EDGES = np.array([-np.inf, *np.linspace(-RANGE / 2, RANGE / 2, 9)[1:-1], np.inf])
"""A column has its own slope in each of these ranges. Eight are enough to find a threshold."""

_MAX_DIRECTIONS = 300
"""With more columns than this, the smooth kernel uses this many random combinations of them."""

_PAIRS = 1000
"""The number of pairs of rows whose mean distance sets a kernel's width."""

_LEAST_PAIRS = 100
"""A wide table uses fewer, down to this number."""

_SMOOTH_WIDTH = 1.2
"""The smooth kernel falls faster than the sharp one, so it starts this much wider."""

_RIDGE = 0.3
"""The starting ridge, which suits most tables."""

_LEAST_RIDGE = 1e-3
"""The least ridge that is safe in single precision."""


class Tuning(NamedTuple):
    """The parameters of the learned kernel. They are all 0 for the plain kernel.

    For each column, `scales` has the logarithm of its weight. `bends` has the log-slopes of its
    piecewise linear transform. `turns` has its coefficients in the smooth kernel's directions.
    `overall` has the logarithm of each kernel's inverse width, the log-odds of their mix, and the
    logarithm of the factor on the ridge.
    """

    scales: Floats
    bends: Floats
    turns: Floats
    overall: Floats

    @classmethod
    def plain(cls, n_columns: int) -> "Tuning":
        """Return the parameters of the plain kernel."""
        bends = np.zeros((n_columns, len(_EDGES) - 1))
        turns = np.zeros((n_columns, min(n_columns, _MAX_DIRECTIONS)))
        return cls(np.zeros(n_columns), bends, turns, np.zeros(4))

    @classmethod
    def mean(cls, tunings: list["Tuning"]) -> "Tuning":
        """Return the mean of several."""
        return cls(*(np.mean(parts, axis=0) for parts in zip(*tunings, strict=True)))

    @property
    def mix(self) -> Floats:
        """The two kernels' shares of their sum."""
        return expit([self.overall[2], -self.overall[2]])

    @property
    def ridge(self) -> float:
        """The ridge of a row of weight 1."""
        return float(_LEAST_RIDGE + _RIDGE * np.exp(self.overall[3]))

    def bend(self, X: Floats) -> Floats:
        """Pass each column through its rising, piecewise linear function."""
        return np.einsum("bik,kb->ik", _pieces(X), np.exp(self.bends).astype(X.dtype))


class Tuner:
    """Turns a :class:`Tuning` into a metric whose widths suit the rows `X`."""

    def __init__(self, X: Floats) -> None:
        rng, (n, d) = np.random.default_rng(0), X.shape
        self._axes = np.eye(min(d, _MAX_DIRECTIONS)) * d**0.5
        if d > _MAX_DIRECTIONS:
            self._axes = rng.normal(size=(d, _MAX_DIRECTIONS)) * (d / _MAX_DIRECTIONS) ** 0.5
        pairs = rng.integers(n, size=(2, max(_PAIRS * len(self._axes.T) // d, _LEAST_PAIRS)))
        steps = X[pairs[0]] - X[pairs[1]]
        self._steps = steps if steps.any() else np.ones_like(steps)
        self._mean_steps = np.abs(self._steps).mean(axis=0)

    def metric(self, tuning: Tuning) -> Metric:
        """Return the metric, for rows that :meth:`Tuning.bend` has transformed."""
        return self._build(tuning)[0]

    def gradient(self, tuning: Tuning, batch: Targets) -> tuple[float, Tuning]:
        """Return the left-out error of a regression on some rows, and its gradient."""
        (metric, gain, turned), X = self._build(tuning), tuning.bend(batch.X)
        sharp, smooth = metric.kernels(X, X)
        sharp *= float(tuning.mix[0])
        smooth *= float(tuning.mix[1])
        error, by_kernel, by_ridge = left_out_error(sharp + smooth, batch, tuning.ridge)
        sharp *= by_kernel
        smooth *= by_kernel
        by_mix = tuning.mix[1] * sharp.sum() - tuning.mix[0] * smooth.sum()

        rotation = metric.rotation.astype(X.dtype)
        rotated = X @ rotation
        by_rotated = 4 * (smooth @ rotated - smooth.sum(axis=1)[:, None] * rotated)
        by_sharp = -2 * metric.stretch.astype(X.dtype) * manhattan_slopes(X, sharp)
        by_bent = by_sharp + by_rotated @ rotation.T
        by_stretch, by_rotation = np.sum(by_sharp * X, axis=0), X.T @ by_rotated
        # The widths follow the columns' scales, so what lengthens all distances alike is taken out.
        by_widths = by_stretch.sum(), np.vdot(by_rotation, rotation)
        shares = metric.stretch * self._mean_steps
        by_stretch -= by_widths[0] * shares / shares.sum()
        by_rotation -= by_widths[1] * self._steps.T @ turned / (gain * np.vdot(turned, turned))
        return error, Tuning(
            by_stretch + np.sum(by_rotation * rotation, axis=1),
            np.einsum("bik,ik->kb", _pieces(batch.X), by_bent) * np.exp(tuning.bends),
            by_rotation * gain * np.exp(tuning.scales)[:, None],
            np.array([*by_widths, by_mix, by_ridge * (1 - _LEAST_RIDGE / tuning.ridge)]),
        )

    def _build(self, tuning: Tuning) -> tuple[Metric, float, Floats]:
        """Return the metric, the factor that sets the smooth kernel's width, and unscaled steps.

        The steps are the sampled pairs' differences, rotated, before that factor.
        """
        scales, (sharp, smooth) = np.exp(tuning.scales), np.exp(tuning.overall[:2])
        rotation = scales[:, None] * (self._axes + tuning.turns)
        turned = self._steps @ rotation.astype(self._steps.dtype)
        gain = smooth / _SMOOTH_WIDTH / np.sqrt(np.vdot(turned, turned) / len(turned))
        return Metric(scales * sharp / (scales @ self._mean_steps), rotation * gain), gain, turned


def _pieces(X: Floats) -> Floats:
    """Return each value clipped to each range, less the range's point nearest to 0."""
    low, high = _EDGES[:-1, None, None].astype(X.dtype), _EDGES[1:, None, None].astype(X.dtype)
    return np.clip(X, low, high) - np.clip(0, low, high)
