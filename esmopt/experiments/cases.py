"""Reading a table of results as one score for each data set, split and variant."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from esmopt._support.names import distinct_texts
from esmopt.errors import InputError, a_few, unknown_name
from esmopt.experiments.factors import by_factor
from esmopt.experiments.judging import LOWER_IS_BETTER, SCORES
from esmopt.metrics.answers import BY_CHOW

FAILURES = ("failed", "too_large", "incompatible")

_HIGHER_IS_BETTER = {
    **{score: score not in LOWER_IS_BETTER for score in SCORES},
    **dict.fromkeys(["error", "objective", "gap", "seconds", "cpu_seconds", "iterations"], False),
}

_NAMING = ("variant", "arm", "method")
"""The column that names what is compared, in the tables of compare, ablate and reproduce."""

_NO_SETTING = {"dataset", "split", "status", "sampled", "reason", "model", "lower_bound"}
_NO_SETTING |= {"chosen", "rejects", *_HIGHER_IS_BETTER}


def read_scores(
    results: Any, score: str, by: str | Sequence[str] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the scores by (dataset, split) and variant, and a list of notes. A failure is NaN.

    With `by`, the values of that column, or the combinations of several, take the place of the
    variants.
    """
    table, naming, notes = _checked(results, score)
    status = table["status"] if "status" in table else pd.Series("", table.index)
    notes += _caveats(table, naming, score, status)
    values = table[score].astype(float)
    values = values.where(np.isfinite(values) & ~status.isin(FAILURES))
    settings = _settings(table, naming, score)
    keys = table[["dataset", "split"]].assign(variant=_names(table, naming, settings))
    if keys.duplicated().any():
        dataset, split, variant = keys[keys.duplicated()].iloc[0]
        raise InputError(
            f"{variant!r} has several rows for split {split} of {dataset!r}. Give each variant a "
            "name of its own, or keep one row."
        )
    order = pd.MultiIndex.from_frame(keys[["dataset", "split"]].drop_duplicates())
    if by is not None:
        wide, more = by_factor(
            table,
            values,
            [by] if isinstance(by, str) else list(dict.fromkeys(by)),
            naming,
            settings,
            status == "incompatible",
        )
        return wide.reindex(index=order).rename_axis(columns="variant"), notes + more
    wide = keys.assign(score=values).set_index(list(keys))["score"].unstack("variant")
    wide = wide.reindex(index=order, columns=keys["variant"].unique())
    return wide.rename_axis(columns="variant"), notes


def impossible_cells(results: Any, score: str) -> frozenset[tuple[Any, str]]:
    """Return each data set and variant whose parts cannot be combined, or cannot take that data."""
    table, naming, _ = _checked(results, score)
    names = _names(table, naming, _settings(table, naming, score))
    is_impossible = table.reindex(columns=["status"])["status"] == "incompatible"
    return frozenset(zip(table["dataset"][is_impossible], names[is_impossible], strict=True))


def is_higher_better(results: Any, score: str) -> bool | None:
    """Tell which way a score is better, or return None if that is not known."""
    is_scorers = score in _further_scores(getattr(results, "results", results))
    return _HIGHER_IS_BETTER.get(score, True if is_scorers else None)


def _checked(results: Any, score: str) -> tuple[pd.DataFrame, str, list[str]]:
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
    return table.reset_index(drop=True), naming, notes


def _caveats(table: pd.DataFrame, naming: str, score: str, status: pd.Series) -> list[str]:
    """Return a sentence for each thing that makes the comparison less fair than it looks."""
    notes, known = [], table.reindex(columns=["rejects", "chosen", "reason"]).astype(object)
    rejects, chosen, reason = (known[c].where(known[c].notna(), "").map(str) for c in known)

    def entries(rows: pd.Series) -> str:
        return a_few(table.loc[rows, naming].map(str).unique().tolist())

    if n_stopped := int((status == "time_limit").sum()):
        notes.append(
            f"{n_stopped} fits ran out of time, and count with the score that they reached."
        )
    if score == "chow" and len(ways := rejects[~rejects.isin(["", BY_CHOW])].unique()):
        verbs = {way: "could not reject" if way == "never" else f"rejects {way}" for way in ways}
        listed = "; ".join(f"{entries(rejects == way)} {verb}" for way, verb in verbs.items())
        notes.append(
            f"Not every entry rejects by Chow's rule at the cost of this score: {listed}. That "
            'can reverse the ranking. Pass reject="chow" to compare.'
        )
    is_tuned = (chosen != "").groupby(table[naming]).transform("any")
    if is_tuned.any() and (untuned := ~is_tuned & ~status.isin(FAILURES)).any():
        notes.append(f"Tuning left out {entries(untuned)}, for which no grid was given.")
    if n_edges := int(reason.str.contains("on the edge of its grid").sum()):
        notes.append(
            f"In {n_edges} of {(chosen != '').sum()} searches, a choice is on the edge of its "
            "grid. The column reason names each."
        )
    return notes


def _further_scores(table: pd.DataFrame) -> list[str]:
    """Return the columns of `scoring`, which `compare` puts between `aurc` and `reason`."""
    columns = list(table)
    if not {"aurc", "reason", "rejects"} <= set(columns):
        return []
    return columns[columns.index("aurc") + 1 : columns.index("reason")]


def _settings(table: pd.DataFrame, naming: str, score: str) -> pd.DataFrame:
    """Return the columns that may hold a grid's settings, as text. NaN is a key that is absent."""
    skipped = {*_NO_SETTING, *_further_scores(table), naming, score}
    texts = {}
    for column in (column for column in table if column not in skipped):
        values = table[column]
        is_given = values.notna() | values.map(lambda value: value is None)
        # In a file, None has become NaN. A variant that has the key elsewhere shows which it was.
        is_none = values.isna() & (is_given | is_given.groupby(table[naming]).transform("any"))
        own = pd.Series(distinct_texts(values), table.index, object)
        texts[column] = own.mask(is_none, "None").where(is_given | is_none)
    return pd.DataFrame(texts, table.index)


def _names(table: pd.DataFrame, naming: str, settings: pd.DataFrame) -> pd.Series:
    """Return each row's variant name, followed by the grid settings in which its rows differ."""
    names, case = table[naming].astype(str), ["dataset", "split", naming]
    if not table.duplicated(case).any():
        return names
    for column, texts in settings.items():
        varies = texts.groupby([table[key] for key in case]).transform("nunique") > 1
        varies = varies.groupby(table[naming]).transform("any") & texts.notna()
        key = str(column).removeprefix("formulation__")
        if key != column and key in settings and settings[key][varies].equals(texts[varies]):
            continue  # the part has a column of its own, which says the same
        names += texts.map(f", {key}={{}}".format).where(varies, "").astype(str)
    return names
