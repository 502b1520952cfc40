"""A solver's progress, with its bounds."""

from dataclasses import dataclass
from typing import Self

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from esmopt.checks import check_choice
from esmopt.plotting.display import Display
from esmopt.solution import Iteration, Solution


@dataclass(eq=False)
class ConvergenceDisplay(Display):
    """The objective at each iteration, and the interval that holds each S-step's optimum."""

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
        """Plot a solution's history against `x`, which is "iteration" or "seconds"."""
        check_choice("x", x, ("iteration", "seconds"))
        return cls(solution.history, name, x).plot(ax)

    def _draw(self, ax: Axes) -> None:
        timed = self.x == "seconds"
        at = [record.seconds if timed else record.number for record in self.history]
        objectives = [record.objective for record in self.history]
        (line,) = ax.plot(
            at, objectives, marker="o" if len(at) < 40 else "", markersize=4, label=self.name
        )
        steps = [
            (x, record.step_bound, record.step_objective)
            for x, record in zip(at, self.history, strict=True)
            if record.step_bound is not None
        ]
        if steps:
            xs, bounds, values = zip(*steps, strict=True)
            ax.fill_between(xs, bounds, values, color=line.get_color(), alpha=0.15, linewidth=0)
            ax.plot(xs, values, ":v", color=line.get_color(), markersize=4, label="S-step's value")
            ax.plot(
                xs, bounds, ":^", color=line.get_color(), markersize=4, label="S-step's lower bound"
            )
        if timed:
            ax.set_xscale("log")
        else:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=self.x, ylabel="objective")
        ax.legend(fontsize="small")
