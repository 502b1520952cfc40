"""Class and rejection regions in a plane, with the ellipsoid's outline."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from esmopt import metrics
from esmopt._support.checks import check_names, check_points, column_names
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Integers, Labels
from esmopt.errors import InputError, held_warnings
from esmopt.estimators.variant import VariantClassifier
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.plotting.display import GREY, Display, add_legend, class_styles
from esmopt.selection.rules import own_answers
from esmopt.solution import Solution

_REJECTED = -1
"""The code of a rejected point in the grid of regions. A class's code is its index."""

_OUTLIER = -2

_MOST_OUTLINES = 6
"""The outlines of more ellipsoids than this would hide the regions."""


@documented()
@dataclass(eq=False)
class RegionsDisplay(Display):
    """A plot of the regions in which a classifier predicts each class, and in which it rejects.

    Attributes
    ----------
    xs, ys : arrays
        The coordinates of the grid.
    regions : array of shape (len(ys), len(xs))
        A class's index, −1 where rejected, or −2 where rejected as an outlier.
    forms : list of arrays
        Each ellipsoid's quadratic form on the grid. The outline is drawn where it is 1.
    segments : array of shape (segments, 2, 2), optional
        The two ends of each segment of the support.
    classes : array
        The labels, in sorted order.
    points, labels : arrays
        The rows that are drawn, and their labels.
    axis_names, caption : str
        The labels of the two axes, and the note below the plot.
    legend : bool
        Whether it has a legend.
    """

    xs: Floats
    ys: Floats
    regions: Integers
    forms: list[Floats]
    classes: Labels
    points: Floats
    labels: Labels
    axis_names: tuple[str, str]
    caption: str
    legend: bool = True
    segments: Floats | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        features: tuple[int | str, int | str] = (0, 1),
        threshold: float | None = None,
        padding: float = 0.4,
        resolution: int = 300,
        legend: bool = True,
        support: bool = False,
        ax: Axes | None = None,
    ) -> Self:
        """Plot a fitted classifier or a :class:`~esmopt.Solution`, with the rows `X`.

        Parameters
        ----------
        features : pair of int or str
            The columns to show. Any others are held at their means, and the plot says so.
        threshold : float, optional
            Reject where a solution's or a ``decision_function``'s best class leads by less than
            this. Use 1 for an SVM's margin. None is 0.1 for a solution of two classes, "auto" for
            one of more, and a classifier's own rule.
        padding : float
            The space around the rows, as a fraction of their range.
        support : bool, default False
            Draw the segments between the classes in a solution's :meth:`~esmopt.Solution.support`.
        resolution : int
            The number of grid points along each axis.
        legend : bool
            Whether to draw a legend.
        """
        rows = check_points(X)
        numbered = [f"x{i + 1}" for i in range(rows.shape[1])]
        names = list(map(str, getattr(X, "columns", numbered)))
        shown = [names.index(f) if f in names else f for f in features]
        if len({f for f in shown if f in range(len(names))}) != 2:
            raise InputError(f"features must be two different columns of X, not {features}.")
        points = rows[:, np.array(shown)]
        border = padding * np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
        xs, ys = np.linspace(points.min(axis=0) - border, points.max(axis=0) + border, resolution).T
        grid = np.tile(rows.mean(axis=0), (resolution**2, 1))
        grid[:, np.array(shown)] = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
        # Most of a grid is unlike the training rows, and that is no fault of its columns.
        with held_warnings():
            _check_names(estimator, X)
            classes, regions, forms = _evaluate(estimator, grid, threshold)
        n_hidden, shape = rows.shape[1] - 2, (resolution, resolution)
        caption = f"Slice at the means of the other {n_hidden} columns; rows are projected"
        return cls(
            xs=xs,
            ys=ys,
            regions=regions.reshape(shape),
            forms=[form.reshape(shape) for form in forms],
            classes=classes,
            points=points,
            labels=np.asarray(y),
            axis_names=(names[int(shown[0])], names[int(shown[1])]),
            caption=caption if n_hidden else "",
            legend=legend,
            segments=_support(estimator, rows)[..., np.array(shown)] if support else None,
        ).plot(ax)

    def _draw(self, ax: Axes) -> None:
        styles = class_styles(len(self.classes))
        tints = [1 - 0.25 * (1 - np.array(to_rgb(color))) for color, _ in styles]
        palette = np.array([*tints, to_rgb("white"), to_rgb(GREY)])  # negative codes index the end
        extent = (self.xs[0], self.xs[-1], self.ys[0], self.ys[-1])
        ax.imshow(palette[self.regions], extent=extent, origin="lower", aspect="auto")
        handles: list[Any] = []
        if self.segments is not None:
            # The more segments there are, the fainter each is drawn.
            opacity = float(np.clip(4 / np.sqrt(len(self.segments) + 1), 0.03, 0.6))
            style: Any = {"color": "black", "linewidth": 0.6}
            ax.add_collection(LineCollection(list(self.segments), alpha=opacity, zorder=1, **style))
            handles.append(Line2D([], [], alpha=0.6, label="support", **style))
        for label, (color, marker) in zip(self.classes, styles, strict=True):
            x, y = self.points[self.labels == label].T
            handles.append(
                ax.scatter(x, y, s=12, color=color, marker=marker, linewidths=0, label=str(label))
            )
        for code, name in ((_REJECTED, "rejected"), (_OUTLIER, "outlier")):
            if np.any(self.regions == code):
                handles.append(Patch(facecolor=palette[code], edgecolor="grey", label=name))
        if sum(draw_outline(ax, self.xs, self.ys, form) for form in self.forms):
            handles.append(Line2D([], [], color="black", linewidth=1.2, label="ellipsoid"))
        ax.set(xlim=extent[:2], ylim=extent[2:])
        ax.set(xlabel=f"{self.axis_names[0]}\n{self.caption}".strip(), ylabel=self.axis_names[1])
        if self.legend:
            add_legend(ax, handles, "upper left")


