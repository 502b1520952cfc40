"""Fitting variants in the folds of a search, as cheaply as ranking them allows."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.rows import Fold, LabelledRows
from esmopt._support.threads import borrowed_threads
from esmopt._typing import Floats, Integers, Labels
from esmopt.errors import BackendError, SolverError, held_warnings
from esmopt.formulations import Formulation, Variant
from esmopt.formulations.base import has_low_rank
from esmopt.formulations.path import Path, path_order
from esmopt.geometry.separation import Placement
from esmopt.selection.fold_pairs import FoldPairs
from esmopt.selection.folds import with_new_texts
from esmopt.selection.multi_class import (
    Group,
    between,
    by_pair,
    class_groups,
    clearance_spread,
    members_of,
)
from esmopt.selection.rules import least_by_class
from esmopt.selection.thin_folds import (
    Placed,
    ThinFolds,
    can_share,
    has_thin_folds,
    in_coordinates,
)
from esmopt.solution import Solution, Status

_KEPT_CELLS = 15_000_000
"""The entries of the kernel matrices that are kept for later settings."""

_WEAK = 0.45
"""A model is weak if the correlation of its held-out scores with the labels is below this. On two
spirals, the kernels that are far too wide reach 0.35."""

FAULTS = (SolverError, ValueError, ArithmeticError)
"""What may end one setting's fit. A grid can span 16 orders of magnitude, and overflow."""


class Request(NamedTuple):
    """A variant to fit in every fold.

    `effort` is "rough" for a quick approximation, "warm" for the solver as it is, and "cold" for
    that with no warm starts. With `keeps_solutions`, each fold gives whole solutions.
    """

    variant: Variant
    multi_class: str
    effort: str = "rough"
    keeps_solutions: bool = False


class Folded(NamedTuple):
    """A variant's ellipsoids in the folds. Both lists are by fold, and then by group of classes.

    `start` is a warm start for the fit on all rows, where one helps.
    """

    placed: list[list[Placed]]
    solutions: list[list[Solution]]
    start: Any

    @property
    def is_joint(self) -> bool:
        """Whether one ellipsoid lies between more than two classes."""
        return self.placed[0][0].placement.clearance.ndim == 2

    @property
    def swallows_class(self) -> bool:
        """Whether some ellipsoid holds every training row of a class."""
        return any(own.swallows_class for fold in self.placed for own in fold)

    @property
    def converged(self) -> bool:
        """Whether every solution that was kept has converged."""
        return all(own.stop is Status.CONVERGED for fold in self.solutions for own in fold)

    def placement(self) -> Placement:
        """Return the held-out scores by pair of classes, with the clearance over its spread."""
        folds = (
            by_pair([own._replace(clearance=own.clearance / spread) for own, spread, _ in fold])
            for fold in self.placed
        )
        return Placement(*map(np.vstack, zip(*folds, strict=True)))


def is_weak(pair_scores: Floats, codes: Integers, n_classes: int) -> bool:
    """Tell whether held-out scores hardly follow the labels."""
    scores, truth = least_by_class(pair_scores, n_classes), np.eye(n_classes)[codes]
    scores, truth = scores - scores.mean(axis=0), truth - truth.mean(axis=0)
    return bool(np.vdot(scores, truth) <= _WEAK * np.linalg.norm(scores) * np.linalg.norm(truth))


