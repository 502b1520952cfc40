"""Decision rules: the score by whose sign a solution classifies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from esmopt._support.checks import check_choice, check_number
from esmopt._typing import Floats
from esmopt.errors import InputError
from esmopt.solution import Solution

Rule = str | Callable[[Solution, Floats], Floats]
RULES = {"separation": Solution.separation, "clearance": Solution.clearance}


def check_rule(rule: Any, threshold: Any) -> None:
    """Require a rule's name or a function, and a threshold that is not negative."""
    check_number("threshold", threshold)
    if not callable(rule):
        check_choice("rule", rule, RULES)


def scores_by(rule: Rule, solution: Solution, Z: Floats) -> Floats:
    """Return a rule's score of each row. It is positive for the class that sorts last."""
    scores = np.asarray((rule if callable(rule) else RULES[rule])(solution, Z), dtype=float)
    if scores.shape != (len(Z),) or np.isnan(scores).any():
        raise InputError("The rule must return one number, and no NaN, for each row.")
    return scores
