"""What the commands report on a model."""

from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Labels
from esmopt.estimators import ESMClassifier
from esmopt.estimators.rejection import Answers
from esmopt.experiments.evaluation import score_answers
from esmopt.metrics import DEFAULT_COST, DEFAULT_XI

_MAX_LISTED = 25


def describe_columns(columns: pd.DataFrame) -> str:
    """List how the columns were taken, the most important first, and all that were left out."""
    ranked = columns.sort_values("importance", ascending=False, kind="stable")
    is_shown = (ranked["kind"] == "drop") | ranked.index.isin(ranked.index[:_MAX_LISTED])
    width = max(ranked["column"][is_shown].str.len().max(), len("column"))
    lines = [f"  {'column':<{width}}  {'taken as':<11}  importance"]
    for name, kind, detail, importance in ranked[is_shown].itertuples(index=False):
        share = "" if kind == "drop" or pd.isna(importance) else f"{importance:.0%}"
        taken = "left out" if kind == "drop" else kind
        lines.append(f"  {name:<{width}}  {taken:<11}  {share:>10}  {detail}".rstrip())
    if not is_shown.all():
        others = ranked["kind"][~is_shown].value_counts()
        counts = ", ".join(f"{n} as {kind}" for kind, n in others.items())
        lines.append(f"  and {counts}, which --json lists")
    return "\n".join(lines)


def score_rows(model: ESMClassifier, answers: Answers, y: Labels) -> dict[str, Any]:
    """Score a model's answers for some labelled rows."""
    cost = DEFAULT_COST if model.reject_cost is None else model.reject_cost
    predictions, confidence = answers.masked(model.classes_), np.maximum(answers.confidence, 0)
    scores = score_answers(y, predictions, confidence, DEFAULT_XI, cost, answers.tied)
    outliers = float(np.mean(answers.reasons == "outlier"))
    return {"rows": len(y), **scores, "outliers": outliers, "xi": DEFAULT_XI, "reject_cost": cost}


def describe_scores(scores: dict[str, Any]) -> str:
    """List the main ones of :func:`score_rows`."""
    lines = {
        "rejected": f"{scores['R']:.1%} ({scores['outliers']:.1%} as outliers)",
        "accuracy on the rest": f"{scores['A']:.1%}" if scores["WC"] + scores["MC"] else "-",
        "accuracy if forced": f"{scores['accuracy']:.1%}",
        "Chow's cost": f"{scores['chow']:.3f} (a rejection costs {scores['reject_cost']:g})",
        "AURC": f"{scores['aurc']:.3f}",
    }
    return "\n".join(f"  {name:<22}{value}" for name, value in lines.items())
