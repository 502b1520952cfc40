"""A few steps on the thin factors of several folds at once.

The folds' rows are subsets of the same features. Their objectives are independent, so one L-BFGS
can descend on their sum. The features are then multiplied once for all folds, and one list holds
the pairs of all, which is several times faster than a descent for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.data.pair_sets import PairList, PairSet, Segments
from esmopt.data.rows import Rows
from esmopt.descent.driver import Driver, unreported
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss, Pairs
from esmopt.solvers.smooth.low_rank.factor import ThinFactor
from esmopt.solvers.smooth.low_rank.principal_rows import PrincipalRows
from esmopt.solvers.smooth.low_rank.search import METHOD, ROUGH_WIDTH


@dataclass(frozen=True)
class _Stacked(PairSet):
    """The lists of several samples, whose rows follow one another."""

    samples: Sequence[Pairs] = ()

    def across(self, rows: Rows) -> list[Segments]:
        return [self._joined([own.pair_set.across(own)[0] for own in self.samples])]

    def within(self, rows: Rows) -> list[Segments]:
        return [self._joined([own.pair_set.within(own)[0] for own in self.samples])]

    def stands_for(self, rows: Rows) -> Floats:
        return np.concatenate([own.pair_set.stands_for(own) for own in self.samples])

    def _joined(self, segments: list[Segments]) -> PairList:
        lists = [own for own in segments if isinstance(own, PairList)]
        ends = np.cumsum([len(own.partners) for own in lists])
        shape = ends[-1], max(own.partners.shape[1] for own in lists)
        joined = PairList(np.zeros(shape, np.int64), np.zeros(shape))
        for (partners, weights, _), end in zip(lists, ends, strict=True):
            place = np.s_[end - len(partners) : end, : partners.shape[1]]
            joined.partners[place], joined.weights[place] = partners + end - len(partners), weights
        return joined


class Together:
    """Folds whose pairs are the lists `samples`, and whose rows have the places `indices`."""

    def __init__(self, samples: Sequence[Pairs], indices: Sequence[Integers]) -> None:
        weights, self._n_folds = np.concatenate([own.weights for own in samples]), len(samples)
        points, lists = np.empty((len(weights), 0)), _Stacked(samples=samples)
        self._pairs = Pairs(points, weights, (), lists, samples[0].alphas, copy_weights=np.inf)
        self._places = np.concatenate([index * len(indices) + n for n, index in enumerate(indices)])

    @np.errstate(all="ignore")
    def descend(
        self, problem: Problem, rows: PrincipalRows, factors: Floats, n_steps: int
    ) -> Floats:
        """Return the folds' factors, side by side, after some steps at a problem's weights."""
        rank = factors.shape[1] // self._n_folds
        variables = ThinFactor(problem, rows, factors, n_factors=self._n_folds)
        pulls = np.zeros((rows.n_rows * self._n_folds, rank), rows.dtype)

        def evaluate(point: Floats, width: float) -> tuple[None, Loss]:
            images = rows.times(current := variables.factor(point)).reshape(-1, rank)
            own = images.take(self._places, axis=0)
            loss = self._pairs.image_loss(own, problem.weights.hinges, width, problem.penalty)
            pulls[self._places] = loss.gradient
            slopes = rows.transposed_times(pulls.reshape(rows.n_rows, -1))
            return None, variables.completed(current, loss._replace(gradient=slopes))

        driver = Driver(unreported, n_steps)
        return variables.factor(
            driver.descend(METHOD, evaluate, variables.start, ROUGH_WIDTH, problem.unit)
        )
