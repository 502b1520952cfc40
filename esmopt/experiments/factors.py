"""The effect of one factor of a grid, averaged over the others."""

from collections.abc import Sequence

import pandas as pd

from esmopt.errors import InputError, a_few, unknown_name

_PARTS = ["formulation", "size", "solver"]
_CASE = ["dataset", "split"]


def by_factor(
    table: pd.DataFrame,
    scores: pd.Series,
    keys: Sequence[str],
    naming: str,
    settings: pd.DataFrame,
    is_impossible: pd.Series,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the mean score by (dataset, split) and value of some factors, and a list of notes.

    Every value is averaged over the same combinations of the other factors: those that are possible
    with all values. A mean is NaN if one of its fits failed.
    """
    factors = settings.assign(**{naming: table[naming].map(str)})
    for key in keys or [""]:
        if key not in factors:
            raise unknown_name("factor", key, map(str, factors))
    by = " and ".join(keys)
    if len(keys) > 1:
        first, *rest = (
            factors[key].map(f"{_short(key)}={{}}".format, "ignore").astype(object) for key in keys
        )
        factors[by] = first.str.cat(rest, sep=", ")
    has_factor, notes = factors[by].notna(), []
    if not has_factor.any():
        raise InputError(f"No row has a value of {by!r}. Choose a key of param_grid.")
    if not has_factor.all():
        lacking = factors.loc[~has_factor, naming].unique().tolist()
        notes.append(f"This leaves out {a_few(lacking)}, to which {by} does not apply.")
    levels, others = factors.loc[has_factor, by], _others(factors[has_factor], by, naming)
    possible = levels[~is_impossible].groupby(others).nunique()
    kept = others.map(possible == levels[~is_impossible].nunique()).eq(True) & ~is_impossible
    n_kept, n_all = others[kept[others.index]].nunique(), others.nunique()
    if not n_kept:
        kept = has_factor & ~is_impossible
        notes.append(
            f"The values of {by} share no combination of the other settings, so each is averaged "
            "over its own rows. A difference may come from those settings."
        )
    elif n_all > 1:
        note = f"Each value of {by} is averaged over the same {n_kept} combinations of the others."
        left_out = (
            f" Another {n_all - n_kept} are left out: they are not possible with every value."
        )
        notes.append(note + left_out * (n_kept < n_all))
    rows = table.loc[kept, _CASE].assign(level=levels, score=scores)
    grouped = rows.groupby([*_CASE, "level"], sort=False)["score"]
    is_whole = grouped.count() == (n_kept or grouped.size())
    return grouped.mean().where(is_whole).unstack("level").reindex(columns=levels.unique()), notes


def _short(key: str) -> str:
    return key.removeprefix("formulation__")


def _others(factors: pd.DataFrame, by: str, naming: str) -> pd.Series:
    """Return each row's combination of the factors that do not merely repeat `by`."""
    factors = factors.astype(object).fillna("")
    if by != naming and set(_PARTS) <= set(factors):
        # A variant's label repeats its parts, which have columns of their own.
        labels = factors[_PARTS].agg("/".join, axis=1)
        names = map(str.removeprefix, factors[naming], labels)
        factors = factors.assign(**{naming: list(names)})
    is_free = factors.groupby(by).nunique().max() > 1
    free = factors[is_free.index[is_free]].assign(constant="")
    return free.agg(", ".join, axis=1)
