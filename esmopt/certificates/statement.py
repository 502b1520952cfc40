"""The problem as a certificate states it, and the refusal of one that it cannot state."""

from typing import Any

import numpy as np

from esmopt import checker
from esmopt._typing import Floats, Integers
from esmopt.certificates.numbers import exact
from esmopt.data.rows import count_across
from esmopt.errors import IncompatibleError, InputError, TooLargeError
from esmopt.formulations import (
    CompactFormulation,
    ConvexFormulation,
    Formulation,
    MidpointFormulation,
    Problem,
    Variant,
)
from esmopt.parts.losses import Hinge, SquaredHinge
from esmopt.parts.norms import FrobeniusNorm, NuclearNorm
from esmopt.parts.sizes import BoxSize, LogDet, NegativeTrace
from esmopt.registry import Part, is_plain
from esmopt.solvers import GlobalSolver

_COVERED: dict[str, tuple[type[Part], ...]] = {
    "formulation": (CompactFormulation, MidpointFormulation, ConvexFormulation),
    "size": (NegativeTrace, LogDet, BoxSize),
    "loss": (Hinge, SquaredHinge),
    "norm": (FrobeniusNorm, NuclearNorm),
}


def covered_names(variant: Variant[Formulation]) -> dict[str, str]:
    """Return the names of the parts in a certificate, or refuse a variant that it cannot cover."""
    formulation, names = variant.formulation, {}
    for key, classes in _COVERED.items():
        part = getattr(formulation, key, formulation)
        if not (stock := next((kind for kind in classes if is_plain(part, kind)), None)):
            covered = " or ".join(kind.__name__ for kind in classes)
            raise _uncovered(f"the {part.kind} {type(part).__name__}", f"Use {covered}")
        names[key] = stock.name
    for key in ("kernel", "shape"):
        if part := getattr(formulation, key):
            raise _uncovered(f"the {key} {part!r}", f"Leave out the {key}")
    if formulation.is_hard:
        raise _uncovered("hard=True", "Leave it out")
    if names["norm"] == "nuclear" and names["formulation"] != "midpoint":
        what = f"NuclearNorm in {type(formulation).__name__}, where it has no bound"
        raise _uncovered(what, "Use FrobeniusNorm, or MidpointFormulation")
    if names["formulation"] == "compact" and not isinstance(variant.solver, GlobalSolver):
        what = f"{type(variant.solver).__name__}, which proves no bound on the compact formulation"
        raise _uncovered(what, "Use GlobalSolver")
    return names


def check_size(
    variant: Variant[Formulation], kind: str, X: Floats, counts: tuple[int, ...]
) -> None:
    """Refuse rows that the checker would not take, or that the solver would sample."""
    columns = checker.MAX_CURVATURE_COLUMNS if kind == "compact" else checker.MAX_COLUMNS
    if len(X) > checker.MAX_ROWS or X.shape[1] > columns:
        raise TooLargeError(
            f"A certificate for the {kind} formulation takes up to {checker.MAX_ROWS:,} rows and "
            f"{columns} columns, and X has {len(X):,} and {X.shape[1]:,}. Use fewer."
        )
    limit = getattr(variant.solver, "max_pairs", None)
    if limit is not None and max(count_across(counts), max(counts) ** 2 // 4) > limit:
        raise _uncovered(f"max_pairs={limit:,}, which samples the pairs", "Pass max_pairs=None")


def statement(
    names: dict[str, str], problem: Problem, X: Floats, y: Integers, standardize: bool
) -> dict[str, Any]:
    """Return the model and the data. The rows keep their order, and one that is unused weighs 0."""
    assert problem.rows is not None
    weights = np.zeros(len(X))
    weights[problem.rows] = problem.pairs.weights
    numbers = {"margin": -problem.loss.corner + 0.0, **problem.weights._asdict()}
    numbers |= {"X": X, "y": y, "sample_weight": weights}
    numbers["copy_weight"] = np.broadcast_to(problem.pairs.copy_weights, len(problem.classes))[::-1]
    for name, values in numbers.items():
        sizes = np.abs(np.asarray(values, dtype=float))
        if np.any((sizes > checker.LARGEST) | ((sizes < checker.SMALLEST) & (sizes > 0))):
            raise InputError(
                f"A certificate holds only 0 and sizes from {checker.SMALLEST:g} to "
                f"{checker.LARGEST:g}, and {name} has a value outside that range. Rescale it."
            )
    return {**names, "standardize": standardize} | {k: exact(v) for k, v in numbers.items()}


def _uncovered(what: str, fix: str) -> IncompatibleError:
    return IncompatibleError(f"A certificate does not cover {what}. {fix}.")
