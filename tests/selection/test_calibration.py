"""Newton's method finds what a general minimiser does."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from esmopt._support.rows import as_pair_scores
from esmopt.selection.calibration import Calibration


@pytest.mark.parametrize("lead", [-1.0, 0.5, 50.0])
def test_a_softmax_has_the_least_log_loss_and_prior(lead):
    rng = np.random.default_rng(0)
    codes, weights = np.arange(80) % 4, rng.lognormal(size=80)
    scores = rng.normal(size=(80, 4)) + lead * np.eye(4)[codes]

    def logs(point):
        return log_softmax(point[0] * scores + point[1:], axis=1)

    def loss(point):
        prior = ((point[0] - 4) / 10) ** 2 + np.sum((point[1:] / 0.3) ** 2)
        return prior / 2 - weights / weights.mean() @ logs(point)[np.arange(80), codes]

    best = minimize(loss, np.ones(5), bounds=[(1e-3, None)] + [(None, None)] * 4, tol=1e-14).x
    found = Calibration.fit_joint(pairs := as_pair_scores(scores), codes, weights)
    np.testing.assert_allclose(np.exp(found.log_proba(pairs, 4)), np.exp(logs(best)), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_a_score_does_not_matter(scale):
    codes = np.arange(60) % 2
    scores = (codes + np.random.default_rng(0).normal(size=60))[:, None]
    first, second = (
        Calibration.fit_unscaled(own, codes, np.ones(60), False).log_proba(own, 2)
        for own in (scores, scale * scores)
    )
    np.testing.assert_allclose(first, second, atol=1e-8)