class FoldFits:
    """Fits variants on the same folds, each warm-started from a similar one.

    Every fold must train on every class. `balanced` is that of :func:`between`.
    """

    def __init__(
        self, rows: LabelledRows, classes: Labels, folds: list[Fold], balanced: bool = False
    ) -> None:
        self.rows, self.folds = with_new_texts(rows, folds)
        self.classes, self.balanced, self._n_rows = classes, balanced, len(rows.codes)
        self._kept: list[tuple[Formulation | None, _Thin | _Solved]] = []
        self._pairs: tuple[Any, list[FoldPairs]] = None, []

    def fit(self, requests: Sequence[Request]) -> Iterator[tuple[int, Folded | Exception]]:
        """Yield each request's number, with its fits or with the error that ended them."""
        n_classes, order = len(self.classes), path_order([r.variant.formulation for r in requests])
        keys = [
            (self._shared_part(r), class_groups(r.multi_class, r.variant, n_classes))
            for r in requests
        ]
        for (bare, groups), together in groupby(order, keys.__getitem__):
            found: dict[int, list[Folded] | Exception] = {number: [] for number in together}
            with held_warnings(), borrowed_threads():
                for group in groups:
                    lane = self._lane(bare, group, is_kept=len(groups) == 1)
                    for number, fits in found.items():
                        if isinstance(fits, list):
                            fit = self._attempt(lane, requests[number], len(groups) == 1)
                            found[number] = [*fits, fit] if isinstance(fit, Folded) else fit
            for number, fits in found.items():
                yield number, _joined(fits) if isinstance(fits, list) else fits

    def _shared_part(self, request: Request) -> Formulation | None:
        """Return what decides the coordinates of thin folds, or None if they cannot serve."""
        is_thin = request.effort == "rough" and not request.keeps_solutions
        if not (is_thin and has_thin_folds(request.variant)):
            return None
        return in_coordinates(request.variant.formulation, self._n_rows)

    def _lane(self, bare: Formulation | None, group: Group, is_kept: bool) -> "_Thin | _Solved":
        for earlier, lane in self._kept:
            if is_kept and earlier == bare:
                return lane
        lane = _Solved(self, group) if bare is None else _Thin(self, group, bare)
        if is_kept:
            n_kept = max(_KEPT_CELLS // self._n_rows**2, 1)
            self._kept = [*self._kept, (bare, lane)][-n_kept:]
        return lane

    def _attempt(
        self, lane: "_Thin | _Solved", request: Request, is_alone: bool
    ) -> Folded | Exception:
        variant = request.variant
        try:
            variant._check_classes(len(lane.group))
            formulation = between(variant.formulation, lane.group, self.classes, self.balanced)
            request = request._replace(variant=variant.replace(formulation=formulation))
            # A dense matrix gains nothing from a start of low rank.
            return lane.fit(request, gives_start=is_alone and has_low_rank(formulation))
        except BackendError:
            raise
        except FAULTS as error:
            return error

    def training(self, group: Group, train: Integers) -> Integers:
        """Return a group's rows among some training rows."""
        return train[members_of(group, self.rows)[train]]

    def pairs(self, group: Group, class_weight: Any, is_shared: bool) -> list[FoldPairs]:
        """Return a group's lists: of all folds together, or of each alone. The latest are kept."""
        if self._pairs[0] != (key := (group, class_weight, is_shared)):
            parts = [(train, [(train, test)]) for train, test in self.folds]
            parts = [(np.arange(len(self.rows.codes)), self.folds)] if is_shared else parts
            found = [
                FoldPairs(self.rows, self.classes, self.training(group, own), folds, class_weight)
                for own, folds in parts
            ]
            self._pairs = key, found
        return self._pairs[1]


def _joined(fits: list[Folded]) -> Folded:
    """Join the fits of a model's groups of classes."""
    placed, solutions, starts = zip(*fits, strict=True)

    def by_fold(of_groups: Sequence[list[list[Any]]]) -> list[list[Any]]:
        return [[own for group in fold for own in group] for fold in zip(*of_groups, strict=True)]

    return Folded(by_fold(placed), by_fold(solutions), starts[0])


class _Thin:
    """One group of classes in thin folds: all in the same features, or else each in its own."""

    def __init__(self, fits: FoldFits, group: Group, bare: Formulation) -> None:
        self.group, self._fits = group, fits
        self._bare = between(bare, group, fits.classes, fits.balanced)
        self._parts: list[ThinFolds] = []

    def fit(self, request: Request, gives_start: bool) -> Folded:
        self._parts = self._parts or self._prepared()
        placed = [own for part in self._parts for own in part.fit(request.variant.formulation)]
        start = self._parts[0].start() if gives_start else None
        return Folded([[own] for own in placed], [[] for _ in placed], start)

    def _prepared(self) -> list[ThinFolds]:
        fits, bare = self._fits, self._bare
        if not (is_shared := can_share(bare, fits.rows, fits.folds)):
            bare = bare.replace(kernel=bare.kernel and bare.kernel._rough())
        parts = fits.pairs(self.group, bare.class_weight, is_shared)
        return [ThinFolds(bare, own) for own in parts]


class _Solved:
    """One group of classes, which a solver fits in each fold."""

    def __init__(self, fits: FoldFits, group: Group) -> None:
        self.group, self._fits = group, fits
        trained = (fits.rows.take(fits.training(group, train)) for train, _ in fits.folds)
        self._paths = [Path(X, fits.classes[codes], weights) for X, codes, weights in trained]

    def fit(self, request: Request, gives_start: bool) -> Folded:
        variant, effort, placed = request.variant, request.effort, []
        if effort == "rough":
            variant = variant.replace(solver=variant.solver.rough())  # type: ignore[attr-defined]
        # A local optimum depends on its start, and the fit on all rows will start from cold.
        is_warm = effort == "warm" or (effort == "rough" and variant.formulation._is_convex)
        solutions = [path.solve(variant, is_warm) for path in self._paths]
        for solution, (_, test) in zip(solutions, self._fits.folds, strict=True):
            rule = solution.rule
            own = rule.place(self._fits.rows.X[test]), clearance_spread(rule), rule.swallows_class
            placed.append([Placed(*own)])
        kept = [[solution] if request.keeps_solutions else [] for solution in solutions]
        return Folded(placed, kept, solutions[0] if gives_start else None)
