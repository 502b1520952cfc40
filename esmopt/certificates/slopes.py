"""The multipliers of the losses, in the order and the form in which a certificate lists them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from esmopt._typing import Floats
from esmopt.bounds.hinges import Tangents
from esmopt.certificates.numbers import exact
from esmopt.formulations import Problem
from esmopt.geometry.pairs import HingeWeights
from esmopt.solvers.step_bound import tangents_at

Witness = dict[str, Any]


def entries(problem: Problem, slopes: Floats, *further: Floats) -> list[Any]:
    """Return null for each loss whose slope is 0, and [slope, further numbers] for the others."""
    form = problem.loss.hinge_form
    assert form is not None
    slopes = np.clip(np.nan_to_num(slopes.ravel(), posinf=0), 0, np.inf if form.is_squared else 1)
    listed: list[Any] = [None] * len(slopes)
    used = np.flatnonzero(slopes)
    table = np.column_stack([slopes[used], *(numbers.ravel()[used] for numbers in further)])
    for place, entry in zip(used, exact(table), strict=True):
        listed[place] = entry
    return listed


def unused(problem: Problem) -> Witness:
    """Return the entries of a witness in which every multiplier is 0."""
    pairs = problem.pairs
    n_within = len(pairs.within_classes()[0]) if problem.weights.cohesion else 0
    counts = {"pairs": pairs.n_across, "rows": len(pairs.points), "cohesion": n_within}
    return {kind: [None] * count for kind, count in counts.items()}


def as_slopes(multipliers: Floats, weights: Floats) -> Floats:
    """Return each multiplier over its loss's weight."""
    return multipliers / np.where(weights > 0, weights, 1).reshape(multipliers.shape)


def by_rows(problem: Problem, chosen: Iterable[Tangents]) -> tuple[Floats, Floats]:
    """Return the slope and the α of each segment, as two arrays of rows × rows."""
    slopes, alphas = np.zeros((2, *(len(problem.pairs.points),) * 2))
    for tangents in chosen:
        place = tangents.block.place
        slopes[place], alphas[place] = (
            tangents.slopes,
            np.clip(np.nan_to_num(tangents.alphas), 0, 1),
        )
    return slopes, alphas


def cohesion_at(
    problem: Problem, matrix: Floats, width: float, alpha_smoothing: float = 0.0
) -> Iterable[Tangents]:
    """Return the tangents of the segments within a class."""
    return tangents_at(
        problem, matrix, HingeWeights(0.0, 0.0, problem.weights.cohesion), width, alpha_smoothing
    )


def of_cohesion(
    problem: Problem, chosen: Iterable[Tangents], slopes: Floats | None = None
) -> list[Any]:
    """Return the entries for cohesion. `slopes` may replace those of the tangents."""
    if not problem.weights.cohesion:
        return []
    own, alphas = (table[problem.pairs.within_classes()] for table in by_rows(problem, chosen))
    return entries(problem, own if slopes is None else slopes, alphas)
