"""The risk-coverage curve, and the paper's WC/MC/R bars."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from esmopt import metrics
from esmopt.errors import unknown_name
from esmopt.plotting.display import COLORS, GREY, Display

_RATES = {
    "WC": ("well classified", COLORS[0]),
    "MC": ("misclassified", COLORS[1]),
    "R": ("rejected", GREY),
}


@dataclass(eq=False)
class RiskCoverageDisplay(Display):
    """The error among accepted rows against the share accepted. Lower is better."""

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
        """Plot any fitted classifier on test rows."""
        confidence = metrics.confidence_of(estimator, X)
        return cls.from_predictions(
            y, estimator.predict(X), confidence, name=name or type(estimator).__name__, ax=ax
        )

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
        arguments = (y_true, y_pred, confidence)
        return cls(metrics.risk_coverage_curve(*arguments), metrics.aurc(*arguments), name).plot(ax)

    def _draw(self, ax: Axes) -> None:
        coverage, risk = [0, *self.curve.coverage], [self.curve.risk[0], *self.curve.risk]
        ax.step(coverage, risk, where="pre", label=f"{self.name} (AURC {self.aurc:.3f})")
        ax.set(
            xlabel="coverage: share of rows accepted", ylabel="risk: error among them", xlim=(0, 1)
        )
        ax.legend(fontsize="small")


@dataclass(eq=False)
class RatesDisplay(Display):
    """The shares of rows that are well classified, misclassified and rejected, as stacked bars."""

    rates: pd.DataFrame

    @classmethod
    def from_results(
        cls, results: pd.DataFrame, *, by: str = "variant", ax: Axes | None = None
    ) -> Self:
        """Plot the means, for each value of `by`, of a table with the columns WC, MC and R."""
        for column in (by, *_RATES):
            if column not in results:
                raise unknown_name("column", column, map(str, results))
        return cls(results.groupby(by, sort=False)[list(_RATES)].mean()).plot(ax)

    def _draw(self, ax: Axes) -> None:
        rates = self.rates.fillna(0)
        names = [
            f"{name}" if rates.loc[name].any() else f"{name} (no result)" for name in rates.index
        ]
        starts = rates.cumsum(axis=1) - rates
        for column, (label, color) in _RATES.items():
            bars = ax.barh(names, rates[column], left=starts[column], color=color, label=label)
            texts = [f"{share:.2f}" if share >= 0.07 else "" for share in rates[column]]
            ax.bar_label(
                bars,
                texts,
                label_type="center",
                fontsize="x-small",
                color="black" if column == "R" else "white",
            )
        ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5), xlabel="share of test rows")
        ax.legend(
            ncols=3, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False
        )
