"""A solver's progress, with its bounds."""

from dataclasses import dataclass
from functools import partial
from typing import Self

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from esmopt._support.checks import check_choice
from esmopt._support.docstrings import documented
from esmopt.plotting.display import Display
from esmopt.solution import Iteration, Solution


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
    """

    history: tuple[Iteration, ...]
    name: str = "objective"
    x: str = "iteration"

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

    def _draw(self, ax: Axes) -> None:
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
