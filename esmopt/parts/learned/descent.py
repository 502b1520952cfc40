"""Learning the kernel, by a short stochastic descent on the leave-one-out error of batches.

The loss is the negative log-likelihood of the leave-one-out residuals, taken as normal, plus a
prior that favours a plain kernel. The optimiser is Adam (Kingma and Ba), and the last half of its
iterates is averaged.
"""

import numpy as np

from esmopt._typing import Floats
from esmopt.parts.learned.preparation import Preparation
from esmopt.parts.learned.tuning import Tuner, Tuning

_PRIORS = (30.0, 80.0, 120.0, 2.0)
"""The prior's precision for each field of a :class:`Tuning`. Fields with more numbers get more."""

_TAIL = 0.4
"""The scale of the Cauchy prior. Its gradient falls beyond this, so a few values may grow large."""

_SURE = 1000
"""The columns' priors fade from this many rows. The short descent is then enough regularisation."""

_MEMORIES = 0.7, 0.9
"""Adam's decay rates for the gradient and its square, lower than usual for so few steps."""

_RATE = 0.3
"""Adam's learning rate. Ten steps of this size can switch off a useless column."""

_MOST_POWER = 3.0
"""The largest `power` that is used. With more, the steps would overshoot the optimum."""

_FARTHEST = 5.0
"""The limit on every parameter's size. Beyond it, distances lose their digits in single
precision."""

_LEAST_ERROR = 1e-3
"""Added to the mean error of a row, so that well separated classes leave the kernel near plain."""

_NO_GRADIENT = 1e-8
"""Adam's ε. A squared gradient well below this is rounding noise, and must not give a full step."""


def descend(
    tuner: Tuner, rows: Preparation, n_steps: int, power: float, rng: np.random.Generator
) -> Tuning:
    """Learn a tuning, from the plain one. `power` multiplies the columns' parameters."""
    n, n_classes = rows.targets.Y.shape
    fade = 1 / (1 + (n / _SURE) ** 2)
    priors, powers = np.array([fade, fade, fade, 1]) * _PRIORS, [*[min(power, _MOST_POWER)] * 3, 1]
    tuning, path = Tuning.plain(rows.X.shape[1]), []
    optimisers = list(map(_Adam, tuning))
    for _ in range(n_steps):
        batch = rows.batch(np.exp(tuning.scales), rng)
        error, gradients = tuner.gradient(tuning, batch)
        likelihood = n * (n_classes - 1) / 2 / (error + _LEAST_ERROR * len(batch.X))
        for adam, gradient, prior, k in zip(optimisers, gradients, priors, powers, strict=True):
            prior_slope = prior * adam.values / (1 + (adam.values / _TAIL) ** 2)
            adam.step(k * likelihood * gradient + prior_slope)
        moved = (k * adam.values for adam, k in zip(optimisers, powers, strict=True))
        tuning = Tuning(*(values.clip(-_FARTHEST, _FARTHEST) for values in moved))
        path.append(tuning)
    return Tuning.mean(path[n_steps // 2 :])


class _Adam:
    """The Adam optimiser for one array of values."""

    def __init__(self, values: Floats) -> None:
        self.values, self._count, self._moments = values, 0, np.zeros((2, *values.shape))

    def step(self, gradient: Floats) -> None:
        self._count += 1
        mean, square = self._moments
        for moment, new, memory in zip(
            (mean, square), (gradient, gradient**2), _MEMORIES, strict=True
        ):
            moment += (new - moment) * (1 - memory) / (1 - memory**self._count)
        self.values = self.values - _RATE * mean / np.sqrt(square + _NO_GRADIENT)
