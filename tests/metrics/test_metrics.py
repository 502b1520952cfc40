import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esmopt import metrics
from esmopt.errors import InputError

TRUTH = ["a", "b", "a", "b", "a"]
ANSWERS = np.ma.array(["a", "b", "b", "a", "a"], mask=[0, 0, 0, 1, 1])


def test_scores_by_hand():
    assert_allclose(metrics.rejection_scores(TRUTH, ANSWERS, xi=0.25), [0.3, 2 / 3, 0.4, 0.2, 0.4])
    assert metrics.chow_cost(TRUTH, ANSWERS, 0.25) == pytest.approx(0.3)
    assert (
        pytest.approx(0.75)
        == metrics.rejection_scores(TRUTH, ANSWERS, sample_weight=[3, 0, 1, 0, 0]).A
    )
    assert metrics.rejection_scores([1], np.ma.array([1], mask=True)) == (-0.1, 0, 0, 0, 1)


def test_ar_never_rewards_a_rejection_but_chow_does():
    wrong, rejected = np.array([1]), np.ma.array([1], mask=True)
    assert metrics.rejection_scores([0], rejected).AR < metrics.rejection_scores([0], wrong).AR
    assert metrics.chow_cost([0], rejected) < metrics.chow_cost([0], wrong)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 5)), min_size=1, max_size=20))
def test_aurc_equals_brute_force(rows):
    wrong, confidence = np.array(rows).T
    expected = np.mean([wrong[confidence >= level].mean() for level in confidence])
    assert metrics.aurc(np.zeros(len(rows)), wrong, confidence) == pytest.approx(expected)


def test_bad_input():
    with pytest.raises(InputError, match="5 labels and 1 predictions"):
        metrics.chow_cost(TRUTH, ["a"])
    with pytest.raises(InputError, match="Did you mean 'aurc'"):
        metrics.make_scorer("auc")
