"""Choosing a two-class rule's settings by cross-validation inside the training rows."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from sklearn.model_selection import ParameterGrid
from sklearn.preprocessing import StandardScaler

from esmopt._typing import Floats
from esmopt.errors import SolverError
from esmopt.experiments.baselines import folds_for
from esmopt.experiments.evaluation import Split, score_margins
from esmopt.experiments.runner import Row

Setting = tuple[tuple[str, Any], ...]


class Search:
    """A grid search over the settings of ``score(X, y, Z, **setting)``, which caches each fit.

    The key ``threshold`` of a setting is not passed to `score`. A row is rejected if its score is
    below that in absolute value.
    """

    def __init__(
        self, score: Callable[..., Floats], split: Split, n_folds: int, standardize: bool = True
    ) -> None:
        if standardize:
            scale = StandardScaler().fit(split.X_train).transform
            split = split._replace(X_train=scale(split.X_train), X_test=scale(split.X_test))
        self.score, self.split, self.classes = score, split, np.unique(split.y_train)
        self._folds = list(folds_for(split.y_train, n_folds).split(split.X_train, split.y_train))
        self._scores = cache(self._fit_and_score)

    def best(self, grid: Any, xi: float, by: str = "AR", on_test: bool = False) -> Row:
        """Return the setting with the highest AR, or the lowest other score, on the folds.

        `on_test` chooses on the test rows instead. That result is biased, and only serves to show
        the size of the bias.
        """

        def merit(params: Row) -> float:
            try:
                return self.judge(params, xi, on_test)[by] * (1 if by == "AR" else -1)
            except SolverError:
                return -np.inf

        return max(ParameterGrid(grid), key=merit)

    def judge(self, params: Row, xi: float, on_test: bool) -> dict[str, float]:
        """Score a setting on the test rows, or on the held-out folds."""
        setting = tuple(item for item in sorted(params.items()) if item[0] != "threshold")
        if (scores := self._scores(setting, on_test)) is None:
            raise SolverError(f"No model could be fitted with {_listed(setting)}.")
        y = self.split.y_test if on_test else self.split.y_train
        return score_margins(y, self.classes, scores, params["threshold"], xi, xi)

    def report(self, params: Row, xi: float) -> Row:
        """Return a setting's scores on the test rows."""
        return {"xi": xi, **self.judge(params, xi, True), "chosen": _listed(sorted(params.items()))}

    def _fit_and_score(self, setting: Setting, on_test: bool) -> Floats | None:
        X, y, Z, _ = self.split
        try:
            if on_test:
                return self.score(X, y, Z, **dict(setting))
            scores = np.empty(len(y))
            for a, b in self._folds:
                scores[b] = self.score(X[a], y[a], X[b], **dict(setting))
        except (SolverError, ValueError):
            # A grid may span 16 orders of magnitude, and its corners can overflow.
            return None
        return scores


def _listed(items: Iterable[tuple[str, Any]]) -> str:
    return ", ".join(f"{k}={v.item() if isinstance(v, np.generic) else v}" for k, v in items)
