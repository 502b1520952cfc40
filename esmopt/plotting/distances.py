"""Several solvers' distances from the optimum, for `ConvergenceDisplay`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from esmopt.plotting.display import COLORS
from esmopt.solution import Iteration

_STYLES = ("-", "--", ":")

_BELOW = 0.1
"""A distance of 0 has no logarithm. It is drawn at this fraction of the least other one."""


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
