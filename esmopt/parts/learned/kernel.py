"""The learned kernel as a part, which any formulation can use."""

from typing import Any

import numpy as np

from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt._support.sparse_rows import distinct_rows
from esmopt._support.threads import borrowed_threads
from esmopt._typing import Floats, Labels
from esmopt.errors import InputError
from esmopt.parts.kernels import STORABLE, Kernel
from esmopt.parts.learned.descent import descend
from esmopt.parts.learned.learning import SHARED_STEPS, STEPS, narrowed
from esmopt.parts.learned.metric import Metric
from esmopt.parts.learned.preparation import Preparation
from esmopt.parts.learned.ranks import Ranks
from esmopt.parts.learned.ridge import Targets, solve_ridge
from esmopt.parts.learned.softening import Softening
from esmopt.parts.learned.tuning import Tuner, Tuning

_LEAST_MISFIT = 0.03
"""The share of the labels' variance that the regression must leave on its own rows."""

_RIDGE_STEP = 2.0
"""The factor by which it is raised. The error changes little within that."""

_MOST_RAISED = 0.5
"""A ridge is not raised past this. At 1.2, the error on the table chess doubles."""

_UNDERFLOW = 300.0
"""Exponents are clipped here, which changes a value by far less than a rounding error."""


@documented()
class LearnedKernel(Kernel, name="learned"):
    """A kernel whose distances are learned from the labels: that of :class:`ESMClassifier`.

    It is a mix of a Laplacian kernel, which weighs and bends each column on its own, and a Gaussian
    kernel on combinations of columns. Both are fitted to lower the leave-one-out error of a kernel
    ridge regression on the training rows. The default weights of :class:`MidpointFormulation`
    follow the ridge that this finds, so they need no search.

    Parameters
    ----------
    gamma : float
        A larger value makes the kernel narrower. 0.5 keeps the learned width.
    metric_power : float
        How far the kernel adapts to the columns. With 0, all columns are treated alike.
    n_steps : int
        The steps of the stochastic descent that learns it.
    random_state : int
        The seed of that descent's batches.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from esmopt import MidpointFormulation
    >>> formulation = MidpointFormulation(kernel="learned", norm="nuclear")
    >>> formulation.solve("smooth", *load_wine(return_X_y=True)).gap <= 0.001
    True
    """

    gamma: float = 0.5
    metric_power: float = 1.0
    n_steps: int = STEPS
    random_state: int = 0

    def __post_init__(self) -> None:
        check_number("gamma", self.gamma, positive=True)
        check_number("metric_power", self.metric_power)
        check_count("n_steps", self.n_steps)
        check_count("random_state", self.random_state, 0)

    def __call__(self, A: Floats, B: Floats) -> Floats:
        raise self.refused(
            "is not fitted", "Give it to a formulation, or call what fit(X, y) returns"
        )

    def fit(self, X: Floats, y: Labels, sample_weight: Floats | None = None) -> Kernel:
        X, codes = np.asarray(X, dtype=float), np.unique(y, return_inverse=True)[1].ravel()
        # Sorted, and with copies merged, the rows give one kernel in whatever form they come.
        kept, places = distinct_rows(np.column_stack([X, codes]))
        X, codes, weights = X[kept], codes[kept], np.bincount(places, sample_weight).astype(float)
        indicators = codes[:, None] == np.arange(codes.max() + 1)
        Y, families = indicators - weights @ indicators / weights.sum(), distinct_rows(X)[1]
        rng = np.random.default_rng(self.random_state)
        with borrowed_threads():
            prepared = Preparation(Targets(X, Y, weights / weights.mean(), families), {}, rng)
            tuner = Tuner(prepared.X)
            tuning = descend(tuner, prepared, self.n_steps, self.metric_power, rng)
            metric = narrowed(tuner.metric(tuning), self.gamma)
            batch = prepared.batch(np.exp(tuning.scales), rng)
            gram = metric.gram(tuning.bend(batch.X), tuning.mix.astype(batch.X.dtype))
            ridge = _useful_ridge(gram, batch, tuning.ridge)
        ranks = prepared.ranks.then(tuning.bend)
        columns = prepared.softening.origin, prepared.softening.scale, ranks.shares, metric.stretch
        return FittedKernel(
            columns=np.array(columns),
            knots=ranks.knots,
            ranks=ranks.ranks,
            rotation=metric.rotation,
            mix=float(tuning.mix[0]),
            ridge=ridge,
        )

    @property
    def _ridge(self) -> float:
        return Tuning.plain(1).ridge

    def _rough(self) -> Kernel:
        return self.replace(n_steps=min(self.n_steps, SHARED_STEPS))


def _useful_ridge(gram: Floats, rows: Targets, ridge: float) -> float:
    """Raise a ridge until the regression no longer fits its own rows almost exactly.

    A smaller one only hardens a margin that is already met. That changes no prediction, and makes
    the optimum many times slower to prove.
    """
    while ridge < _MOST_RAISED:
        residuals = ridge * solve_ridge(gram, rows, ridge) / rows.weights[:, None]
        if rows.weights @ np.sum(residuals**2 - _LEAST_MISFIT * rows.Y**2, axis=1) >= 0:
            break
        ridge = min(_RIDGE_STEP * ridge, _MOST_RAISED)
    return ridge


class FittedKernel(Kernel):
    """What :class:`LearnedKernel` has learned, as plain arrays.

    The four rows of `columns` are the origin and scale of a :class:`Softening`, the shares of
    :class:`Ranks` and the stretch of a :class:`Metric`. `mix` is the Laplacian kernel's share.
    """

    columns: Any
    knots: Any
    ranks: Any
    rotation: Any
    mix: float = 0.5
    ridge: float = 1.0

    def __post_init__(self) -> None:
        check_number("mix", self.mix, at_most=1)
        check_number("ridge", self.ridge, positive=True)
        n_columns = len(self.rotation)
        shapes = self.columns.shape, self.ranks.shape, len(self.knots)
        if shapes != ((4, n_columns), self.knots.shape, n_columns) or self.columns[1].min() <= 0:
            raise InputError("The arrays of a learned kernel do not fit together.")
        for name in ("columns", "knots", "ranks", "rotation"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), float))

    def __call__(self, A: Floats, B: Floats) -> Floats:
        metric = Metric(self.columns[3], self.rotation)
        sharp, smooth = metric.kernels(self._transformed(A), self._transformed(B), _UNDERFLOW)
        sharp *= self.mix
        smooth *= 1 - self.mix
        return np.add(sharp, smooth, out=sharp)

    def roundings(self, A: Floats) -> float:
        # Each column's transform is a fixed function of one double, and so part of the kernel. An
        # absolute error in an exponent is then a relative error in a value.
        sizes = np.abs(self._transformed(A))
        rotated = np.square(sizes @ np.abs(self.rotation)).sum(axis=1)
        farthest = max((sizes @ np.abs(self.columns[3])).max(initial=0), rotated.max(initial=0))
        return 16.0 + 16 * (A.shape[1] + 4) * float(farthest)

    @property
    def _ridge(self) -> float:
        return self.ridge

    def _transformed(self, X: Floats) -> Floats:
        origin, scale, shares, _ = self.columns
        return Ranks(self.knots, self.ranks, shares).transform(
            Softening(origin, scale).transform(X)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._equals(other)

    def __hash__(self) -> int:
        return hash((self.mix, self.ridge))

    def __repr__(self) -> str:
        return f"LearnedKernel(<fitted on {len(self.rotation)} columns, ridge {self.ridge:.2g}>)"


STORABLE[FittedKernel.name] = FittedKernel
