"""Dolan and Moré's performance profiles: how often each solver is near the fastest."""

from dataclasses import dataclass
from itertools import cycle
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from esmopt._support.checks import check_number
from esmopt._support.docstrings import documented
from esmopt.errors import InputError, unknown_name
from esmopt.plotting.display import COLORS, Display, add_legend

_PROBLEM = ["dataset", "split", "model"]


@documented()
@dataclass(eq=False)
class PerformanceProfileDisplay(Display):
    """A performance profile (Dolan and Moré), which compares the speed of solvers.

    For each solver and each factor x, it shows the fraction of the problems that the solver solves
    in at most x times the best solver's cost. At x = 1, that is how often the solver is the best.
    At the right edge, it is how often the solver succeeds.

    Attributes
    ----------
    ratios : DataFrame
        For each problem and solver, its cost divided by the least cost, or infinity if it failed.
    cost : str
        The column that was compared.
    """

    ratios: pd.DataFrame
    cost: str = "seconds"

    @classmethod
    def from_results(
        cls,
        results: pd.DataFrame,
        *,
        cost: str = "seconds",
        tol: float = 1e-3,
        ax: Axes | None = None,
    ) -> Self:
        """Plot a table from :func:`~esmopt.compare`.

        A problem is a data set, a split and a model. Each setting of a solver gets its own line.

        Parameters
        ----------
        results : DataFrame
            The result of :func:`~esmopt.compare`.
        cost : str, default "seconds"
            The column to compare, such as ``"iterations"``.
        tol : float, default 1e-3
            A run has solved its problem if its objective is within this fraction of the lowest one.
        """
        check_number("tol", tol)
        for column in (cost, "objective", "variant", "formulation", "size", "solver", *_PROBLEM):
            if column not in results:
                raise unknown_name("column", column, map(str, results))
        runs = results.dropna(subset="model").reset_index(drop=True)
        lowest = runs.groupby(_PROBLEM)["objective"].transform("min")
        is_solved = runs["objective"] - lowest <= tol * lowest.abs()
        if not is_solved.any():
            raise InputError("No solver in the table has a result. See its column `reason`.")
        spent = runs[cost].astype(float).where(is_solved, np.inf).clip(lower=1e-12)
        names = _solver_names(runs)
        table = spent.groupby([*(runs[key] for key in _PROBLEM), names]).min().unstack()
        ratios = table.div(table.min(axis=1), axis=0).fillna(np.inf)
        return cls(ratios[names.unique()], cost).plot(ax)

    def _draw(self, ax: Axes) -> None:
        end = 1.5 * self.ratios.where(np.isfinite(self.ratios), 1).max(axis=None)
        styles = zip(cycle(COLORS), cycle(("-", "--", "-.", ":")))
        handles = []
        for (name, ratios), (color, style) in zip(self.ratios.items(), styles, strict=False):
            factors = np.unique([1.0, *ratios[np.isfinite(ratios)], end])
            shares = [(ratios <= factor).mean() for factor in factors]
            handles += ax.step(factors, shares, style, where="post", color=color, label=name)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlim=(1, end), ylim=(-0.02, 1.02))
        ax.set_xlabel(f"{self.cost}, as a multiple of the best solver's")
        ax.set_ylabel(f"share of {len(self.ratios)} problems solved")
        add_legend(ax, handles, "lower right")


def _solver_names(runs: pd.DataFrame) -> pd.Series:
    """Name each run by its solver, or by the user's name for it, and by the solver's settings."""
    labels = runs["formulation"] + "/" + runs["size"] + "/" + runs["solver"]
    names = runs["solver"].where(runs["variant"] == labels, runs["variant"])
    for column in runs.filter(regex="^solver__"):
        setting = f", {column.removeprefix('solver__')}=" + runs[column].map(str)
        names = names + setting.where(runs[column].notna(), "")
    return names.rename("solver")
