"""Fitting any scikit-learn classifier, so that weights and groups reach whatever takes them."""

from collections.abc import Iterator
from typing import Any

from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from esmopt._support.checks import takes_weights
from esmopt.errors import IncompatibleError


def fit_copy(estimator: Any, X: Any, y: Any, weights: Any = None, groups: Any = None) -> Any:
    """Return a fitted copy of a classifier. Raise if weights would be lost on the way."""
    model = clone(estimator)
    parts = list(_parts(model))
    splits_groups = any("Group" in type(getattr(part, "cv", None)).__name__ for part in parts)
    if not (splits_groups or any(has_fit_parameter(part, "groups") for part in parts)):
        groups = None
    given = {"sample_weight": weights, "groups": groups}
    given = {name: values for name, values in given.items() if values is not None}
    if not given or (len(parts) == 1 and all(has_fit_parameter(model, name) for name in given)):
        return model.fit(X, y, **given)
    with config_context(enable_metadata_routing=True):
        for part in parts:
            _request(part, given)
        try:
            return model.fit(X, y, **given)
        except (NotImplementedError, TypeError) as error:
            if "rout" not in str(error):
                raise
            reason = str(error)
    if all(has_fit_parameter(model, name) for name in given):
        # It uses them itself, as AdaBoost does.
        with config_context(enable_metadata_routing=False):
            return clone(estimator).fit(X, y, **given)
    raise IncompatibleError(
        f"{' and '.join(given)} cannot be passed through {type(model).__name__}: {reason} Leave "
        "it out, or leave those out."
    )


def _parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and all estimators inside it."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
    elif isinstance(value, BaseEstimator):
        yield value
        yield from _parts(list(value.get_params(deep=False).values()))


def _request(part: Any, given: dict[str, Any]) -> None:
    """Make one estimator ask for the values that it takes, for its fit and for its score."""
    names = [name for name in given if has_fit_parameter(part, name)]
    if names and hasattr(part, "set_fit_request"):
        part.set_fit_request(**dict.fromkeys(names, True))
    if "sample_weight" not in given:
        return
    is_leaf = sum(1 for _ in _parts(part)) == 1 and not isinstance(part, Pipeline)
    if is_leaf and is_classifier(part) and "sample_weight" not in names:
        raise IncompatibleError(
            f"{type(part).__name__} takes no sample_weight. Leave it out, or leave out the weights."
        )
    if hasattr(part, "set_score_request"):
        part.set_score_request(sample_weight=True)
    if (scoring := getattr(part, "scoring", None)) is not None and not is_leaf:
        many = scoring if isinstance(scoring, list | tuple | set) else ()
        scoring = dict(zip(many, many, strict=True)) or scoring
        if isinstance(scoring, dict):
            part.scoring = {name: _weighted(part, own) for name, own in scoring.items()}
        else:
            part.scoring = _weighted(part, scoring)


def _weighted(search: Any, scoring: Any) -> Any:
    scorer = check_scoring(search, scoring)
    if not (hasattr(scorer, "set_score_request") and takes_weights(scorer)):
        raise IncompatibleError(
            f"The scorer of {type(search).__name__} takes no sample_weight. Give it one that "
            "does, from sklearn.metrics.make_scorer."
        )
    return clone(scorer, safe=False).set_score_request(sample_weight=True)
