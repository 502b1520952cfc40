"""What the displays share."""

from typing import Any, Self

import matplotlib.pyplot as plt
from matplotlib import colormaps
from matplotlib.axes import Axes

from esmopt._support.docstrings import documented

# The Okabe-Ito palette, which stays distinct under colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442")
GREY = "#BBBBBB"

_MARKERS = "os^DvP*X<>hp8Hd"

_LEGEND_INSIDE = 8
"""A legend with more entries than this stands beside the axes."""

_LEGEND_ROWS = 20


def class_styles(n_classes: int) -> list[tuple[Any, str]]:
    """Return a colour and a marker for each class. Many classes take more colours, and markers."""
    if n_classes <= len(COLORS):
        return [(color, "o") for color in COLORS[:n_classes]]
    # This is the palette tab20 without its greys, which mark rejection, dark ones first.
    palette = colormaps["tab20"]([*range(0, 14, 2), 16, 18, *range(1, 14, 2), 17, 19])[:, :3]
    return [(palette[n % len(palette)], _MARKERS[n % len(_MARKERS)]) for n in range(n_classes)]


def add_legend(ax: Axes, handles: list[Any], inside: str) -> None:
    """Draw a legend at the place `inside`, or beside the axes if it is long. Labels stay text."""
    place: dict[str, Any] = {"loc": inside}
    if len(handles) > _LEGEND_INSIDE or not inside:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    labels = [handle.get_label() for handle in handles]
    legend = ax.legend(
        handles, labels, fontsize="small", ncols=-(-len(handles) // _LEGEND_ROWS), **place
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


@documented()
class Display:
    """Base class of displays. After :meth:`plot`, `ax_` and `figure_` are its axes and figure."""

    ax_: Axes
    figure_: Any

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on `ax`, or on a new figure.

        Returns
        -------
        Display
            This display, with its `ax_` and `figure_`.
        """
        self.ax_ = plt.subplots(layout="constrained")[1] if ax is None else ax
        self.figure_ = self.ax_.figure
        self._draw(self.ax_)
        return self

    def _draw(self, ax: Axes) -> None:
        raise NotImplementedError
