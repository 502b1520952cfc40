"""The formulation and solver that the classifier uses where the user names none."""

from collections.abc import Iterator
from typing import TypeVar

from esmopt.errors import IncompatibleError
from esmopt.formulations import Auto, CenteredFormulation, Formulation, Variant
from esmopt.formulations.base import has_low_rank
from esmopt.registry import Part
from esmopt.solvers import DirectSolver, SmoothSolver, Solver

_Part = TypeVar("_Part", bound=Part)

# The hinges far outweigh the size term, so the ellipsoid is a wide lens that the labels shape.
FORMULATION = CenteredFormulation(
    c1=Auto(3000), c2=0.0, c3=Auto(50, halved_at=500), cohesion=Auto(1000), standardize=False
)

# The wide rounding acts as a margin. Narrower stages lower the objective but classify worse.
SOLVER = SmoothSolver(max_iter=40, smoothing=(1.0,), max_pairs=500_000, max_references=500)

_MANY_ROWS = 6000
"""Above this many rows there are many kernel components, and the factor has a low rank."""

_THIN_RANK = 4
"""A factor of this rank is then faster than a full one, and as accurate."""

_ON_AXIS_ITER = 5
"""An ellipsoid in one dimension has three unknowns, which converge in this many iterations."""

_EXACT_ROWS = 800
"""A dense matrix costs the cube of the rows. Above this many, the classifier uses landmarks."""

_LANDMARKS = 500


def choose_variant(
    formulation: Formulation | str | None,
    solver: Solver | str | None,
    seed: int = 0,
    n_rows: int = 0,
    on_axes: bool = False,
) -> Variant:
    """Fill in whichever part is None with the first candidate that works."""
    refusals = []
    for candidate in _candidates(Formulation, formulation, FORMULATION):
        is_many = n_rows > _MANY_ROWS and "cohesion" in candidate.extras and not on_axes
        default = SOLVER.replace(
            max_iter=_ON_AXIS_ITER if on_axes else SOLVER.max_iter,
            rank=_THIN_RANK if is_many else None,
            random_state=seed,
        )
        # The short, wide run is tuned for a factor, and would not solve a convex formulation.
        first = default if "factored" in candidate.structures else DirectSolver()
        if "convex" in candidate.structures and not on_axes:
            first = SmoothSolver(random_state=seed)
            is_dense = candidate.kernel and not has_low_rank(candidate)
            if is_dense and candidate.landmarks is None and n_rows > _EXACT_ROWS:
                candidate = candidate.replace(landmarks=_LANDMARKS)
        for method in _candidates(Solver, solver, first):
            try:
                return candidate.solve(method)
            except IncompatibleError as refusal:
                refusals.append(refusal)
    raise refusals[0]


def _candidates(kind: type[_Part], given: _Part | str | None, default: _Part) -> Iterator[_Part]:
    names: list[_Part | str] = [default, *kind.registered()] if given is None else [given]
    return map(kind.resolve, names)
