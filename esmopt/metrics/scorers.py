"""Scorers for scikit-learn's model selection."""

from dataclasses import dataclass
from typing import Any, Self

from sklearn.utils.metadata_routing import MetadataRequest

from esmopt._support.checks import check_choice, check_number
from esmopt._support.docstrings import documented
from esmopt.metrics.answers import confidence_of, predict_or_reject, ties_of
from esmopt.metrics.scores import DEFAULT_COST, DEFAULT_XI, aurc, chow_cost, rejection_scores

SCORERS = ("ar", "a", "wc", "mc", "r", "chow", "aurc")


@dataclass
class _Scorer:
    """A scorer that scikit-learn's searches can route `sample_weight` to."""

    name: str
    cost: float
    weight_request: bool | str | None = None

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        answers = predict_or_reject(estimator, X)
        if self.name == "aurc":
            confidence, tied = confidence_of(estimator, X), ties_of(estimator, X)
            return -aurc(y, answers, confidence, sample_weight, tied=tied)
        if self.name == "chow":
            return -chow_cost(y, answers, self.cost, sample_weight)
        score = getattr(rejection_scores(y, answers, self.cost, sample_weight), self.name.upper())
        return -score if self.name in ("mc", "r") else score

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether weights are wanted, or under which name, where metadata is routed."""
        self.weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return that request in scikit-learn's form."""
        request = MetadataRequest(owner=f"make_scorer({self.name!r})")
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        # Without routing, scikit-learn asks this of each scorer in a dict.
        return True


@documented()
def make_scorer(name: str, cost: float | None = None) -> Any:
    """Return a scorer for ``GridSearchCV`` or ``cross_validate``. It also works on pipelines.

    Parameters
    ----------
    name : {"ar", "a", "wc", "mc", "r", "chow", "aurc"}
        The first five are the scores of :func:`rejection_scores`. The others are :func:`chow_cost`
        and :func:`aurc`. The last four are negated, so that greater is always better.
    cost : float, optional
        The cost of a rejection. The default is 0.1 for "ar" and 0.25 for "chow". The other scores
        do not use it.

    Returns
    -------
    callable
        ``scorer(estimator, X, y)``, which returns a float.

    Notes
    -----
    The scorer leaves rejection to the classifier. For one that cannot reject, "chow" is its error
    rate. One that rejects at another cost than `cost` is also at a disadvantage. To rank
    classifiers fairly by Chow's cost, use ``compare(reject="chow")``.
    """
    name = str(name).lower()
    check_choice("score", name, SCORERS)
    cost = (DEFAULT_COST if name == "chow" else DEFAULT_XI) if cost is None else cost
    check_number("cost", cost)
    return _Scorer(name, cost)
