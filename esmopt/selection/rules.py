"""Decision rules: the score by which a solution classifies, and the least that is accepted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from esmopt._support.checks import check_choice, check_number
from esmopt._support.rows import in_batches, leads_of, versus
from esmopt._typing import Floats, Labels
from esmopt.errors import InputError
from esmopt.formulations import Formulation
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.selection.multi_class import clearance_spread
from esmopt.solution import Solution

Rule = str | Callable[[Solution, Floats], Floats]
Threshold = float | str

RULES = {"separation": Solution.separation, "clearance": Solution.clearance}


def check_rule(rule: Any, threshold: Any) -> None:
    """Require a rule's name or a function, and a threshold that is not negative, or "auto"."""
    if not (threshold is None or (isinstance(threshold, str) and threshold == "auto")):
        check_number('threshold, unless it is "auto",', threshold)
    if not (rule is None or callable(rule)):
        check_choice("rule", rule, (*RULES, "auto"))


def rule_for(rule: Rule | None, formulation: Formulation, n_classes: int) -> Rule:
    """Return the rule that "auto" or None stands for, and any other as it is."""
    if rule is None and n_classes == 2:
        return "separation"
    if rule is None or rule == "auto":
        return suited_rule(formulation.fixed_alpha)
    return rule


def suited_rule(fixed_alpha: float | None) -> str:
    """Return the rule that suits a formulation.

    The midpoint formulation fits how deep a segment lies in the ellipsoid, as the clearance
    measures it. The paper's formulations only ask whether a segment crosses.
    """
    return "separation" if fixed_alpha is None else "clearance"


def threshold_for(
    threshold: Threshold | None, given: Rule | None, rule: Rule, n_classes: int, spread: float
) -> float:
    """Return the number that a threshold stands for, with the rule that was `given` or chosen.

    `spread` is the typical size of the rule's scores. That of r is about 1.
    """
    if not (threshold is None or isinstance(threshold, str)):
        return threshold
    is_fixed = threshold is None and n_classes == 2 and given != "auto"
    return DEFAULT_THRESHOLD * (1.0 if is_fixed or rule == "separation" else spread)


def scores_by(rule: Rule, solution: Solution, Z: Floats) -> Floats:
    """Return a rule's scores: one for each class, or of two classes one that favours the second."""
    scores = np.asarray((rule if callable(rule) else RULES[rule])(solution, Z), dtype=float)
    n_rows, n_classes = Z.shape[0], len(solution.classes)
    if scores.shape != (n_rows, n_classes)[: 1 + (n_classes > 2)] or np.isnan(scores).any():
        each = "each row" if n_classes == 2 else f"each row and each of the {n_classes} classes"
        raise InputError(f"The rule must return one number, and no NaN, for {each}.")
    return scores


def least_by_class(pair_scores: Floats, n_classes: int) -> Floats:
    """Return each class's least score against another. It is positive if it beats them all."""
    batches = in_batches(pair_scores, n_classes**2)
    return np.vstack([versus(batch, n_classes, np.inf).min(axis=2) for batch in batches])


def answer_by_margin(classes: Labels, scores: Floats, threshold: float) -> np.ma.MaskedArray:
    """Predict by a rule's scores. Reject if the best class leads by 0, or by under `threshold`."""
    return answer_by_lead(classes, leads_of(scores), threshold)


def answer_by_lead(classes: Labels, leads: Floats, threshold: float) -> np.ma.MaskedArray:
    """The same, given by how much each class leads its closest rival."""
    best = leads.max(axis=1)
    return np.ma.array(classes[leads.argmax(axis=1)], mask=(best < threshold) | (best <= 0))


def own_answers(solution: Solution, Z: Any, threshold: float | None = None) -> np.ma.MaskedArray:
    """Return a solution's answers with ``rule="auto"``, and by default ``threshold="auto"``."""
    rule = suited_rule(solution.fixed_alpha)
    spread, n_classes = clearance_spread(solution.rule), len(solution.classes)
    least = threshold_for(threshold, "auto", rule, n_classes, spread)
    return answer_by_margin(solution.classes, RULES[rule](solution, Z), least)
