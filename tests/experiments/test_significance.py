"""The tests' p-values, against enumeration and SciPy."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from esmopt.experiments.significance import friedman, wilcoxon

FIRST = np.array([41, 44, 40, 32, 37, 32, 41, 41, 36, 33, 31, 43, 33, 31, 44])
SECOND = np.array([40, 45, 40, 33, 40, 34, 40, 42, 35, 32, 32, 43, 34, 32, 45])


def enumerated(differences):
    differences = differences[differences != 0]
    ranks = stats.rankdata(np.abs(differences))
    sums = np.array(list(product((-1, 1), repeat=len(ranks)))).reshape(2 ** len(ranks), -1) @ ranks
    return np.mean(np.abs(sums) >= abs(np.sign(differences) @ ranks))


@pytest.mark.parametrize("seed", range(20))
def test_wilcoxons_p_is_exact_with_ties_and_zeros(seed):
    first, second = np.random.default_rng(seed).integers(0, 2 + seed % 7, (2, 3 + seed % 10))
    assert wilcoxon(first, second) == pytest.approx(enumerated(first - second))


@pytest.mark.parametrize("unit", [1, 1 / 50, 1e-9, 7e12])
def test_it_does_not_depend_on_the_unit(unit):
    assert wilcoxon(FIRST * unit, SECOND * unit) == pytest.approx(enumerated(FIRST - SECOND))


def test_four_equal_wins_among_ties_are_not_significant():
    assert (
        wilcoxon(np.r_[np.full(4, 0.9), np.ones(10)], np.r_[np.full(4, 0.8), np.ones(10)]) == 0.125
    )


def test_without_ties_it_agrees_with_scipy_on_many_sets():
    first, second = np.random.default_rng(0).random((2, 60))
    assert wilcoxon(first, second) == pytest.approx(
        stats.wilcoxon(first, second, method="exact")[1]
    )


def test_balanced_ranks_give_friedmans_p_of_one():
    assert friedman(pd.DataFrame([np.roll(np.arange(7.0), n) for n in range(21)])) == 1
