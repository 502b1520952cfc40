"""A held-out score over two settings, to show where a model works."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.model_selection import ParameterGrid, check_cv

from esmopt import metrics
from esmopt._support.checks import check_choice, check_two_classes
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Mask
from esmopt.errors import InputError, held_warnings
from esmopt.formulations import Variant
from esmopt.plotting.display import Display
from esmopt.solution import Status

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
        points, classes, *_ = check_two_classes(X, y, None)
        variant, is_positive = Variant.resolve(variant), np.ravel(y) == classes[1]
        settings = {key: list(values) for key, values in settings.items()}
        margins, labels, converged = [], [], []
        for train, test in check_cv(cv, is_positive, classifier=True).split(points, is_positive):
            with held_warnings():
                path = variant.path(points[train], is_positive[train], settings)
            margins.append([getattr(solution, rule)(points[test]) for solution in path])
            converged.append([solution.stop is Status.CONVERGED for solution in path])
            labels.append(is_positive[test])
        curves = [
            metrics.risk_coverage_curve(np.hstack(labels), own > 0, np.abs(own), tied=own == 0)
            for own in np.hstack(margins)
        ]
        scores = np.array([c.area if score == "aurc" else c.risk[-1] for c in curves])
        # The grid's order is by the sorted keys. The map's is by the keys as they were given.
        (across, n_across), (upward, n_upward) = ((k, len(v)) for k, v in settings.items())
        places = ParameterGrid({across: range(n_across), upward: range(n_upward)})
        order = np.argsort([at[upward] * n_across + at[across] for at in places])
        order = order.reshape(n_upward, n_across)
        return cls(settings, scores[order], np.all(converged, axis=0)[order], _NAMES[score]).plot(
            ax
        )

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