def _check_names(estimator: Any, X: ArrayLike) -> None:
    """Refuse other columns than those of the fit. The grid itself has no names to check."""
    if (fitted := getattr(estimator, "feature_names_in_", None)) is not None:
        check_names(column_names(X), tuple(fitted), "X")


def _evaluate(
    estimator: Any, grid: Floats, threshold: float | None
) -> tuple[Labels, Integers, list[Floats]]:
    """Return the classes, the region of each grid point, and each ellipsoid's form there."""
    if isinstance(estimator, Solution):
        limit = DEFAULT_THRESHOLD if threshold is None else threshold
        classes, forms = estimator.classes, [estimator.ellipsoid.form(grid)]
        if len(classes) > 2:
            return classes, _codes(classes, own_answers(estimator, grid, threshold)), forms
        answers = metrics.answer_by_margin(classes, estimator.separation(grid), limit)
        return classes, _codes(classes, answers), forms
    names, classes = getattr(estimator, "feature_names_in_", None), estimator.classes_
    rows = grid if names is None else pd.DataFrame(grid, columns=names)
    if threshold is None:
        answers = metrics.predict_or_reject(estimator, rows)
    else:
        answers = metrics.answer_by_margin(classes, estimator.decision_function(rows), threshold)
    regions = _codes(classes, answers)
    if isinstance(estimator, VariantClassifier) and len(estimator.solutions_) <= _MOST_OUTLINES:
        return classes, regions, [own.ellipsoid.form(grid) for own in estimator.solutions_]
    if not hasattr(estimator, "_forms"):
        return classes, regions, []
    regions[estimator.reject_reason(rows) == "outlier"] = _OUTLIER
    return classes, regions, estimator._forms(rows)


def _support(solution: Any, X: Floats) -> Floats:
    """Return the ends of the active segments between the classes, in the user's coordinates."""
    if not isinstance(solution, Solution):
        raise InputError("support=True needs a Solution. Pass one from Formulation.solve.")
    table, frame = replace(solution, rows=None).support(), solution.ellipsoid.frame
    points = solution.rule.pairs.points
    if frame.is_affine:
        rows: Floats = frame.affine("row").origin + points[:, 1:] @ frame.affine("row").steps()
    else:
        # A kernel's coordinates do not lead back to the columns, so the rows are looked up.
        rows = X.take(
            np.arange(len(points)) if solution.rows is None else solution.rows, 0, mode="clip"
        )
        if not np.allclose(frame.embed(rows)[0], points, atol=1e-4 * np.abs(points).max()):
            raise InputError("With a kernel, support=True needs the training rows. Pass them as X.")
    return rows[table.query("kind == 'pair'")[["row", "other"]].to_numpy(int)]


def _codes(classes: Labels, answers: np.ma.MaskedArray) -> Integers:
    return np.where(np.ma.getmaskarray(answers), _REJECTED, np.searchsorted(classes, answers.data))


def draw_outline(ax: Axes, xs: Floats, ys: Floats, form: Floats) -> bool:
    """Draw where a form, given on a grid, is 1. Tell whether there was anything to draw."""
    u, v, values = _along_axes(form) or (*_unit_grid(form), form)
    if not values.min() < 1 < values.max():
        return False
    x, y = xs[0] + (u + 1) / 2 * np.ptp(xs), ys[0] + (v + 1) / 2 * np.ptp(ys)
    ax.contour(x, y, values, levels=[1], colors="black", linewidths=1.2)
    return True


def _unit_grid(form: Floats) -> tuple[Floats, ...]:
    return np.meshgrid(*(np.linspace(-1, 1, length) for length in form.shape[::-1]))


def _along_axes(form: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Resample a quadratic on a grid that follows its ellipse, which may fall between pixels."""
    u, v = (unit.ravel() for unit in _unit_grid(form))
    terms = np.column_stack([np.ones_like(u), 2 * u, 2 * v, u**2, 2 * u * v, v**2])
    s, *rest = fitted = np.linalg.lstsq(terms, form.ravel())[0]
    if np.abs(terms @ fitted - form.ravel()).max() > 1e-9 * np.abs(form).max():
        return None
    f, axes = np.linalg.eigh([rest[2:4], rest[3:5]])
    if f[1] <= 0:
        return None
    f, slopes = np.maximum(f, 1e-12 * f[1]), rest[:2] @ axes
    centre, least = -slopes / f, s - np.sum(slopes**2 / f)
    reach = 1.05 * np.sqrt(max(1 - least, 0) / f)
    # The window's corners are √2 from its middle.
    low, high = np.clip([centre - reach, centre + reach], -1.5, 1.5)
    first, second = np.meshgrid(*np.linspace(low, high, 300).T)
    values = least + f[0] * (first - centre[0]) ** 2 + f[1] * (second - centre[1]) ** 2
    u, v = np.tensordot(axes, [first, second], 1)
    return u, v, values
