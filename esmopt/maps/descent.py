"""Learning the kernel, by a short stochastic descent on the left-out error of batches of rows.

What is minimised is minus the log-likelihood of the left-out residuals, taken as normal, plus a
prior that favours a plain kernel. The steps are Adam's (Kingma and Ba), and their last half is
averaged.
"""

import numpy as np

from esmopt._typing import Floats
from esmopt.maps.preparation import Preparation
from esmopt.maps.tuning import Tuner, Tuning

_PRIORS = (30.0, 80.0, 120.0, 2.0)
"""The precision of the prior on each part of a :class:`Tuning`. Larger parts get more."""

_TAIL = 0.4
"""Past this size, the prior's pull weakens again (a Cauchy prior), so that a few may grow large."""

_SURE = 1000
"""The rows from which the columns' priors fade. So short a descent is then restraint enough."""

_MEMORIES = 0.7, 0.9
"""Adam's decay rates for the gradient and its square, lower than usual for so few steps."""

_RATE = 0.3
"""About the most that a number moves in a step. Ten steps can then silence a useless column."""

_MOST_POWER = 3.0
"""A higher `power` counts as this one. Its steps would leap over what they should find."""

_FARTHEST = 5.0
"""No number moves farther from plain. Distances would lose their digits in single precision."""

_LEAST_ERROR = 1e-3
"""Added to a row's mean error, so that classes which lie apart leave the kernel near plain."""

_NO_GRADIENT = 1e-8
"""A squared gradient well under this is rounding, and must not be blown up to a whole step."""


def descend(
    tuner: Tuner, rows: Preparation, n_steps: int, power: float, rng: np.random.Generator
) -> Tuning:
    """Return the tuning reached from a plain one. `power` scales what is learned of columns."""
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
            pull = prior * adam.values / (1 + (adam.values / _TAIL) ** 2)
            adam.step(k * likelihood * gradient + pull)
        moved = (k * adam.values for adam, k in zip(optimisers, powers, strict=True))
        tuning = Tuning(*(values.clip(-_FARTHEST, _FARTHEST) for values in moved))
        path.append(tuning)
    return Tuning.mean(path[n_steps // 2 :])


class _Adam:
    """Moves each of some values against its gradient."""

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
