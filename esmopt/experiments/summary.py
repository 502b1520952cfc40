"""From a table of cases to a paper's table: means, ranks and tests of significance."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from esmopt._support import markup
from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt._support.markup import Cell
from esmopt.errors import InputError, a_few
from esmopt.experiments import significance
from esmopt.experiments.cases import impossible_cells, is_higher_better, read_scores

_DIGITS = "int: The number of digits after the decimal point. Tiny values get an exponent."

_MOST_COLUMNS = 6
"""More variants than this are the rows of a table, unless the data sets are even more."""


@documented(digits=_DIGITS)
@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The result of :func:`summarize`. Printing it gives the table and the tests.

    Attributes
    ----------
    score : str
        The name of the score that is compared.
    higher_is_better : bool
        True if a higher score is better.
    means, sds : DataFrame
        The mean and standard deviation over the splits, with a row for each data set and a column
        for each variant. Both are NaN where a split failed or is missing.
    frame : DataFrame
        For each variant, the `mean` and `sd` over the data sets, and its mean `rank`, where 1 is
        best. Data sets on which some variant failed are left out.
    p_value : float or None
        The p-value of Friedman's test that all variants rank alike. None if there are too few data
        sets or variants.
    pairwise : DataFrame or None
        For each pair of variants, the p-value of Wilcoxon's signed-rank test with Holm's
        correction. None if there are too few data sets or variants.
    alpha : float
        The significance level.
    notes : tuple of str
        Sentences that say which results were left out, and why any test is missing.
    """

    score: str
    higher_is_better: bool
    means: pd.DataFrame
    sds: pd.DataFrame
    frame: pd.DataFrame
    p_value: float | None
    pairwise: pd.DataFrame | None
    alpha: float
    notes: tuple[str, ...]
    _impossible: frozenset[tuple[Any, str]] = frozenset()

    @property
    def groups(self) -> list[list[str]]:
        """The groups of variants, in order of rank, within which no two differ significantly.

        If Friedman's test finds no difference, or there is no test, all variants form one group.
        """
        ranked = self.frame["rank"].dropna().sort_values(kind="stable").index.tolist()
        if self.pairwise is None or not self._passes_friedman:
            return [ranked] if len(ranked) > 1 else []
        return significance.alike_groups(ranked, self.pairwise, self.alpha)

    @property
    def _passes_friedman(self) -> bool:
        """Whether pairs may be called different: Friedman's test is significant, or not made."""
        return self.p_value is None or self.p_value < self.alpha

    def to_latex(self, digits: int = 3) -> str:
        """Return a LaTeX table with the best of each row in bold. It needs `booktabs`.

        A table that is too wide for a page is cut into several.

        Returns
        -------
        str
        """
        return markup.to_latex(*self._cells(digits, "−"), self._remarks())

    def to_markdown(self, digits: int = 3) -> str:
        """Return a Markdown table with the best of each row in bold.

        Returns
        -------
        str
        """
        return markup.to_markdown(*self._cells(digits), self._remarks())

    def _repr_html_(self) -> str:
        header, groups = self._cells(3)
        rows = [row for group in groups for row in group]
        return markup.to_html(f"Summary of {self.score}", header, rows, self._remarks())

    def __repr__(self) -> str:
        return markup.to_text(*self._cells(3), self._remarks())

    def _cells(self, digits: int, minus: str = "-") -> tuple[list[str], list[list[list[Cell]]]]:
        """Return the header and the groups of rows. Many variants are rows, and few are columns."""
        check_count("digits", digits, 0)
        is_tiny = 0 < np.nan_to_num(self.means.abs().max(axis=None)) < 10.0 ** (1 - digits)

        def number(value: float, places: int) -> str:
            would_vanish = places > 0 and value != 0 and (is_tiny or abs(value) < 10.0**-places)
            return (f"{value:.1e}" if would_vanish else f"{value:.{places}f}").replace("-", minus)

        def row(name: Any, means: Any, sds: Any, sign: int, lacking: str) -> list[Cell]:
            cells, best = [Cell(str(name))], (sign * means).max()
            for variant, mean, sd in zip(self.means, means, sds, strict=True):
                word = "impossible" if (name, variant) in self._impossible else lacking
                spread = (
                    f"{sd:.{digits}f}" if "e" not in number(mean, digits) else number(sd, digits)
                )
                text = number(mean, digits) + ("" if np.isnan(sd) else f" ± {spread}")
                cells.append(Cell(word) if np.isnan(mean) else Cell(text, sign * mean == best))
            return cells

        sign, (mean, sd, rank) = 1 if self.higher_is_better else -1, self.frame.T.to_numpy()
        rows = [row(n, own, self.sds.loc[n], sign, "failed") for n, own in self.means.iterrows()]
        ranks = [
            Cell("–" if np.isnan(r) else f"{r:.2f}", r == self.frame["rank"].min()) for r in rank
        ]
        totals = [row("mean", pd.Series(mean), sd, sign, "–"), [Cell("mean rank"), *ranks]]
        names = list(map(str, self.means.columns))
        if len(names) <= max(_MOST_COLUMNS, len(rows)):
            return ["data set", *names], [rows, totals]
        header, *turned = zip([Cell("variant"), *map(Cell, names)], *rows, *totals, strict=True)
        return [cell.text for cell in header], [list(map(list, turned))]

    def _remarks(self) -> list[str]:
        way = "higher" if self.higher_is_better else "lower"
        remarks = [f"{self.score}: mean ± sd over the splits; {way} is better."]
        if len(self.means) > 1:
            remarks[0] += ' For "mean", the sd is over the data sets.'
        if self.p_value is not None:
            remarks.append(f"Friedman's test: p = {self.p_value:.3g}.")
        if self.pairwise is not None:
            best = self.frame["rank"].idxmin()
            p_values = self.pairwise[best]
            differing = p_values.index[p_values < self.alpha] if self._passes_friedman else []
            remarks.append(
                f"Significantly different from the best-ranked variant, {best} (Wilcoxon's test "
                f"with Holm's correction, at {self.alpha:g}): {'; '.join(differing) or 'none'}."
            )
        return [*remarks, *self.notes]


