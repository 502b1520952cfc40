"""Fitting an entry, and passing on the rows' weights and groups to whatever takes them."""

from typing import Any

from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from esmopt._typing import Floats
from esmopt.errors import IncompatibleError
from esmopt.estimators import VariantClassifier
from esmopt.experiments.entries import Plan
from esmopt.experiments.evaluation import Sample
from esmopt.solution import Solution


class SolvedPlan(VariantClassifier):
    """A plan's classifier around its solution. Plans that share the solution share its scores."""

    _scores: dict[Any, tuple[Any, Floats]]

    @classmethod
    def around(cls, plan: Plan, solution: Solution) -> "SolvedPlan":
        """Return the fitted classifier."""
        model = cls(*plan)
        model.solution_, model.classes_, model._scores = solution, solution.classes, {}
        return model

    def deciding_by(self, plan: Plan) -> "SolvedPlan":
        """Return the same fit with the rule and the threshold of another plan."""
        model = self.around(plan, self.solution_)
        model._scores = self._scores
        return model

    def decision_function(self, X: Any) -> Floats:
        key = self.rule if isinstance(self.rule, str) else id(self.rule), id(X)
        if key not in self._scores:
            # Holding X keeps its id from being reused.
            self._scores[key] = X, super().decision_function(X)
        return self._scores[key][1]


def fit_classifier(entry: Any, rows: Sample) -> Any:
    """Return a fitted copy of a scikit-learn classifier."""
    model = clone(entry)
    params = {} if rows.groups is None else _addressed(model, "groups", rows.groups)
    if rows.weights is None:
        return model.fit(rows.X, rows.y, **params)
    if has_fit_parameter(_innermost(model), "sample_weight"):
        return model.fit(
            rows.X, rows.y, **params, **_addressed(model, "sample_weight", rows.weights)
        )
    # A wrapper such as OneVsOneClassifier passes weights on only by metadata routing.
    inner = [part for part in model.get_params().values() if hasattr(part, "fit")]
    takers = [part for part in inner if has_fit_parameter(part, "sample_weight")]
    if not any(map(is_classifier, takers)):
        raise IncompatibleError(
            f"{type(_innermost(model)).__name__} takes no sample_weight. Leave it out of this "
            "comparison, or leave out the weights."
        )
    with config_context(enable_metadata_routing=True):
        for part in takers:
            part.set_fit_request(sample_weight=True)
        return model.fit(rows.X, rows.y, sample_weight=rows.weights)


def _innermost(model: Any) -> Any:
    """Return the classifier at the end of pipelines and inside searches."""
    if isinstance(model, Pipeline):
        return _innermost(model[-1])
    return _innermost(model.estimator) if _is_search(model) else model


def _is_search(model: Any) -> bool:
    return hasattr(model, "refit") and hasattr(model, "estimator")


def _addressed(model: Any, name: str, values: Any) -> dict[str, Any]:
    """Return the arguments of `fit` that bring some values to every step that takes them."""
    if isinstance(model, Pipeline):
        steps = ((label, step) for label, step in model.steps if hasattr(step, "fit"))
        found = ((label, _addressed(step, name, values)) for label, step in steps)
        return {f"{label}__{key}": value for label, own in found for key, value in own.items()}
    if _is_search(model):
        is_splitters = name == "groups" and "Group" in type(model.cv).__name__
        return {name: values} if is_splitters else _addressed(model.estimator, name, values)
    return {name: values} if has_fit_parameter(model, name) else {}
