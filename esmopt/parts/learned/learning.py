"""Fitting the learned map. Every step that uses the labels is fitted inside the folds."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from esmopt._support.rows import Fold, LabelledRows, thin
from esmopt._support.threads import borrowed_threads, parallel_map
from esmopt._typing import Floats, Integers
from esmopt.parts.learned.class_scores import LearnedMap
from esmopt.parts.learned.descent import descend
from esmopt.parts.learned.importances import measure_importances
from esmopt.parts.learned.metric import Metric
from esmopt.parts.learned.patches import BLEND, make_patches
from esmopt.parts.learned.preparation import Preparation
from esmopt.parts.learned.ridge import Targets, solve_ridge
from esmopt.parts.learned.tuning import Tuner, Tuning

MAX_ROWS = 90_000
"""The most rows that the regressions are fitted on, which keeps a model file near 10 MB."""

STEPS = 40
"""The descent steps with one fold."""

SHARED_STEPS = 16
"""The steps with several folds. They need fewer, since their results are averaged."""

_MOST_GAMMA = 1e12
"""At this γ the kernel is 0 between any two distinct rows. A larger one would overflow."""


class Layout(NamedTuple):
    """Each feature's column, each target-encoded feature's level count, and each row's family."""

    owners: Integers
    sizes: dict[int, int]
    families: Integers


@borrowed_threads()
def learn_map(
    gamma: float,
    power: float,
    rows: LabelledRows,
    layout: Layout,
    folds: list[Fold],
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> tuple[LearnedMap, list[Floats]]:
    """Fit the map, and return it with the scores of each fold's held-out rows.

    `gamma` sets the kernel's width, and `power` how far its distances adapt to the labels.
    """
    shares = np.bincount(rows.codes, rows.weights) / rows.weights.sum()
    indicators = rows.codes[:, None] == np.arange(len(shares))
    whole = Targets(rows.X, indicators - shares, rows.weights, layout.families)

    def fit(
        train: Integers, learned: list[Tuning], rng: np.random.Generator
    ) -> tuple[LearnedMap, Tuning]:
        chosen, weights = thin(rows.codes[train], rows.weights[train], MAX_ROWS, rng)
        targets = whole.take(train[chosen])._replace(weights=weights / weights.mean())
        prepared = Preparation(targets, layout.sizes, rng)
        tuner = Tuner(prepared.X)
        n_steps = SHARED_STEPS if len(folds) > 1 else STEPS
        tuning = Tuning.mean(learned or [descend(tuner, prepared, n_steps, power, rng)])
        fitted = _solve(prepared, tuner.metric(tuning), tuning, gamma, shares, rng)
        tick()
        return fitted, tuning

    rngs = rng.spawn(len(folds))
    fits = parallel_map(lambda k: fit(folds[k][0], [], rngs[k]), range(len(folds)))
    maps, tunings = [fitted for fitted, _ in fits], [tuning for _, tuning in fits]
    if len(folds) == 1 and len(folds[0][0]) >= MAX_ROWS:
        final = maps[0]
    else:
        final = fit(np.arange(len(rows.X)), tunings, rng)[0]
    tests, owners = [whole.take(test) for _, test in folds], layout.owners
    importances = measure_importances(maps, tests, owners, rng)
    final = replace(
        final,
        rows=final.rows.astype(np.float64),
        coefficients=[both.astype(np.float64, order="C") for both in final.coefficients],
        relevance=importances[owners] / np.bincount(owners)[owners],
    )
    return final, [fitted.transform(test.X) for fitted, test in zip(maps, tests, strict=True)]


def narrowed(metric: Metric, gamma: float) -> Metric:
    """Return a metric for a γ. It was learned at γ = 1/2."""
    narrowing = np.sqrt(2 * min(gamma, _MOST_GAMMA))
    return Metric(metric.stretch * narrowing, metric.rotation * narrowing)


def _solve(
    prepared: Preparation,
    metric: Metric,
    tuning: Tuning,
    gamma: float,
    shares: Floats,
    rng: np.random.Generator,
) -> LearnedMap:
    """Solve a regression with the learned kernel in each patch."""
    metric, precision = narrowed(metric, gamma), prepared.X.dtype
    ranks, mix = prepared.ranks.then(tuning.bend), tuning.mix.astype(precision)
    rows = prepared.targets._replace(X=ranks.transform(prepared.softened).astype(precision))
    centres, patches = make_patches(rows.X @ metric.rotation, rng)

    def solve(patch: Targets) -> Floats:
        return mix[:, None, None] * solve_ridge(metric.gram(patch.X, mix), patch, tuning.ridge)

    coefficients = parallel_map(lambda patch: solve(rows.take(patch)), patches)
    parts = prepared.softening, metric, shares, rows.X, centres, patches, coefficients, np.empty(0)
    return LearnedMap(*parts, prepared.tally.levels(), ranks, BLEND)
