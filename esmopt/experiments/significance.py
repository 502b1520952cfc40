"""Whether variants differ over several data sets: Friedman's test, and Wilcoxon's for each pair."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from esmopt._typing import Floats

MIN_DATASETS = 3

_ROUNDING = 1e-11
"""Two scores are equal if they differ by less than this fraction. Ties then survive the rounding in
a mean, and a change of unit."""


def ranks_of(values: Floats, errors: Floats) -> Floats:
    """Rank values from 1 up. Those within their `errors` of each other share their mean rank."""
    order = np.argsort(values)
    is_higher = np.diff(values[order]) > errors[order][:-1] + errors[order][1:]
    return stats.rankdata(np.append(0, np.cumsum(is_higher)))[np.argsort(order)]


def row_ranks(means: pd.DataFrame) -> pd.DataFrame:
    """Rank the variants on each data set, with 1 for the lowest score."""
    ranks = [ranks_of(row, _ROUNDING * np.abs(row)) for row in means.to_numpy() if len(row)]
    return pd.DataFrame(ranks or None, means.index, means.columns, dtype=float)


def friedman(means: pd.DataFrame) -> float:
    """Return the p-value for "all variants rank alike". Data sets are the rows.

    This is the χ² approximation, with the correction for ties.
    """
    n_variants = means.shape[1]
    centred = row_ranks(means).to_numpy() - (n_variants + 1) / 2
    statistic = (n_variants - 1) * np.sum(centred.sum(axis=0) ** 2) / (np.sum(centred**2) or 1.0)
    return float(stats.chi2.sf(statistic, n_variants - 1))


def wilcoxon(first: Floats, second: Floats) -> float:
    """Return the exact two-sided p-value of the signed-rank test on paired scores.

    Zero differences are dropped, and tied ones share their mean rank. The p-value is the share of
    all 2ⁿ choices of signs whose rank sum is as far from its mean. SciPy's is approximate with
    ties, or slow.
    """
    differences, errors = first - second, _ROUNDING * (np.abs(first) + np.abs(second))
    kept = np.abs(differences) > errors
    if not kept.any():
        return 1.0
    doubled = np.rint(2 * ranks_of(np.abs(differences[kept]), errors[kept])).astype(int)
    positive = doubled[differences[kept] > 0].sum()
    # Entry k is the probability that the ranks so far with a positive sign sum to k / 2.
    chances = np.eye(1, min(positive, doubled.sum() - positive) + 1)[0]
    for rank in doubled:
        chances[rank:] += chances[: max(len(chances) - rank, 0)].copy()
        chances /= 2
    return min(2 * float(chances.sum()), 1.0)


def pairwise_wilcoxon(means: pd.DataFrame) -> pd.DataFrame:
    """Return the two-sided signed-rank p-value of each two variants, with Holm's correction."""
    scores, pairs = means.to_numpy(), list(combinations(range(means.shape[1]), 2))
    raw = np.array([wilcoxon(scores[:, i], scores[:, j]) for i, j in pairs])
    table = np.ones((means.shape[1],) * 2)
    first, second = np.transpose(pairs)
    table[first, second] = table[second, first] = holm(raw)
    return pd.DataFrame(table, means.columns, means.columns)


def holm(p_values: Floats) -> Floats:
    """Multiply the k-th smallest of m p-values by m − k + 1, and keep them in order."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def alike_groups(ranked: list[str], pairwise: pd.DataFrame, alpha: float) -> list[list[str]]:
    """Return the maximal groups of consecutively ranked variants of which no two differ."""
    is_alike, groups, reached = pairwise.loc[ranked, ranked].to_numpy() >= alpha, [], 0
    for first in range(len(ranked)):
        ends = range(first + 1, len(ranked) + 1)
        end = max(end for end in ends if is_alike[first:end, first:end].all())
        if end > max(reached, first + 1):
            groups.append(ranked[first:end])
            reached = end
    return groups


def lack_of_power(n_datasets: int, n_variants: int, alpha: float) -> str:
    """Return a sentence if no result at all could make a pair differ, and otherwise nothing."""
    # The least p-value of a two-sided signed-rank test is that of n wins in a row.
    if 2.0 ** (1 - n_datasets) * n_variants * (n_variants - 1) / 2 < alpha:
        return ""
    return (
        f"With {n_datasets} data sets and {n_variants} variants, no pair can differ significantly "
        f"at {alpha:g} after Holm's correction."
    )
