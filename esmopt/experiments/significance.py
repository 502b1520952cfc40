"""Whether variants differ over several data sets: Friedman's test, and Wilcoxon's for each pair."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from esmopt._typing import Floats

MIN_DATASETS = 3


def friedman(means: pd.DataFrame) -> float:
    """Return the p-value for "all variants rank alike". Data sets are the rows."""
    if (means.nunique(axis=1) == 1).all():
        return 1.0
    return float(stats.friedmanchisquare(*means.to_numpy().T).pvalue)


def pairwise_wilcoxon(means: pd.DataFrame) -> pd.DataFrame:
    """Return the two-sided signed-rank p-value of each two variants, with Holm's correction."""
    scores, pairs = means.to_numpy(), list(combinations(range(means.shape[1]), 2))
    differences = (scores[:, i] - scores[:, j] for i, j in pairs)
    raw = np.array([stats.wilcoxon(each).pvalue if each.any() else 1.0 for each in differences])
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
