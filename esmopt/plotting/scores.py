"""The risk-coverage curve, and the paper's WC/MC/R bars."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from esmopt import metrics
from esmopt._support.docstrings import documented
from esmopt.errors import unknown_name
from esmopt.plotting.display import COLORS, GREY, Display

_AVERAGED = {"variant": "variants", "dataset": "data sets", "split": "splits"}
_RATES = {
    "WC": ("well classified", COLORS[0]),
    "MC": ("misclassified", COLORS[1]),
    "R": ("rejected", GREY),
}


@documented(name="str: The label in the plot. None is the estimator's own name.")
@dataclass(eq=False)
class RiskCoverageDisplay(Display):
    """A plot of the error among accepted rows against the fraction accepted. Lower is better.

    Attributes
    ----------
    curve : RiskCoverage
        The curve.
    aurc : float
        The area under the curve.
    name : str
        The curve's label in the legend.
    """

    curve: metrics.RiskCoverage
    aurc: float
    name: str

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        name: str | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot any fitted classifier, or a :class:`~esmopt.Solution`, on test rows."""
        curve = metrics.risk_coverage_curve(
            y,
            metrics.predict_or_reject(estimator, X),
            metrics.confidence_of(estimator, X),
            tied=metrics.ties_of(estimator, X),
        )
        return cls(curve, curve.area, name or type(estimator).__name__).plot(ax)

    @classmethod
    def from_predictions(
        cls,
        y_true: ArrayLike,
        y_pred: ArrayLike,
        confidence: ArrayLike,
        *,
        name: str = "classifier",
        ax: Axes | None = None,
    ) -> Self:
        """Plot predictions, accepted in order of falling `confidence`."""
        curve = metrics.risk_coverage_curve(y_true, y_pred, confidence)
        return cls(curve, curve.area, name).plot(ax)

    def _draw(self, ax: Axes) -> None:
        coverage, risk = [0, *self.curve.coverage], [self.curve.risk[0], *self.curve.risk]
        ax.step(coverage, risk, where="pre", label=f"{self.name} (AURC {self.aurc:.3f})")
        ax.set(xlabel="coverage: share of rows accepted", ylabel="risk: error among them")
        ax.set_xlim(0, 1)
        ax.legend(fontsize="small")


@documented(name="str: The label in the plot. None is the estimator's own name.")
@dataclass(eq=False)
class RatesDisplay(Display):
    """Stacked bars of the fractions of rows that are well classified, misclassified, rejected.

    Attributes
    ----------
    rates : DataFrame
        The columns WC, MC and R, with a row for each bar.
    caption : str
        The text that says what the bars are averaged over.
    """

    rates: pd.DataFrame
    caption: str = ""

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        name: str | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot any fitted classifier, or a :class:`~esmopt.Solution`, on test rows."""
        scores = metrics.rejection_scores(y, metrics.predict_or_reject(estimator, X))._asdict()
        rates = pd.DataFrame(scores, index=[name or type(estimator).__name__])
        return cls(rates[list(_RATES)]).plot(ax)

    @classmethod
    def from_results(
        cls, results: pd.DataFrame, *, by: str = "variant", ax: Axes | None = None
    ) -> Self:
        """Plot a bar for each value of `by`, from a table with the columns WC, MC and R.

        Each point of a parameter grid gets its own bar. Rows that differ in anything else, such as
        the split, are averaged, and the axis label says so.

        Parameters
        ----------
        results : DataFrame
            A table of results, such as that of :func:`~esmopt.compare`.
        by : str
            The column that names the bars.
        """
        for column in (by, *_RATES):
            if column not in results:
                raise unknown_name("column", column, map(str, results))

        def n_values(column: str) -> int:
            return int(results.groupby(by, sort=False)[column].nunique(dropna=False).max())

        names = results[by].map(str)
        for column in _grid_columns(results):
            if column != by and n_values(column) > 1:
                setting = f", {column.rpartition('__')[2]}=" + results[column].map(str)
                names += setting.where(results[column].notna(), "")
        averaged = [
            f"{n_values(column)} {plural}"
            for column, plural in _AVERAGED.items()
            if column in results and n_values(column) > 1
        ]
        keys = results[by] if names.equals(results[by].map(str)) else names
        rates = results.groupby(keys, sort=False)[list(_RATES)].mean()
        display = cls(rates, f", mean over {' and '.join(averaged)}" if averaged else "").plot(ax)
        if ax is None:
            longest = max(len(str(name)) for name in rates.index)
            needed = 4.5 + 0.085 * longest, 1.2 + 0.22 * len(rates)
            display.figure_.set_size_inches(np.maximum(display.figure_.get_size_inches(), needed))
        return display

    def _draw(self, ax: Axes) -> None:
        rates = self.rates.fillna(0)
        names = [
            f"{name}" if rates.loc[name].any() else f"{name} (no result)" for name in rates.index
        ]
        starts = rates.cumsum(axis=1) - rates
        for column, (label, color) in _RATES.items():
            bars = ax.barh(
                range(len(names)), rates[column], left=starts[column], color=color, label=label
            )
            texts = [f"{share:.2f}" if share >= 0.07 else "" for share in rates[column]]
            ink = "black" if column == "R" else "white"
            ax.bar_label(bars, texts, label_type="center", fontsize="x-small", color=ink)
        ax.set_yticks(range(len(names)), names, parse_math=False)
        ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
        ax.set_xlabel(f"share of test rows{self.caption}")
        below = offset_copy(ax.transAxes, self.figure_.figure, y=-32, units="points")
        ax.legend(
            ncols=3,
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            frameon=False,
        )


def _grid_columns(results: pd.DataFrame) -> list[str]:
    """Return the columns that hold a parameter grid. `compare` puts them before `status`."""
    columns = list(map(str, results))
    between = {"solver", "status"} <= set(columns)
    placed = columns[columns.index("solver") + 1 : columns.index("status")] if between else []
    return [c for c in columns if c in placed or "__" in c or c == "xi"]
