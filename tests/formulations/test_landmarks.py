"""Landmarks depend only on the rows and their weights."""

import numpy as np
import pytest
from reference import clouds

from esmopt import Formulation, MidpointFormulation


def landmarks(X, y, weights=None, count=15):
    frame = Formulation(kernel="rbf", landmarks=count).bind(X, y, weights).frame
    return frame.references * frame.columns.scale + frame.columns.origin


@pytest.mark.parametrize("n_rows", [60, 1500])
def test_order_labels_and_units_do_not_matter(n_rows):
    (X, y), rng = clouds(n_rows, 3), np.random.default_rng(0)
    X, weights, order = X.round(1), rng.lognormal(size=n_rows), rng.permutation(n_rows)
    chosen = landmarks(X, y, weights)
    assert len(np.unique(chosen.round(6), axis=0)) == 15
    assert landmarks(X[order], 1 - y[order], weights[order]) == pytest.approx(chosen)
    assert landmarks(1000 * X, y, weights / 7) == pytest.approx(1000 * chosen)


@pytest.mark.parametrize("n_rows", [60, 1500])
def test_a_weight_counts_as_copies_and_a_tiny_one_as_none(n_rows):
    (X, y), (others, labels) = clouds(n_rows, 3), clouds(40, 3, seed=1)
    times = 1 + np.arange(n_rows) % 3
    chosen = landmarks(X, y, times)
    assert landmarks(X.repeat(times, axis=0), y.repeat(times)) == pytest.approx(chosen)
    weights = np.append(times, np.full(40, 1e-9))
    more = np.vstack([X, 3 * others]), np.append(y, labels)
    assert landmarks(*more, weights) == pytest.approx(chosen)


def test_the_answers_survive_a_shuffle_and_new_labels():
    (X, y), order = clouds(80, 4, distance=2), np.random.default_rng(0).permutation(80)
    variant = MidpointFormulation(kernel="rbf", landmarks=12).solve("smooth")
    new = clouds(100, 4, seed=1, distance=2)[0]
    first, second = variant.fit(X, y), variant.fit(X[order], 1 - y[order])
    assert first.clearance(new) == pytest.approx(-second.clearance(new), abs=0.01)


def test_fewer_different_rows_than_landmarks():
    X, y = clouds(6)
    assert len(landmarks(np.tile(X, (5, 1)), np.tile(y, 5))) == 6


def test_landmarks_without_a_kernel_are_reported():
    with pytest.warns(UserWarning, match="landmarks approximates a kernel, and there is none"):
        Formulation("box", landmarks=5).solve("smooth", *clouds())