@documented()
def summarize(
    table: Any,
    score: str = "aurc",
    *,
    higher_is_better: bool | None = None,
    alpha: float = 0.05,
    by: str | Sequence[str] | None = None,
) -> Summary:
    """Compare variants over several data sets: means, mean ranks, and tests of significance.

    The splits of each data set are averaged first, so each data set is one observation. Friedman's
    test then asks whether any variants differ, and Wilcoxon's signed-rank test with Holm's
    correction compares each pair.

    If a variant failed or is missing on a data set, that data set stays in the table but is left
    out of the ranks and tests, with a warning. A variant that failed on every data set is left out
    instead.

    Parameters
    ----------
    table : DataFrame, Ablation or Reproduction
        The result of :func:`compare`, `ablate` or `reproduce`, or any table with the columns
        dataset, split, variant, status and the score. Each point of a grid counts as a variant.
    score : str
        The column to compare, such as "aurc", "accuracy", "AR" or "seconds".
    higher_is_better : bool or None
        Whether a higher score is better. It is needed only for a score of your own.
    alpha : float
        The significance level.
    by : str, list of str or None
        Compare the values of this factor, such as "formulation__size", in place of the variants.
        With several factors, compare their combinations. Each is averaged over the same
        combinations of the other factors.

    Returns
    -------
    Summary

    References
    ----------
    J. Demšar, "Statistical Comparisons of Classifiers over Multiple Data Sets", JMLR 7 (2006).

    A. Benavoli, G. Corani and F. Mangili, "Should We Really Use Post-Hoc Tests Based on
    Mean-Ranks?", JMLR 17 (2016).

    Examples
    --------
    >>> table = pd.DataFrame({"dataset": "toy", "split": 0, "variant": ["a", "b"]})
    >>> table["aurc"] = [0.2, 0.1]
    >>> summarize(table).frame["rank"].tolist()
    [2.0, 1.0]
    """
    check_number("alpha", alpha, positive=True, at_most=1)
    scores, notes = read_scores(table, score, by)
    is_higher = is_higher_better(table, score) if higher_is_better is None else higher_is_better
    if is_higher is None:
        raise InputError(
            f"esmopt does not know whether a higher {score!r} is better. Pass "
            "higher_is_better=True or False."
        )
    by_dataset = scores.groupby("dataset", sort=False)
    is_whole = scores.notna().groupby("dataset", sort=False).all()
    # Equal scores must tie, whatever order their splits were summed in.
    means = by_dataset.mean().where(is_whole).map(lambda mean: float(f"{mean:.14g}"))
    ranked = means.dropna(axis=1, how="all").dropna()
    if failures := _failures(is_whole, ranked):
        warnings.warn(failures, stacklevel=2)
        notes.append(failures)
    ranks = significance.row_ranks(-ranked if is_higher else ranked).mean()
    frame = pd.DataFrame({"mean": ranked.mean(), "sd": ranked.std(), "rank": ranks})
    p_value, pairwise, lacking = _tests(ranked, alpha)
    sds, frame = by_dataset.std().where(is_whole), frame.reindex(means.columns)
    impossible = impossible_cells(table, score) if by is None else frozenset()
    return Summary(
        score,
        is_higher,
        means,
        sds,
        frame,
        p_value,
        pairwise,
        alpha,
        (*notes, *lacking),
        impossible,
    )


def _failures(is_whole: pd.DataFrame, ranked: pd.DataFrame) -> str:
    cases = [f"{variant} on {name}" for (name, variant), ok in is_whole.stack().items() if not ok]
    variants = [variant for variant in is_whole.columns if variant not in ranked.columns]
    names = [str(name) for name in is_whole.index if name not in ranked.index]
    if not cases:
        return ""
    return (
        f"Failed or missing: {a_few(cases)}. The means, ranks and tests therefore leave out "
        f"{a_few(variants + names, 20)}."
    )


def _tests(
    ranked: pd.DataFrame, alpha: float
) -> tuple[float | None, pd.DataFrame | None, list[str]]:
    """Return Friedman's p-value, the pairwise ones, and what to say of any that is missing."""
    (n_datasets, n_variants), least = ranked.shape, significance.MIN_DATASETS
    if n_datasets < least or n_variants < 2:
        return None, None, [
            f"There is no test, which needs at least {least} data sets and 2 variants. The "
                f"complete results have {n_datasets} and {n_variants}."
        ]  # fmt: skip
    notes = []
    if powerless := significance.lack_of_power(n_datasets, n_variants, alpha):
        notes.append(f"{powerless} Compare fewer variants, or use more data sets.")
    if n_variants < 3:
        notes.append("There is no Friedman test, which needs 3 variants. Wilcoxon's test decides.")
    p_value = significance.friedman(ranked) if n_variants > 2 else None
    return p_value, significance.pairwise_wilcoxon(ranked), notes
