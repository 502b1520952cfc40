"""A few steps on the thin factors of several folds at once.

The folds' rows are subsets of the same features. Their objectives are independent, so one L-BFGS
can descend on their sum. The features are then multiplied once for all folds, which is several
times faster than once for each.
"""

from collections.abc import Sequence

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.descent.driver import Driver, unreported
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss
from esmopt.geometry.principal_rows import PrincipalRows
from esmopt.solvers.factored.thin import ThinFactor
from esmopt.solvers.smooth.rough import THIN_WIDTH
from esmopt.solvers.smooth.thin import METHOD


@np.errstate(all="ignore")
def descend_together(
    rows: PrincipalRows,
    problems: Sequence[Problem],
    indices: Sequence[Integers],
    factors: Sequence[Floats],
    n_steps: int,
) -> list[Floats]:
    """Return each problem's factor after some steps. Its rows are those of `rows` at its index."""
    each = [ThinFactor(p, rows, factor) for p, factor in zip(problems, factors, strict=True)]
    rank = factors[0].shape[1]
    columns = [slice(n * rank, (n + 1) * rank) for n in range(len(each))]

    def factors_at(point: Floats) -> list[Floats]:
        return [v.factor(own) for v, own in zip(each, point.reshape(len(each), -1), strict=True)]

    def evaluate(point: Floats, width: float) -> tuple[None, Loss]:
        images, losses = rows.times(np.hstack(current := factors_at(point))), []
        pulls = np.zeros_like(images)
        for problem, index, own in zip(problems, indices, columns, strict=True):
            hinges, penalty = problem.weights.hinges, problem.penalty
            losses.append(problem.pairs.image_loss(images[index, own], hinges, width, penalty))
            pulls[index, own] = losses[-1].gradient
        slopes = rows.transposed_times(pulls)
        parts = zip(each, current, losses, columns, strict=True)
        totals = [
            v.completed(at, loss._replace(gradient=slopes[:, own])) for v, at, loss, own in parts
        ]
        values, smoothed, gradients = zip(*totals, strict=True)
        return None, Loss(sum(values), sum(smoothed), np.concatenate(gradients))

    start = np.concatenate([variables.start for variables in each])
    unit = float(np.mean([problem.unit for problem in problems]))
    return factors_at(
        Driver(unreported, n_steps).descend(METHOD, evaluate, start, THIN_WIDTH, unit)
    )
