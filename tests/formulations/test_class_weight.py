"""`class_weight`, and the warning that names it."""

import pickle

import numpy as np
import pytest
from reference import clouds
from sklearn.utils.class_weight import compute_sample_weight

from esmopt import ESMClassifier, Formulation, MidpointFormulation
from esmopt.errors import InputError, RuleWarning, held_warnings

X, Y = clouds(300, 4, distance=1.2)
KEPT = (Y == 0) | (np.arange(300) < 30)
X, Y = X[KEPT], np.array(["usual", "rare"])[Y[KEPT]]


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 5}, {"rare": 2, "usual": 0.5}])
@pytest.mark.parametrize("kind", ["compact", "centered", "convex", "midpoint"])
def test_it_multiplies_the_sample_weights_as_in_scikit_learn(kind, class_weight):
    plain, own = Formulation.resolve(kind), np.ones(len(Y))
    if class_weight != "balanced":
        own = np.linspace(1, 2, len(Y))
    ours = plain.replace(class_weight=class_weight).bind(X, Y, own)
    theirs = plain.bind(X, Y, own * compute_sample_weight(class_weight, Y))
    assert ours.pairs.weights == pytest.approx(theirs.pairs.weights)
    assert ours.objective(np.eye(5)) == pytest.approx(theirs.objective(np.eye(5)))


@pytest.mark.parametrize("kernel", [None, "poly"])
def test_a_rare_class_is_not_given_up_silently(kernel):
    formulation = MidpointFormulation(kernel=kernel)
    with held_warnings() as warnings:
        formulation.solve("smooth", X, Y)
    (message,) = (str(w) for w in warnings if isinstance(w, RuleWarning))
    assert "'rare'" in message and "class_weight" in message
    with held_warnings() as warnings:
        solution = formulation.replace(class_weight="balanced").solve("smooth", X, Y)
    assert not warnings
    assert np.mean(solution.clearance(X[Y == "rare"]) < 0) > 0.6


def test_a_formulation_with_a_dict_is_still_a_value():
    given = {"rare": 3}
    formulation = Formulation(class_weight=given)
    given["rare"] = 4
    assert len({formulation, pickle.loads(pickle.dumps(formulation))}) == 1
    assert repr(formulation) == "CompactFormulation(class_weight={'rare': 3})"


@pytest.mark.parametrize(
    ("class_weight", "message"),
    [("even", "must be"), ({"rare": -1}, "class_weight of 'rare'"), ({1: 2}, "labels are 'rare'")],
)
def test_a_bad_value_is_named(class_weight, message):
    with pytest.raises(InputError, match=message):
        Formulation(class_weight=class_weight).bind(X, Y)


def test_the_classifier_asks_for_a_dict_itself():
    with pytest.raises(InputError, match="classifier's own class_weight"):
        ESMClassifier(Formulation(class_weight={"rare": 2})).fit(X, Y)
