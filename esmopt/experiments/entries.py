"""What :func:`~esmopt.compare` runs: variants and classifiers at each point of a grid."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from esmopt._support.checks import check_choice, check_number
from esmopt._typing import Floats
from esmopt.errors import unknown_name
from esmopt.experiments.runner import Row
from esmopt.formulations import Formulation, Variant
from esmopt.solution import Solution
from esmopt.solvers import GlobalSolver, Solver
from esmopt.solvers import variants as all_variants

Rule = str | Callable[[Solution, Floats], Floats]
RULES = {"separation": Solution.separation, "clearance": Solution.clearance}

_DECIDING = ("rule", "threshold")

_GLANCE = 3.0
"""The time limit of GlobalSolver, in seconds, when `compare` runs all variants by default."""


class Plan(NamedTuple):
    """A formulation, a solver and a decision rule.

    It is not a `Variant`, so that an unsupported combination still gets a row in the results.
    """

    formulation: Formulation
    solver: Solver
    rule: Rule
    threshold: float


def expand(
    variants: Any, param_grid: Any, time_limit: float | None, deciding: Row
) -> list[tuple[Row, Any]]:
    """Return each entry, a :class:`Plan` or a classifier, at each grid point that concerns it.

    `deciding` has the default rule and threshold. Each entry comes with the columns that label it.
    """
    named, grid = _named(variants, time_limit), list(ParameterGrid(param_grid or {}))
    for key in {key for point in grid for key in point}:
        if not any(_applies(key, entry) for _, entry in named):
            known = {key for _, entry in named for key in entry.get_params()}
            raise unknown_name("parameter", key, sorted({*known, *_DECIDING}))
    entries = []
    for name, entry in named:
        points = [{k: v for k, v in point.items() if _applies(k, entry)} for point in grid]
        for point in {repr(point): point for point in points}.values():
            if isinstance(entry, Variant):
                entries.append(_vary(name, entry, point, time_limit, deciding))
            else:
                entries.append(({"variant": name} | point, clone(entry).set_params(**point)))
    return entries


def certifiers(entries: list[tuple[Row, Any]], time_limit: float | None) -> list[tuple[Row, Any]]:
    """Return a GlobalSolver entry for each model that it supports and that has none yet."""
    solver = GlobalSolver(time_limit=time_limit)
    plans = [(labels, plan) for labels, plan in entries if isinstance(plan, Plan)]
    done, added = {labels["model"] for labels, _ in plans if labels["solver"] == solver.name}, []
    for labels, plan in plans:
        if labels["model"] not in done and not solver.refusal(plan.formulation):
            done.add(labels["model"])
            kept = {key: value for key, value in labels.items() if not key.startswith("solver")}
            added.append((kept | {"solver": solver.name}, plan._replace(solver=solver)))
    # The grid has columns of its own, so a name shows only the settings that the grid leaves alone.
    unvaried = [Variant(_without_grid(labels, plan.formulation), solver) for labels, plan in added]
    names = _distinct_names(unvaried)
    return [(labels | {"variant": next(names)}, plan) for labels, plan in added]


def _without_grid(labels: Row, formulation: Formulation) -> Formulation:
    varied = {key.split("__")[1] for key in labels if key.startswith("formulation__")} - {"size"}
    fields = dataclasses.fields(formulation)
    return formulation.replace(**{f.name: f.default for f in fields if f.name in varied})


def _named(variants: Any, time_limit: float | None) -> list[tuple[str, Any]]:
    if variants is None:
        brief = GlobalSolver(time_limit=min(time_limit or _GLANCE, _GLANCE))
        variants = [
            v.replace(solver=brief) if v.solver == GlobalSolver() else v for v in all_variants()
        ]
    variants = [variants] if isinstance(variants, str | Variant) else variants
    named = variants.items() if isinstance(variants, Mapping) else [(None, v) for v in variants]
    entries = [(name, v if hasattr(v, "predict") else Variant.resolve(v)) for name, v in named]
    names = _distinct_names([entry for name, entry in entries if not name])
    return [(name or next(names), entry) for name, entry in entries]


def _distinct_names(entries: list[Any]) -> Iterator[str]:
    """Yield each entry's label, with the settings that tell it from others of the same label."""
    labels = [getattr(entry, "label", repr(entry)) for entry in entries]
    named: list[tuple[str, Any]] = []
    for label, entry in zip(labels, entries, strict=True):
        namesakes = [e for other, e in zip(labels, entries, strict=True) if other == label]
        name = label
        if isinstance(entry, Variant) and (settings := _own_settings(entry, namesakes)):
            name = f"{label} ({', '.join(settings)})"
        # Two settings may print alike and still differ, as two functions do.
        earlier = [other for taken, other in named if taken == name]
        named.append((name, entry))
        place = next((n for n, other in enumerate(earlier) if other == entry), len(earlier))
        yield f"{name} #{place + 1}" if place else name


def _own_settings(variant: Variant, namesakes: list[Variant]) -> list[str]:
    """Return the non-default fields of a variant that differ among those of the same label."""
    settings = []
    for role in ("formulation", "solver"):
        part, others = getattr(variant, role), [getattr(other, role) for other in namesakes]
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            if value != field.default and any(
                getattr(o, field.name, value) != value for o in others
            ):
                settings.append(f"{field.name}={value!r}")
    return settings


def _applies(key: str, entry: Any) -> bool:
    if isinstance(entry, Variant) and key in _DECIDING:
        return True
    # A part that is None or a name has fields too, although it does not list them.
    outer, params = key.partition("__")[0], entry.get_params()
    return key in params or (outer in params and isinstance(params[outer], str | None))


def _vary(
    name: str, variant: Variant, point: Row, time_limit: float | None, deciding: Row
) -> tuple[Row, Plan]:
    parts = variant.get_params(deep=False) | deciding
    for key in sorted(point):
        outer, _, inner = key.partition("__")
        parts[outer] = parts[outer].replace(**{inner: point[key]}) if inner else point[key]
        parts["formulation"] = Formulation.resolve(parts["formulation"])
        parts["solver"] = Solver.resolve(parts["solver"])
    formulation, solver, rule, threshold = plan = Plan(**parts)
    check_number("threshold", threshold)
    if not callable(rule):
        check_choice("rule", rule, RULES)
    names = {"formulation": formulation.name, "size": formulation.size.name, "solver": solver.name}
    if name.partition(" ")[0] == variant.label:
        name = "/".join(names.values()) + name.removeprefix(variant.label)
    shown = point | ({"rule": getattr(rule, "__name__", str(rule))} if "rule" in point else {})
    plan = plan._replace(solver=solver.replace(time_limit=solver.time_limit or time_limit))
    return {"variant": name} | shown | names | {"model": repr(formulation)}, plan
