"""A solver's progress, with its bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from esmopt._support.checks import check_choice
from esmopt._support.docstrings import documented
from esmopt.errors import InputError
from esmopt.plotting.display import COLORS, Display
from esmopt.solution import Iteration, Solution

_STYLES = ("-", "--", ":")

_BELOW = 0.1
"""A distance of 0 has no logarithm. It is drawn at this fraction of the least other one."""


@documented()
@dataclass(eq=False)
class ConvergenceDisplay(Display):
    """A plot of the objective at each iteration, with any lower bounds that the solver proved.

    Attributes
    ----------
    history : tuple of Iteration
        The solution's history.
    name, x : str
        As in :meth:`from_solution`.
    histories : dict or None
        The history of each solver, if the plot is that of :meth:`from_solutions`.
    reference, reference_name : float, str
        The value from which that plot measures, and what it is.
    """

    history: tuple[Iteration, ...]
    name: str = "objective"
    x: str = "iteration"
    histories: dict[str, tuple[Iteration, ...]] | None = None
    reference: float = 0.0
    reference_name: str = ""

    @classmethod
    def from_solution(
        cls,
        solution: Solution,
        *,
        name: str = "objective",
        x: str = "iteration",
        ax: Axes | None = None,
    ) -> Self:
        """Plot a solution's history.

        Parameters
        ----------
        solution : Solution
            The result of any solver.
        name : str
            The legend's label for the objective.
        x : {"iteration", "seconds"}
            What the horizontal axis shows.
        """
        check_choice("x", x, ("iteration", "seconds"))
        return cls(solution.history, name, x).plot(ax)

    @classmethod
    def from_solutions(
        cls,
        solutions: Mapping[str, Solution] | Sequence[Solution],
        *,
        x: str = "seconds",
        reference: str = "auto",
        ax: Axes | None = None,
    ) -> Self:
        """Plot how far each of several solvers is from the optimum, on logarithmic axes.

        The solutions must be of the same formulation and rows. A distance of 0 is drawn at a
        tenth of the least other one.

        Parameters
        ----------
        solutions : dict or list of Solution
            The results, by the name of their line. A list is named by its variants.
        x : {"seconds", "iteration"}
            What the horizontal axis shows.
        reference : {"auto", "bound", "objective"}
            Measure from the highest lower bound, or from the lowest objective. "auto" is the bound
            if any solver proved one.
        """
        check_choice("x", x, ("iteration", "seconds"))
        check_choice("reference", reference, ("auto", "bound", "objective"))
        if not isinstance(solutions, Mapping):
            names = [solution.variant for solution in solutions]
            names = [f"{v} #{n + 1}" if names.count(v) > 1 else v for n, v in enumerate(names)]
            solutions = dict(zip(names, solutions, strict=True))
        weights = [solution.weights for solution in solutions.values()]
        if not weights or not np.allclose(weights, weights[0], atol=0):
            raise InputError(
                "Pass solutions of one formulation on the same rows, and at least one."
            )
        bounds = [s.lower_bound for s in solutions.values() if s.lower_bound is not None]
        if reference == "bound" and not bounds:
            raise InputError('No solver proved a bound. Add GlobalSolver, or pass "objective".')
        histories = {str(name): solution.history for name, solution in solutions.items()}
        value, name = min(it.objective for h in histories.values() for it in h), "lowest objective"
        if bounds and reference != "objective":
            value, name = max(bounds), "best lower bound"
        return cls((), x=x, histories=histories, reference=value, reference_name=name).plot(ax)

    def _draw(self, ax: Axes) -> None:
        if self.histories is not None:
            draw_distances(ax, self.histories, self.reference, self.x, self.reference_name)
            return
        timed = self.x == "seconds"
        at = [record.seconds if timed else record.number for record in self.history]
        marker, objectives = "o" if len(at) < 40 else "", [r.objective for r in self.history]
        (line,) = ax.plot(at, objectives, marker=marker, markersize=4, label=self.name)
        color, records = line.get_color(), list(zip(at, self.history, strict=True))
        plot = partial(ax.plot, color=color, markersize=4)
        shade = partial(ax.fill_between, color=color, alpha=0.15, linewidth=0)
        proven = [(x, r.lower_bound, r.objective) for x, r in records if r.lower_bound is not None]
        steps = [
            (x, r.step_bound, r.step_objective) for x, r in records if r.step_bound is not None
        ]
        if proven:
            xs, bounds, values = zip(*proven, strict=True)
            shade(xs, bounds, values)
            plot(xs, bounds, f"--{marker}", label="proven lower bound")
        if steps:
            xs, bounds, values = zip(*steps, strict=True)
            shade(xs, bounds, values)
            plot(xs, values, ":v", label="S-step's value")
            plot(xs, bounds, ":^", label="S-step's lower bound")
        for x in (x for x, record in records if record.restart):
            ax.axvline(x, color=color, linewidth=0.8, alpha=0.5, label="restart")
        if timed:
            ax.set_xscale("log")
        else:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=self.x, ylabel="objective")
        ax.legend(fontsize="small")


def draw_distances(
    ax: Axes, histories: Mapping[str, tuple[Iteration, ...]], reference: float, x: str, what: str
) -> None:
    """Draw one line for each history: its objective's relative distance from `reference`."""
    unit = abs(reference) or 1.0
    distances = [
        np.array([it.objective - reference for it in h]) / unit for h in histories.values()
    ]
    least = min((own[own > 0].min() for own in distances if (own > 0).any()), default=1.0)
    lines = []
    for n, (history, own) in enumerate(zip(histories.values(), distances, strict=True)):
        at = [it.seconds if x == "seconds" else it.number for it in history]
        style: dict[str, Any] = {
            "color": COLORS[n % len(COLORS)],
            "linestyle": _STYLES[n // len(COLORS) % 3],
        }
        marked = None if len(at) < 40 else [-1]
        shown = np.maximum(own, _BELOW * least)
        lines += ax.plot(at, shown, marker="o", markersize=4, markevery=marked, **style)
    for line, name in zip(lines, histories, strict=True):
        line.set_label(name)
    ax.set(xscale="log", yscale="log", xlabel=x, ylabel=f"relative distance from the {what}")
    ax.legend(lines, list(histories), fontsize="small")
