"""A held-out score over two settings, to show where a model works."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv

from esmopt._support.checks import check_choice, check_classes
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Mask
from esmopt.errors import InputError
from esmopt.experiments.entries import as_entry, check_keys, vary
from esmopt.experiments.evaluation import Sample, make_folds
from esmopt.experiments.judging import Judge
from esmopt.experiments.tuning import Search
from esmopt.formulations import Variant
from esmopt.formulations.path import qualified
from esmopt.plotting.display import Display

_NAMES = {"error": "held-out error", "aurc": "held-out AURC"}


@documented()
@dataclass(eq=False)
class PathDisplay(Display):
    """A heat map of a held-out score over the values of two settings. Lower is better.

    Attributes
    ----------
    settings : dict
        The values of the two settings. The first is on the horizontal axis.
    scores : array of shape (values of the second, values of the first)
        The score at each combination.
    converged : array of bool of the same shape
        Whether every fold converged. The plot marks the other cells with an asterisk.
    score_name : str
        The label of the colour bar.
    """

    settings: dict[str, list[Any]]
    scores: Floats
    converged: Mask
    score_name: str

    @classmethod
    def from_variant(
        cls,
        variant: Variant | str,
        X: ArrayLike,
        y: ArrayLike,
        settings: dict[str, Any],
        *,
        score: str = "error",
        rule: str = "clearance",
        cv: Any = 3,
        ax: Axes | None = None,
    ) -> Self:
        """Solve a :meth:`~esmopt.Variant.path` on each fold, and plot the held-out rows' score.

        Parameters
        ----------
        variant : Variant or str
            The formulation and solver.
        settings : dict
            Lists of values for two fields, such as ``stiffness`` and ``kernel__gamma``.
        score : {"error", "aurc"}
            The error rate, or the area under the risk-coverage curve. A row whose score is exactly
            0 counts as half an error.
        rule : {"clearance", "separation"}
            The method of :class:`~esmopt.Solution` that scores a row.
        cv : int or splitter
            The folds, as in scikit-learn.
        """
        check_choice("score", score, _NAMES)
        check_choice("rule", rule, ("clearance", "separation"))
        if not isinstance(settings, dict) or len(settings) != 2:
            raise InputError(f"settings must map two fields to their values, not {settings!r:.80}.")
        points, classes, *_ = check_classes(X, y, None)
        rows = Sample(points, np.searchsorted(classes, np.ravel(y)))
        plan = as_entry(variant, rule, 0.0)
        settings = {key: list(values) for key, values in settings.items()}
        (across, xs), (upward, ys) = ((qualified(k), values) for k, values in settings.items())
        grid = [{across: x, upward: y} for y in ys for x in xs]
        check_keys(
            {across, upward}, {key for point in grid for key in vary(plan, point)[1]}, [plan]
        )
        folds = make_folds(rows, check_cv(cv, rows.y, classifier=True))
        search, scores, converged = Search(plan, folds, Judge(), "aurc", "warm"), [], []
        for trial in search.trials(grid):
            if isinstance(trial, Exception):
                raise trial
            pooled = search.pooled(trial)
            scores.append(pooled["aurc"] if score == "aurc" else 1 - pooled["accuracy"])
            converged.append(trial.converged)
        table, marks = (np.reshape(part, (len(ys), len(xs))) for part in (scores, converged))
        return cls(settings, table, marks, _NAMES[score]).plot(ax)

    def _draw(self, ax: Axes) -> None:
        image = ax.imshow(self.scores, origin="lower", cmap="Blues", aspect="auto")
        for axis, (name, values) in zip((ax.xaxis, ax.yaxis), self.settings.items(), strict=True):
            texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
            axis.set_ticks(range(len(values)), texts)
            axis.set_label_text(name)
        for (row, column), value in np.ndenumerate(self.scores):
            ax.text(
                column,
                row,
                f"{value:.3f}{'' if self.converged[row, column] else '*'}",
                ha="center",
                va="center",
                color="white" if value > self.scores.min() + 0.6 * np.ptp(self.scores) else "black",
                weight="bold" if value == self.scores.min() else "normal",
            )
        note = "" if self.converged.all() else " (* not converged)"
        ax.figure.colorbar(image, ax=ax, label=self.score_name + note)
