"""Reading a table of results as one score for each data set, split and variant."""

from typing import Any

import numpy as np
import pandas as pd

from esmopt.errors import InputError, unknown_name

HIGHER_IS_BETTER = {
    **dict.fromkeys(["accuracy", "AR", "A", "WC"], True),
    **dict.fromkeys(["aurc", "chow", "error", "MC", "R"], False),
    **dict.fromkeys(["objective", "gap", "seconds", "iterations"], False),
}

_NAMING = ("variant", "arm", "method")
"""The column that names what is compared, in the tables of compare, ablate and reproduce."""

_FAILURES = ("failed", "too_large", "incompatible")
_NO_SETTING = {"dataset", "split", "status", "sampled", "reason", "model", "lower_bound", "chosen"}


def read_scores(results: Any, score: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the scores by (dataset, split) and variant, and a list of notes. A failure is NaN."""
    table, notes = getattr(results, "results", results), []
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("Pass the result of compare, ablate or reproduce, with at least one row.")
    naming = next((column for column in _NAMING if column in table), "variant")
    if lacking := [column for column in ("dataset", "split", naming) if column not in table]:
        raise InputError(
            f"The table has no column {lacking[0]!r}. It needs the columns dataset, split and "
            "variant."
        )
    if score not in table or not pd.api.types.is_numeric_dtype(table[score].infer_objects()):
        raise unknown_name("score", score, map(str, table.select_dtypes("number")))
    if table[["dataset", "split", naming]].isna().any(axis=None):
        raise InputError(f"Some rows have no dataset, split or {naming}. Fill those in.")
    if "xi" in table and table["xi"].nunique() > 1:
        least = table["xi"].min()
        table = table[table["xi"].fillna(least) == least]
        notes.append(f"The scores are those at ξ = {least:g}. For another ξ, pass only its rows.")
    table = table.reset_index(drop=True)
    values = table[score].astype(float)
    status = table["status"] if "status" in table else pd.Series("", table.index)
    if n_stopped := int((status == "time_limit").sum()):
        notes.append(
            f"{n_stopped} fits ran out of time, and count with the score that they reached."
        )
    keys = table[["dataset", "split"]].assign(variant=_names(table, naming, score))
    if keys.duplicated().any():
        dataset, split, variant = keys[keys.duplicated()].iloc[0]
        raise InputError(
            f"{variant!r} has several rows for split {split} of {dataset!r}. Give each variant a "
            "name of its own, or keep one row."
        )
    valid = values.where(np.isfinite(values) & ~status.isin(_FAILURES))
    wide = keys.assign(score=valid).set_index(list(keys))["score"].unstack("variant")
    order = pd.MultiIndex.from_frame(keys[["dataset", "split"]].drop_duplicates())
    return wide.reindex(index=order, columns=keys["variant"].unique()).rename_axis(
        columns="variant"
    ), notes


def _names(table: pd.DataFrame, naming: str, score: str) -> pd.Series:
    """Return each row's variant name, followed by the grid settings in which its rows differ."""
    names, case = table[naming].astype(str), ["dataset", "split", naming]
    if not table.duplicated(case).any():
        return names
    skipped = {*_NO_SETTING, *HIGHER_IS_BETTER, naming, score}
    for column in (column for column in table if column not in skipped):
        texts = table[column].map(str)
        varies = texts.groupby([table[key] for key in case]).transform("nunique") > 1
        varies = varies.groupby(table[naming]).transform("any")
        names += (f", {str(column).removeprefix('formulation__')}=" + texts).where(varies, "")
    return names
