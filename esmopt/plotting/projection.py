"""The rows and the ellipsoid in a plane, for data of any dimension."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from numpy.typing import ArrayLike

from esmopt import metrics
from esmopt._support.checks import check_rows, column_names
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Labels, Mask
from esmopt.errors import InputError
from esmopt.metrics.answers import unwrap
from esmopt.plotting.display import GREY, Display, add_legend, class_styles
from esmopt.selection.rules import own_answers
from esmopt.solution import Solution
from esmopt.solution.unit_ball import correlations, leading_columns

_FAR = 3.0
"""The axes end at this many times the radius of nine rows in ten, if some lie further out."""


@documented()
@dataclass(eq=False)
class ProjectionDisplay(Display):
    """A plot of the rows around the ellipsoid, which is drawn as the unit circle.

    Each row lies in the direction of its first two coordinates of
    :meth:`~esmopt.Solution.transform`, at its true radius √q. So a row is inside the circle exactly
    if it is inside the ellipsoid. The classes appear as fans outside the circle, and doubtful rows
    lie inside it or between the fans.

    Attributes
    ----------
    points : array of shape (rows, 2)
        Where each row is drawn.
    labels : array of shape (rows,)
        The rows' labels.
    rejected : array of bool of shape (rows,)
        The rows that are rejected.
    loadings : DataFrame of shape (columns, 2)
        The correlation of each column with the two coordinates. The axes name the largest.
    """

    points: Floats
    labels: Labels
    rejected: Mask
    loadings: pd.DataFrame

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, y: ArrayLike, *, ax: Axes | None = None
    ) -> Self:
        """Plot a :class:`~esmopt.Solution`, or a fitted classifier that has one ellipsoid.

        A solution rejects as a variant does with ``rule="auto"`` and ``threshold="auto"``.
        """
        solution, rows, columns, names = _seen_by_ellipsoid(estimator, X)
        if (labels := np.ravel(y)).shape != (rows.shape[0],):
            raise InputError(
                f"X has {rows.shape[0]} rows but y has {len(labels)}. Pass one label for each row."
            )
        answers = (
            own_answers(solution, X)
            if estimator is solution
            else metrics.predict_or_reject(estimator, X)
        )
        coordinates = solution.transform(rows)
        plane = np.pad(coordinates, ((0, 0), (0, 1)))[:, :2]
        angles, radii = np.arctan2(plane[:, 1], plane[:, 0]), np.linalg.norm(coordinates, axis=1)
        points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        names = names or [f"x{n}" for n in range(columns.shape[1])]
        loadings = pd.DataFrame(correlations(check_rows(columns), plane), list(names), ["u1", "u2"])
        return cls(points, labels, np.ma.getmaskarray(answers), loadings).plot(ax)

    def _draw(self, ax: Axes) -> None:
        handles: list[Any] = []
        classes = np.unique(self.labels)
        for label, (color, marker) in zip(classes, class_styles(len(classes)), strict=True):
            style: dict[str, Any] = {
                "s": 16,
                "color": color,
                "marker": marker,
                "linewidths": 0,
                "label": str(label),
            }
            handles.append(ax.scatter(*self.points[self.labels == label].T, **style))
        if self.rejected.any():
            style = {"s": 50, "facecolors": "none", "edgecolors": "black", "linewidths": 0.7}
            handles.append(ax.scatter(*self.points[self.rejected].T, label="rejected", **style))
        ball = Circle(
            (0, 0), 1, facecolor=(GREY, 0.3), edgecolor="black", zorder=0, label="ellipsoid"
        )
        handles.append(ax.add_patch(ball))
        radii = np.linalg.norm(self.points, axis=1)
        reach = 1.08 * max(min(radii.max(), _FAR * np.quantile(radii, 0.9)), 1)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        if n_hidden := np.count_nonzero(np.abs(self.points).max(axis=1) > reach):
            ax.set_title(f"Rows too far out to be shown: {n_hidden}", fontsize="small")
        for axis, (name, column) in zip((ax.xaxis, ax.yaxis), self.loadings.items(), strict=True):
            leading = leading_columns(
                column.to_numpy(), list(map(str, column.index)), separator="\n"
            )
            axis.set_label_text(
                f"{name}, correlated with\n{leading}" if leading else str(name),
                fontsize="small",
                parse_math=False,
            )
        add_legend(ax, handles, "")


def _seen_by_ellipsoid(estimator: Any, X: Any) -> tuple[Solution, Any, Any, Any]:
    """Return a model's one solution, X as that takes it, and the columns and their names."""
    model, rows = unwrap(estimator, X)
    if hasattr(model, "estimator_"):
        return _seen_by_ellipsoid(model.estimator_, rows)
    solutions = [model] if isinstance(model, Solution) else getattr(model, "solutions_", [])
    if len(solutions) != 1:
        raise InputError(
            f"ProjectionDisplay draws one ellipsoid, and this {type(model).__name__} has "
            f'{len(solutions)}. Fit one with multi_class="joint", or pass one of its solutions_.'
        )
    if hasattr(model, "_features"):
        mapped, encoded, names = model._features(rows)
        return solutions[0], mapped, encoded, names
    names = column_names(rows) or (column_names(X) if _keeps_columns(estimator, X) else None)
    return solutions[0], rows if model is solutions[0] else check_rows(rows), rows, names


def _keeps_columns(estimator: Any, X: Any) -> bool:
    """Tell whether a pipeline's earlier steps give one column for each of X, as a scaler does."""
    earlier = getattr(estimator, "steps", [])[:-1]
    are_named = all(hasattr(step, "get_feature_names_out") for _, step in earlier)
    return bool(earlier and are_named) and tuple(
        estimator[:-1].get_feature_names_out()
    ) == column_names(X)
