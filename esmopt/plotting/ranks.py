"""The critical difference diagram: mean ranks, and the groups that tests cannot tell apart."""

import textwrap
from dataclasses import dataclass
from typing import Any, Self

from matplotlib.axes import Axes

from esmopt._support.docstrings import documented
from esmopt.errors import InputError
from esmopt.experiments.significance import lack_of_power
from esmopt.experiments.summary import Summary, summarize
from esmopt.plotting.display import COLORS, Display

_EVERY_RANK = 12
"""With more ranks than this, every fifth has a label."""

_BAR_STEP = 0.45
"""The vertical distance between two groups' bars, in lines of text."""


@documented()
@dataclass(eq=False)
class CriticalDifferenceDisplay(Display):
    """A critical difference diagram: each variant at its mean rank, with the best on the left.

    A bar joins variants that do not differ significantly. The bars come from pairwise Wilcoxon
    tests with Holm's correction, and not from one critical distance, so their lengths vary.

    Attributes
    ----------
    summary : Summary
        The ranks and the tests.
    """

    summary: Summary

    @classmethod
    def from_results(
        cls, results: Any, score: str = "aurc", *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Self:
        """Plot a table of results.

        Parameters
        ----------
        results : DataFrame, Ablation, Reproduction or Summary
            A table that :func:`~esmopt.summarize` takes, or its result. A `Summary` has its own
            `score` and `alpha`.
        score : str
            The column to rank by.
        alpha : float
            The significance level.
        """
        summary = (
            results if isinstance(results, Summary) else summarize(results, score, alpha=alpha)
        )
        if not (n_ranked := summary.frame["rank"].count()):
            raise InputError(f"There are no ranks to draw. {' '.join(summary.notes)}")
        display = cls(summary).plot(ax)
        if ax is None:
            longest = max(len(name) for name in summary.frame.index)
            height = 1.6 + 0.25 * ((n_ranked + 1) // 2 + _BAR_STEP * len(summary.groups))
            # The axis needs room for each rank, beside the names on both sides.
            display.figure_.set_size_inches(max(3.5, 0.2 * n_ranked) + 1.5 + 0.17 * longest, height)
        return display

    def _draw(self, ax: Axes) -> None:
        summary = self.summary
        ranks, groups = summary.frame["rank"].dropna().sort_values(kind="stable"), summary.groups
        n_left, last = (len(ranks) + 1) // 2, max(len(ranks), 2)
        top, margin = _BAR_STEP * (len(groups) + 1) + 0.4, 0.03 * last
        for place, (name, rank) in enumerate(ranks.items()):
            is_left = place < n_left
            x, y = (1 - margin, place) if is_left else (last + margin, len(ranks) - 1 - place)
            ax.plot([rank, rank, x], [0, top + y, top + y], color="black", lw=0.8, clip_on=False)
            text = f"{name} ({rank:.2f}) " if is_left else f" ({rank:.2f}) {name}"
            ax.text(
                x, top + y, text, ha="right" if is_left else "left", va="center", parse_math=False
            )
        for level, group in enumerate(groups, start=1):
            ends = ranks[group[0]] - margin / 4, ranks[group[-1]] + margin / 4
            ax.plot(ends, [_BAR_STEP * level] * 2, color=COLORS[0], lw=4, solid_capstyle="butt")
        ax.set(xlim=(1 - margin, last + margin), ylim=(top + n_left - 0.4, 0), yticks=[])
        ax.set_xticks([1, *range(5, last + 1, 5)] if last > _EVERY_RANK else range(1, last + 1))
        ax.set_xticks(range(1, last + 1), minor=True)
        ax.xaxis.tick_top()
        ax.spines[["left", "right", "bottom"]].set_visible(False)
        ax.set_title(
            f"Mean rank by {summary.score} (1 is best)", fontsize="medium", parse_math=False
        )
        ranked = summary.means[ranks.index]
        verdict = f"A bar joins variants that do not differ at {summary.alpha:g}."
        if summary.pairwise is None:
            verdict = "There are too few results for a test."
        elif powerless := lack_of_power(len(ranked.dropna()), len(ranks), summary.alpha):
            verdict += f"\n{textwrap.fill(powerless, 60)}"
        if n_left_out := int(summary.means.isna().to_numpy().sum()):
            verdict += f"\nFailed results ({n_left_out}) are left out."
        ax.set_xlabel(verdict, fontsize="small")
