"""What the commands report on a model."""

from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Labels
from esmopt.experiments.evaluation import score_answers
from esmopt.metrics import DEFAULT_COST, DEFAULT_XI
from esmopt.solution import Solution
from esmopt.tabular import ESMClassifier
from esmopt.tabular.rejection import Answers

_MAX_LISTED = 25


def describe_columns(columns: pd.DataFrame) -> str:
    """List how the columns were taken, the most important first, and all that were left out."""
    ranked = columns.sort_values("importance", ascending=False, kind="stable")
    is_shown = (ranked["kind"] == "drop") | ranked.index.isin(ranked.index[:_MAX_LISTED])
    width = max(ranked["column"][is_shown].str.len().max(), len("column"))
    title = "importance" if columns["importance"].notna().any() else ""
    lines = [f"  {'column':<{width}}  {'taken as':<11}  {title}".rstrip()]
    for name, kind, detail, importance in ranked[is_shown].itertuples(index=False):
        share = "" if kind == "drop" or pd.isna(importance) else f"{importance:.0%}"
        taken = "left out" if kind == "drop" else kind
        lines.append(f"  {name:<{width}}  {taken:<11}  {share:>{len(title)}}  {detail}".rstrip())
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
    overall = {
        "rows": len(y),
        **scores,
        "outliers": outliers,
        "xi": DEFAULT_XI,
        "reject_cost": cost,
    }
    labels, counts = np.unique(y, return_counts=True)
    is_wrong = ~answers.rejected & (predictions.data != y)
    by_class = {
        str(label): {
            "rows": int(count),
            "wrong": float(is_wrong[y == label].mean()),
            "rejected": float(answers.rejected[y == label].mean()),
        }
        for label, count in zip(labels, counts, strict=True)
    }
    return overall | {"majority": float(counts.max() / len(y)), "by_class": by_class}


def describe_scores(scores: dict[str, Any]) -> str:
    """List the main ones of :func:`score_rows`."""
    lines = {
        "rejected": f"{scores['R']:.1%} ({scores['outliers']:.1%} as outliers)",
        "accuracy on the rest": f"{scores['A']:.1%}" if scores["WC"] + scores["MC"] else "-",
        "accuracy if forced": f"{scores['accuracy']:.1%}",
        "largest class": f"{scores['majority']:.1%} of the rows"
        + ", so always answering it would be more accurate"
        * (scores["accuracy"] < scores["majority"] - 1e-12),
        "Chow's cost": f"{scores['chow']:.3f} (a rejection costs {scores['reject_cost']:g})",
        "AURC": f"{scores['aurc']:.3f}",
    }
    table = [f"  {name:<22}{value}" for name, value in lines.items()]
    worst = sorted(scores["by_class"], key=lambda name: -scores["by_class"][name]["wrong"])
    shown = {name: own for name, own in scores["by_class"].items() if name in worst[:_MAX_LISTED]}
    width = max(*map(len, shown), 20)
    table += ["", f"  {'class':<{width}}  {'rows':>7}  {'wrong':>6}  rejected"]
    for name, own in shown.items():
        table.append(
            f"  {name:<{width}}  {own['rows']:>7,}  {own['wrong']:>6.1%}  {own['rejected']:>8.1%}"
        )
    if len(shown) < len(worst):
        table.append(f"  and {len(worst) - len(shown)} with fewer errors, which --json lists")
    return "\n".join(table)


def proof_of(solutions: list[Solution]) -> dict[str, Any]:
    """Return the summed objective and lower bound of a model's ellipsoids, and their gap."""
    objective, bounds = (
        sum(own.objective for own in solutions),
        [own.lower_bound for own in solutions],
    )
    bound = None if None in bounds else float(np.sum(np.array(bounds, dtype=float)))
    gap = None if bound is None else (objective - bound) / max(abs(objective), 1e-300)
    return {"objective": objective, "lower_bound": bound, "gap": gap}


def describe_proof(proof: dict[str, Any]) -> str:
    """Say what :func:`proof_of` shows."""
    if proof["gap"] is None:
        return f"The objective is {proof['objective']:.6g}. On so many rows, no gap is proven."
    return (
        f"The objective is {proof['objective']:.6g}, and the optimum is proven to be at least "
        f"{proof['lower_bound']:.6g}: a gap of {proof['gap']:.3%}."
    )
