"""The cells of a comparison: each named entry at each point of a grid, with its labels."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from esmopt._support.names import distinct_texts, is_same, stable_text
from esmopt.errors import IncompatibleError
from esmopt.experiments.entries import (
    Plan,
    Setting,
    applies,
    as_entry,
    check_keys,
    is_classifier_like,
    vary,
)
from esmopt.experiments.grids import points_of
from esmopt.experiments.runner import Row
from esmopt.formulations import Formulation, Variant
from esmopt.registry import is_default
from esmopt.selection.rules import Rule, Threshold
from esmopt.solvers import GlobalSolver
from esmopt.solvers import variants as all_variants

_GLANCE = 3.0
"""The time limit of GlobalSolver, in seconds, when `compare` runs all variants by default."""


class Cell(NamedTuple):
    """An entry at a point of the grid. If its parts cannot be combined, `refusal` says why."""

    labels: Row
    entry: Any
    point: Setting
    refusal: str = ""


def named_entries(
    variants: Any,
    rule: Rule | None,
    threshold: Threshold | None,
    time_limit: float | None,
    multi_class: str = "auto",
) -> list[tuple[str, Any]]:
    """Return each entry, a plan or a classifier, with its name."""
    if variants is None:
        brief = GlobalSolver(time_limit=min(time_limit or _GLANCE, _GLANCE))
        variants = [
            v.replace(solver=brief) if v.solver == GlobalSolver() else v for v in all_variants()
        ]
    is_one = isinstance(variants, str | Variant) or is_classifier_like(variants)
    variants = [variants] if is_one else variants
    named = variants.items() if isinstance(variants, Mapping) else [(None, v) for v in variants]
    entries = [(name, as_entry(given, rule, threshold, multi_class)) for name, given in named]
    names = _distinct_names([entry for name, entry in entries if not name])
    return [(name or next(names), entry) for name, entry in entries]


def expand(named: list[tuple[str, Any]], param_grid: Any, time_limit: float | None) -> list[Cell]:
    """Return each entry at each point of the grid that concerns it."""
    grid, cells = points_of(param_grid or {}, "param_grid"), []
    for name, entry in named:
        own: list[Cell] = []
        for point in grid:
            cell = _cell(name, entry, point, time_limit)
            own += [] if any(is_same(cell.point, other.point) for other in own) else [cell]
        cells += own
    wanted, used = ({key for point in p for key in point} for p in (grid, (c.point for c in cells)))
    check_keys(wanted, used, [entry for _, entry in named])
    plans = [cell for cell in cells if isinstance(cell.entry, Plan) and not cell.refusal]
    for cell, text in zip(plans, distinct_texts(c.entry.formulation for c in plans), strict=True):
        cell.labels["model"] = text
    ruled = [cell for cell in cells if "rule" in cell.point]
    for cell, text in zip(ruled, distinct_texts(c.point["rule"] for c in ruled), strict=True):
        cell.labels["rule"] = text
    return cells


def certifiers(cells: list[Cell], time_limit: float | None) -> list[Cell]:
    """Return a GlobalSolver cell for each model that it supports and that has none yet."""
    solver = GlobalSolver(time_limit=time_limit)
    plans = [cell for cell in cells if "model" in cell.labels]
    done, added = (
        {
            (c.labels["model"], c.entry.multi_class)
            for c in plans
            if c.labels["solver"] == solver.name
        },
        [],
    )
    for labels, plan, point, _ in plans:
        if (model := (labels["model"], plan.multi_class)) not in done and not solver.refusal(
            plan.formulation
        ):
            done.add(model)
            kept = {key: value for key, value in labels.items() if not key.startswith("solver")}
            added.append(Cell(kept | {"solver": solver.name}, plan._replace(solver=solver), point))
    # The grid has columns of its own, so a name shows only the settings that the grid leaves alone.
    names = _distinct_names([c.entry._replace(formulation=_without_grid(c)) for c in added])
    return [cell._replace(labels=cell.labels | {"variant": next(names)}) for cell in added]


def _cell(name: str, entry: Any, point: Setting, time_limit: float | None) -> Cell:
    try:
        (varied, used), refusal = vary(entry, point), ""
    except IncompatibleError as error:
        varied, refusal = entry, str(error)
        outers = {key for key in point if applies(key, entry)}
        used = {k: v for k, v in point.items() if k in outers or k.rpartition("__")[0] in outers}
    if not isinstance(varied, Plan):
        return Cell({"variant": name} | used, varied, used, refusal)
    parts: Row = varied.parts
    if refusal and "formulation__size" in used:
        parts["size"] = getattr(size := used["formulation__size"], "name", size)
    if name.partition(" ")[0] == (label := _label(entry)):
        name = "/".join(parts.values()) + name.removeprefix(label)
    return Cell({"variant": name} | used | parts, varied.limited(time_limit), used, refusal)


def _without_grid(cell: Cell) -> Formulation:
    varied = {key.split("__")[1] for key in cell.point if key.startswith("formulation__")}
    fields = (f for f in dataclasses.fields(cell.entry.formulation) if f.name != "size")
    return cell.entry.formulation.replace(**{f.name: f.default for f in fields if f.name in varied})


def _label(entry: Any) -> str:
    return "/".join(entry.parts.values()) if isinstance(entry, Plan) else stable_text(entry)


def _distinct_names(entries: list[Any]) -> Iterator[str]:
    """Yield each entry's label, with the settings that tell it from others of the same label."""
    labels = list(map(_label, entries))
    named: list[tuple[str, Any]] = []
    for label, entry in zip(labels, entries, strict=True):
        namesakes = [e for other, e in zip(labels, entries, strict=True) if other == label]
        name = label
        if isinstance(entry, Plan) and (settings := _own_settings(entry, namesakes)):
            name = f"{label} ({', '.join(settings)})"
        # Two settings may print alike and still differ, as two functions do.
        earlier = [other for taken, other in named if taken == name]
        named.append((name, entry))
        place = next((n for n, other in enumerate(earlier) if other == entry), len(earlier))
        yield f"{name} #{place + 1}" if place else name


def _own_settings(plan: Plan, namesakes: list[Plan]) -> list[str]:
    """Return the non-default fields of a plan that differ among those of the same label."""
    settings = []
    for role in ("formulation", "solver"):
        part, others = getattr(plan, role), [getattr(other, role) for other in namesakes]
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            varies = any(getattr(other, field.name, value) != value for other in others)
            if not is_default(value, field.default) and varies:
                text = repr(value) if isinstance(value, str) else stable_text(value)
                settings.append(f"{field.name}={text}")
    return settings
