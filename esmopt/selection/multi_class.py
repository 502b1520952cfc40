"""More than two classes: one ellipsoid between them all, or one for each pair of classes.

Either way, a model's scores are stated with one column for each pair of classes.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from esmopt._support.checks import check_choice
from esmopt._support.rows import (
    LabelledRows,
    as_pair_scores,
    class_pairs,
    glimpse,
    leads_of,
)
from esmopt._typing import Floats, Labels, Mask
from esmopt.errors import held_warnings, warn
from esmopt.formulations import Formulation, Variant
from esmopt.geometry.separation import Placement, SeparationRule
from esmopt.solution import Solution

Group = tuple[int, ...]
"""The indices of the classes that one ellipsoid separates."""

SPREAD_ROWS = 200
"""The training rows on which the spread of a model's scores is measured."""


def check_multi_class(multi_class: object) -> None:
    """Require "auto", "joint" or "ovo"."""
    check_choice("multi_class", multi_class, ("auto", "joint", "ovo"))


def is_joint(multi_class: str, formulation: Formulation, solver: Any, n_classes: int) -> bool:
    """Tell whether one ellipsoid lies between more than two classes.

    Without a nonlinear kernel, the classes seldom lie in different directions from one centre, and
    one ellipsoid classifies far worse than one for each pair.
    """
    kernel = formulation.kernel
    suits = "convex" in formulation.structures and kernel is not None and not kernel.is_linear
    suits &= formulation.takes_many_classes and solver.takes_many_classes
    return n_classes > 2 and (multi_class == "joint" or (multi_class == "auto" and suits))


def class_groups(multi_class: str, variant: Variant, n_classes: int) -> list[Group]:
    """Return the classes that each ellipsoid separates."""
    if is_joint(multi_class, variant.formulation, variant.solver, n_classes):
        return [tuple(range(n_classes))]
    return list(class_pairs(n_classes))


def members_of(group: Group, rows: LabelledRows) -> Mask:
    """Tell which rows a group's ellipsoid is fitted on."""
    return np.isin(rows.codes, group) & (rows.weights > 0)


def between(formulation: Formulation, group: Group, classes: Labels, balanced: bool) -> Formulation:
    """Return the formulation of one group, whose `class_weight` names no class of another.

    With `balanced`, the two classes of a pair weigh the same. More classes keep their weights,
    because balancing those classifies worse.
    """
    if balanced and len(group) == 2:
        return formulation.replace(class_weight="balanced")
    if not isinstance(factors := formulation.class_weight, dict):
        return formulation
    others = np.delete(classes, group).tolist()
    own = {label: factor for label, factor in factors.items() if label not in others}
    return formulation.replace(class_weight=own or None)


def solve_groups(
    variant: Variant,
    multi_class: str,
    rows: LabelledRows,
    classes: Labels,
    start: Any = None,
    balanced: bool = False,
) -> list[Solution]:
    """Return a solution for each of :func:`class_groups`. `start` is for a single ellipsoid."""
    groups, solutions, heard = class_groups(multi_class, variant, len(classes)), [], {}
    for group in groups:
        members = np.flatnonzero(members_of(group, rows))
        own = variant.replace(formulation=between(variant.formulation, group, classes, balanced))
        X, codes, weights = rows.take(members)
        with held_warnings() as heard[group]:
            solution = own._fit(X, classes[codes], weights, start, has_copies=not balanced)
        solutions.append(solution._with_rows(members))
    for warning in _once_each(heard, classes):
        warn(warning)
    return solutions


def _once_each(heard: dict[Group, list[Warning]], classes: Labels) -> Iterable[Warning]:
    """Return the ellipsoids' warnings. Pairs of classes that have the same fault share one."""
    if len(heard) == 1:
        return next(iter(heard.values()))
    kinds: dict[tuple[type, tuple[str, ...]], list[tuple[Group, Warning]]] = {}
    for group, warnings in heard.items():
        for warning in warnings:
            opening = tuple(word for word in str(warning).split() if word.isalpha())[:5]
            kinds.setdefault((type(warning), opening), []).append((group, warning))
    told = []
    for (group, warning), *rest in kinds.values():
        first, second = classes[list(group)].tolist()
        more = f", and in {len(rest)} more of the {len(heard)} pairs" if rest else ""
        where = f"For the ellipsoid between the classes {first!r} and {second!r}{more}"
        told.append(type(warning)(f"{where}: {warning}"))
    return told


def by_pair(placements: Sequence[Placement]) -> Placement:
    """Join the placements by each of a model's ellipsoids."""
    parts = zip(*placements, strict=True)
    return Placement(*(np.hstack(list(map(as_pair_scores, own))) for own in parts))


def spread_of(scores: Floats, weights: Floats | None = None) -> float:
    """Return the typical size of some scores: their deviation, or the best class's lead."""
    sizes = (
        scores - np.average(scores, weights=weights)
        if scores.ndim == 1
        else leads_of(scores).max(axis=1)
    )
    return float(np.sqrt(np.average(sizes**2, weights=weights))) or 1.0


def clearance_spread(rule: SeparationRule) -> float:
    """Return the typical size of the clearance on the training rows that a rule keeps."""
    return spread_of(rule.place_embedded(glimpse(rule.pairs.points, SPREAD_ROWS)).clearance)
