"""The default map: a score for each class, from two kernel models with learned distances."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.optimize import nnls

from esmopt._typing import Floats, Integers
from esmopt.maps.cells import assign, make_cells
from esmopt.maps.components import Kernel
from esmopt.maps.metric import Metric, condense, first_gradients
from esmopt.maps.ridge import Targets, solve_ridge
from esmopt.maps.softening import Softening
from esmopt.rows import Fold, Rows, glimpse

MAX_ROWS = 90_000
"""The most rows that the kernel models are fitted on."""

_RIDGES = (0.003, 0.03, 0.2, 1.0)
_RIDGE_ROWS = 400
"""The held-out rows that are enough to choose the ridges."""

_EVEN_MIX = 10.0
"""The prior that both models count equally is worth this many held-out values."""

_BATCH_ROWS = 1024


@dataclass(frozen=True, eq=False)
class LearnedMap:
    """x ↦ shares + Σ over both kernels of k(softened x, rows of its cell) · their coefficients.

    Each cell has its indices into `rows`, and coefficients of shape (2, rows, classes).
    `relevance` is each column's mean squared gradient times its variance, as a share of all.
    """

    softening: Softening
    metric: Metric
    shares: Floats
    rows: Floats
    centres: Floats
    cells: list[Integers]
    coefficients: list[Floats]
    relevance: Floats

    @classmethod
    def cross_fit(
        cls,
        kernel: Kernel,
        rows: Rows,
        folds: list[Fold],
        rng: np.random.Generator,
        tick: Callable[[], None],
    ) -> tuple["LearnedMap", list[Floats]]:
        """Fit the map, and return it with the scores of each fold's held-out rows.

        A fold learns its own metric, so its scores owe nothing to the labels that it holds out.
        """
        softening = Softening.fit(rows.X, rows.weights)
        rows = rows._replace(X=softening.transform(rows.X))
        shares = np.bincount(rows.codes, rows.weights) / rows.weights.sum()
        whole = Targets.of(rows, shares)
        fits = [_Fit(kernel, rows.take(train), shares, rng) for train, _ in folds]
        tests = [whole.take(test) for _, test in folds]
        ridges, parts = _choose_ridges(fits, tests), []
        for fit, test in zip(fits, tests, strict=True):
            parts.append(fit.scores(test.X, ridges))
            tick()
        mix = _choose_mix(parts, tests)
        if len(fits) == 1 and len(folds[0][0]) >= MAX_ROWS:
            final = fits[0]
        else:
            gradients = condense(np.vstack([fit.gradients for fit in fits])) if fits else None
            final = _Fit(kernel, rows, shares, rng, gradients)
        solved = (final.coefficients(cell, ridges) for cell in range(len(final.cells)))
        relevance = np.sum(final.gradients**2, axis=0) * rows.X.var(axis=0) + 1e-300
        fitted = cls(
            softening,
            final.metric,
            shares,
            final.targets.X.astype(np.float64),
            final.centres,
            final.cells,
            [_as_stored(mix[:, None, None] * both, both.dtype) for both in solved],
            relevance / relevance.sum(),
        )
        tick()
        return fitted, [shares + np.tensordot(mix, part, 1) for part in parts]

    def transform(self, X: Floats) -> Floats:
        """Return the class scores of encoded rows: near 1 for a row's class, and else near 0."""
        softened, scores = self.softening.transform(X), np.empty((len(X), len(self.shares)))
        for cell, batch in _batches(softened, self.metric, self.centres):
            kernels = self.metric.kernels(softened[batch], self.rows[self.cells[cell]])
            scores[batch] = sum(map(np.matmul, kernels, self.coefficients[cell]), self.shares)
        return scores


def doubts_of(scores: Floats) -> Floats:
    """Return the distance from each row of class scores to the nearest class's indicator."""
    return np.sqrt(np.maximum(np.sum(scores**2, axis=1) + 1 - 2 * scores.max(axis=1), 0))


