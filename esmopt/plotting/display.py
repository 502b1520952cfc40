"""What the displays share."""

from typing import Any, Self

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from esmopt._support.docstrings import documented

# The Okabe-Ito palette, which stays distinct under colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442")
GREY = "#BBBBBB"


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
