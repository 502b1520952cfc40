"""The text of the reports on a model."""

from typing import Any

import pandas as pd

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
        counts = ", ".join(
            f"{n} as {kind}" for kind, n in ranked["kind"][~is_shown].value_counts().items()
        )
        lines.append(f"  and {counts}, which --json lists")
    return "\n".join(lines)


def describe_scores(scores: dict[str, Any]) -> str:
    """List the scores on some labelled rows."""
    lines = {
        "rejected": f"{scores['R']:.1%} ({scores['outliers']:.1%} as outliers)",
        "accuracy on the rest": f"{scores['A']:.1%}" if scores["WC"] + scores["MC"] else "-",
        "accuracy if forced": f"{scores['accuracy']:.1%}",
        "Chow's cost": f"{scores['chow']:.3f} (a rejection costs {scores['reject_cost']:g})",
        "AURC": f"{scores['aurc']:.3f}",
    }
    return "\n".join(f"  {name:<22}{value}" for name, value in lines.items())