class _Fit:
    """Both kernel models on some rows. A cell is solved when it is first needed."""

    def __init__(
        self,
        kernel: Kernel,
        rows: Rows,
        shares: Floats,
        rng: np.random.Generator,
        gradients: Floats | None = None,
    ) -> None:
        self.targets = Targets.of(rows.thinned(MAX_ROWS, rng), shares)
        if gradients is None:
            # The metric needs few rows, but more where that is cheap beside the rest.
            sample = rows.thinned(int(np.clip(len(rows.X) // 5, 1000, 3000)), rng)
            gradients = first_gradients(Targets.of(sample, shares), rng)
        self.gradients, X = gradients, self.targets.X
        # More rows can bear a bolder metric.
        power = kernel.power * float(np.clip((len(X) / 2500) ** 0.25, 1, 2))
        self.metric = Metric.learn(gradients, glimpse(X, 300).astype(float), kernel.gamma, power)
        self.centres, self.cells = make_cells(X @ self.metric.rotation, rng)
        self._solved: dict[tuple[int, int, float], Floats] = {}

    def coefficients(
        self, cell: int, ridges: tuple[float, ...], also: tuple[float, ...] = ()
    ) -> Floats:
        """Return both models' coefficients in a cell. Each is `also` solved with other ridges."""
        if (cell, 0, ridges[0]) not in self._solved:
            targets = self.targets.take(self.cells[cell])
            for model, kernel in enumerate(self.metric.kernels(targets.X, targets.X)):
                for ridge in {ridges[model], *also}:
                    self._solved[cell, model, ridge] = solve_ridge(kernel, targets, ridge)
        return np.stack([self._solved[cell, model, ridge] for model, ridge in enumerate(ridges)])

    def scores(self, X: Floats, ridges: tuple[float, ...]) -> Floats:
        """Return both models' scores, less the class shares, as (2, rows, classes)."""
        scores = np.empty((2, len(X), self.targets.Y.shape[1]))
        for cell, batch in _batches(X, self.metric, self.centres):
            known = self.targets.X[self.cells[cell]].astype(X.dtype)
            kernels = self.metric.kernels(X[batch], known)
            scores[:, batch] = list(map(np.matmul, kernels, self.coefficients(cell, ridges)))
        return scores

    def trials(self, test: Targets) -> Iterator[tuple[int, Floats]]:
        """Yield each cell's number of held-out rows, and the error of each two ridges."""
        for cell, batch in _batches(test.X, self.metric, self.centres):
            self.coefficients(cell, (_RIDGES[0],) * 2, _RIDGES)
            held = test.take(batch)
            sharp, smooth = np.stack([self.scores(held.X, (r, r)) for r in _RIDGES], axis=1)
            errors = (sharp[:, None] + smooth) / 2 - held.Y
            yield len(batch), np.sum(errors**2, axis=3) @ held.weights


def _as_stored(values: Floats, precision: np.dtype) -> Floats:
    """Round to the solve's precision, which halves the model file, and lay out as a file does."""
    return values.astype(precision).astype(np.float64, order="C")


def _batches(X: Floats, metric: Metric, centres: Floats) -> Iterator[tuple[int, Integers]]:
    for cell, rows in assign(X @ metric.rotation, centres):
        for batch in np.array_split(rows, len(rows) // _BATCH_ROWS + 1):
            yield cell, batch


def _choose_ridges(fits: list[_Fit], tests: list[Targets]) -> tuple[float, ...]:
    """Return a ridge for each model, such that their mean has the least held-out error.

    Averaging cancels some of their noise, so together they bear smaller ridges than alone.
    """
    errors, n_rows = np.zeros((len(_RIDGES),) * 2), 0
    enough = max(_RIDGE_ROWS, sum(len(test.X) for test in tests) // 10)
    for count, found in chain.from_iterable(map(_Fit.trials, fits, tests)):
        errors, n_rows = errors + found, n_rows + count
        if n_rows >= enough:
            break
    best = np.unravel_index(errors.argmin(), errors.shape) if n_rows else (2, 2)
    return tuple(_RIDGES[index] for index in best)


def _choose_mix(parts: list[Floats], tests: list[Targets]) -> Floats:
    """Return the two models' weights, which sum to 1, by least squares on the held-out rows."""
    even = np.full(2, 0.5)
    if not parts:
        return even
    roots = np.sqrt(np.concatenate([test.weights for test in tests]))[:, None]
    scores = (np.concatenate(parts, axis=1) * roots).reshape(2, -1).T
    wanted = (np.vstack([test.Y for test in tests]) * roots).ravel()
    prior = np.sqrt(_EVEN_MIX * np.mean((scores @ even - wanted) ** 2))
    mix = nnls(np.vstack([scores, prior * np.eye(2)]), np.append(wanted, prior * even))[0]
    return mix / mix.sum() if mix.any() else even
