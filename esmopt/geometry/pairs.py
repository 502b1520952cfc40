"""Sums over the segments between rows, computed by the pair loop without building any segment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from esmopt._support.rows import in_batches
from esmopt._typing import Floats, HingeForm, Integers, Mask
from esmopt.geometry import pair_loop
from esmopt.geometry.any_loss import Penalty, penalty_points, penalty_tiles
from esmopt.geometry.frame import FAR, remoteness
from esmopt.geometry.threads import parallel_map, with_borrowed_threads
from esmopt.geometry.tiles import MIN_GROUP, Tiling, count_pairs, tile_pairs

_FREE = np.empty((0, 0))
"""The value of `alphas` that means each segment is evaluated where q is least."""


class Loss(NamedTuple):
    """A sum of losses: its exact value, its smoothed value, and the smoothed value's gradient."""

    value: float
    smoothed: float
    gradient: Floats

    def plus(self, other: "Loss") -> "Loss":
        """Return the sum of two."""
        value, smoothed = self.value + other.value, self.smoothed + other.smoothed
        return Loss(value, smoothed, self.gradient + other.gradient)


class HingeWeights(NamedTuple):
    """The weights on segments across the classes, rows inside, and segments within a class."""

    across: float
    inside: float
    within: float


class Block(NamedTuple):
    """The segments from the rows `first` to the rows `second`, with their hinges' weights.

    The excess of each is sign · (q − 1). `alphas` holds their positions, if those are fixed.
    """

    first: slice
    second: slice
    sign: float
    weights: Floats
    alphas: Floats | None


def _square_lengths(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def map_points(points: Floats, matrix: Floats) -> tuple[Floats, Floats]:
    """Return ``points @ matrix`` and the form xᵀSx of each row."""
    mapped = points @ matrix
    return mapped, np.einsum("ij,ij->i", mapped, points)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Two classes of weighted rows (1, x), with the positive class first.

    `class_sizes` and `max_pairs` are set on a :meth:`sample`, whose sums estimate those of all
    rows. `alphas` fixes the positions on the segments between the classes, as an S-step does. It
    has the shape (positives, negatives), or (1, 1) for one position on all segments.
    """

    points: Floats
    weights: Floats
    n_positive: int
    class_sizes: tuple[int, int] | None = None
    max_pairs: int | None = None
    alphas: Floats | None = None

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of positive and negative rows."""
        return self.n_positive, len(self.points) - self.n_positive

    shape = counts  # the released name

    @property
    def classes(self) -> tuple[slice, slice]:
        """The positive rows and the negative rows."""
        return slice(0, self.n_positive), slice(self.n_positive, len(self.points))

    @property
    def class_weights(self) -> list[float]:
        """The total weight of the positives and of the negatives."""
        return [float(self.point_weights[rows].sum()) for rows in self.classes]

    @cached_property
    def mean_square_radius(self) -> float:
        """The rows' mean squared distance to their mean, or 1 if they all coincide."""
        share = self.weights / self.weights.sum()
        first, batches = self.points[0], in_batches(np.arange(len(share)), self.points.shape[1])
        mean = sum(share[rows] @ (self.points[rows] - first) for rows in batches)
        squares = (_square_lengths(self.points[rows] - first - mean) for rows in batches)
        return float(share @ np.concatenate(list(squares))) or 1.0

    @cached_property
    def effective_rank(self) -> float:
        """The rows' effective dimension: (Σ λ)² / Σ λ², over their covariance's eigenvalues."""
        share = self.weights / self.weights.sum()
        offsets = self.points - share @ self.points
        covariance = offsets.T * share @ offsets / self.mean_square_radius
        return 1 / (float(np.vdot(covariance, covariance)) or 1.0)

    @cached_property
    def bulk(self) -> "Pairs":
        """The rows without extreme outliers, which would dominate a covariance."""
        is_near = remoteness(self.points[:, 1:]).max(axis=1) < FAR
        n_positive = int(is_near[: self.n_positive].sum())
        if is_near.all() or not 0 < n_positive < is_near.sum():
            return self
        return Pairs(self.points[is_near], self.weights[is_near], n_positive)

    def sample(self, max_pairs: int, rng: np.random.Generator) -> "Pairs":
        """Draw about `max_pairs` pairs of each kind: across, and within either class."""
        most = max_pairs // MIN_GROUP
        chosen = [
            rows.start + rng.choice(size, min(size, most), replace=False)
            for rows, size in zip(self.classes, self.counts, strict=True)
        ]
        order = np.concatenate(chosen)
        points, weights = self.points[order], self.weights[order]
        return Pairs(points, weights, len(chosen[0]), self.counts, max_pairs, self.alphas)

    def thinned(self, max_rows: int) -> "Pairs":
        """Keep evenly spread rows, at most `max_rows` of each class, with the class's weight."""
        points, weights = [], []
        for rows, total in zip(self.classes, self.class_weights, strict=True):
            kept = slice(rows.start, rows.stop, math.ceil((rows.stop - rows.start) / max_rows))
            points.append(self.points[kept])
            weights.append(self.weights[kept] * (total / self.weights[kept].sum()))
        return Pairs(np.vstack(points), np.hstack(weights), len(points[0]), alphas=self.alphas)

    # BLAS is held for the small products too: its idle threads spin, and would take a core.
    @with_borrowed_threads
    def loss(
        self,
        matrix: Floats,
        weights: HingeWeights,
        width: float,
        penalty: Penalty | HingeForm | None = None,
    ) -> Loss:
        """Return the objective's three sums of losses, smoothed over `width`, and the gradient.

        By Danskin's theorem, the gradient is Σ ± slope · ppᵀ, where p is the point of each segment
        at which q is least. The loss is the hinge, unless a `penalty` is given.
        """
        mapped, forms = map_points(self.points, matrix)
        forms = forms.astype(np.float64, copy=False)
        value, smoothed, *parts = self._hinges(
            self.points, mapped, forms, weights, width, penalty, False
        )
        return Loss(value, smoothed, self._moment(*parts))

    def factor_loss(
        self,
        factor: Floats,
        weights: HingeWeights,
        width: float,
        penalty: Penalty | HingeForm | None = None,
    ) -> Loss:
        """Return :meth:`loss` at LLᵀ with its gradient in L, at a cost that follows L's rank.

        With the points and L in single precision, so are the matrix products.
        """
        loss = self.image_loss(self.points @ factor, weights, width, penalty)
        return loss._replace(gradient=self.points.T @ loss.gradient)

    def image_loss(
        self,
        images: Floats,
        weights: HingeWeights,
        width: float,
        penalty: Penalty | HingeForm | None = None,
        rank: int | None = None,
        sag: float = 0.0,
    ) -> Loss:
        """Return the loss at the form ‖u‖² of each row's image u, with its gradient in the images.

        That gradient is 2W · images, for a matrix W of rows × rows. With a `rank`, only so many
        columns define the form, and W is applied to the others too.

        Where two images coincide, every α is least, so min q has a kink. Within a class, the
        smoothed loss lowers q by 2α(1 − α) · `sag`, which rounds that kink off.
        """
        mapped = images if rank is None else images * (np.arange(images.shape[1]) < rank)
        forms = np.einsum("ij,ij->i", mapped, mapped, dtype=np.float64)
        value, smoothed, diagonal, pulled = self._hinges(
            images, mapped, forms, weights, width, penalty, True, sag
        )
        pulled += diagonal.astype(images.dtype)[:, None] * images
        pulled *= 2
        return Loss(value, smoothed, pulled)

    def closest(self, matrix: Floats, sag: float = 0.0) -> Floats:
        """Return the α at which q is least on each (positive, negative) segment: the α-step.

        With a `sag`, q is first lowered as in :meth:`image_loss`.
        """
        if self.alphas is not None:
            return np.array(np.broadcast_to(self.alphas, self.counts), order="C")
        return self._forms(matrix, np.empty(self.counts), minimise=True, sag=sag)[0]

    def lowest(self, matrix: Floats) -> Floats:
        """Return the least form on each (positive, negative) segment."""
        return self.forms(matrix, self.closest(matrix))[0]

    def forms(self, matrix: Floats, alphas: Floats) -> tuple[Floats, Floats]:
        """Return the form at position α of each segment, and at each row."""
        return self._forms(matrix, alphas, minimise=False)

    def within_classes(self) -> tuple[Integers, Integers]:
        """Return the two ends of every segment within a class."""
        sides = zip(self.classes, self.counts, strict=True)
        first, second = np.hstack(
            [rows.start + np.array(np.triu_indices(n, 1)) for rows, n in sides]
        )
        return first, second

    def probes(self, alphas: Floats, kept: Mask) -> tuple[Floats, Floats]:
        """Return the points of the `kept` hinges, and their signs: 1 on a segment, −1 for a row."""
        i, j = np.nonzero(kept[: alphas.size].reshape(alphas.shape))
        alpha, rows = alphas[i, j, None], self.points[kept[alphas.size :]]
        on_segments = alpha * self.points[i] + (1 - alpha) * self.points[self.n_positive + j]
        return np.vstack([on_segments, rows]), np.repeat([1.0, -1.0], [len(i), len(rows)])

    def moment(self, alphas: Floats, pair_weights: Floats, point_weights: Floats) -> Floats:
        """Return Σ w ppᵀ over the segments' points at α and over the rows: the adjoint of forms."""
        pulled = np.zeros_like(self.points)
        shared = (self.points, alphas, pair_weights, pulled)
        parts = parallel_map(pair_loop.moment_tiles, self._across[0].tasks, *shared)
        return self._moment(sum(parts, point_weights), pulled)

    def blocks(self, weights: HingeWeights) -> Iterator[Block]:
        """Yield every segment that :meth:`loss` sums over, one tile at a time."""
        for tiling, scale, sign, held in self._families(weights):
            for top, bottom, left, right in (tile for task in tiling.tasks for tile in task):
                first, second = slice(top, bottom), slice(left, right)
                counts = np.outer(scale * self.weights[first], self.weights[second])
                counts = np.triu(counts, top - left + 1) if left < bottom else counts
                columns = slice(left - self.n_positive, right - self.n_positive)
                alphas = held[first, columns] if held.size > 1 else held
                yield Block(first, second, sign, counts, alphas if held.size else None)

    def _families(self, weights: HingeWeights) -> Iterator[tuple[Tiling, float, float, Floats]]:
        """Yield the tiles, weight, sign and fixed positions of each sum over pairs."""
        if weights.across:
            tiling, scale = self._across
            yield tiling, scale * weights.across, 1.0, _FREE if self.alphas is None else self.alphas
        for tiling, scale in self._within if weights.within else ():
            yield tiling, scale * weights.within, -1.0, _FREE

    def _hinges(
        self,
        points: Floats,
        mapped: Floats,
        forms: Floats,
        weights: HingeWeights,
        width: float,
        penalty: Penalty | HingeForm | None,
        both_ways: bool,
        sag: float = 0.0,
    ) -> tuple[float, float, Floats, Floats]:
        diagonal, pulled = np.zeros(len(forms)), np.zeros(mapped.shape, mapped.dtype)
        inside = weights.inside * self.point_weights
        on_points, on_tiles, form = pair_loop.hinge_points, pair_loop.hinge_tiles, HingeForm()
        if callable(penalty):
            on_points, on_tiles = partial(penalty_points, penalty), partial(penalty_tiles, penalty)
        elif penalty is not None:
            form = penalty
        family = pair_loop.Family(1.0, -1.0, float(width), *form, _FREE)
        value, smoothed = on_points(forms, inside, family, diagonal)
        for tiling, scale, sign, held in self._families(weights):
            # A signed scale gives the gradient its sign; the values are turned back below.
            own_sag = sag if sign < 0 else 0.0
            family = pair_loop.Family(sign * scale, sign, float(width), *form, held, own_sag)
            shared = (points, mapped, forms, self.weights, family)
            for part in parallel_map(on_tiles, tiling.tasks, *shared, pulled, both_ways):
                value += sign * part[0]
                smoothed += sign * part[1]
                diagonal += part[2]
                if both_ways:
                    pulled += part[3]
        return value, smoothed, diagonal, pulled

    def _forms(
        self, matrix: Floats, alphas: Floats, minimise: bool, sag: float = 0.0
    ) -> tuple[Floats, Floats]:
        mapped, forms = map_points(self.points, matrix)
        out = np.empty(self.counts)
        # Raising both ends' forms moves the least point just as lowering their product does.
        shared = (self.points, mapped, forms + sag, alphas, minimise, out)
        parallel_map(pair_loop.form_tiles, self._across[0].tasks, *shared)
        return out, forms

    def _moment(self, diagonal: Floats, pulled: Floats) -> Floats:
        pulled += (diagonal / 2)[:, None] * self.points
        half = self.points.T @ pulled
        return half + half.T

    @cached_property
    def point_weights(self) -> Floats:
        """Each row's weight in a sum over rows. In a sample, it stands for several rows."""
        stands_for = np.divide(self.class_sizes or self.counts, self.counts)
        return self.weights * np.repeat(stands_for, self.counts)

    @cached_property
    def _across(self) -> tuple[Tiling, float]:
        positives, negatives = (range(rows.start, rows.stop) for rows in self.classes)
        n_positive, n_negative = self.class_sizes or self.counts
        tiling = tile_pairs(positives, negatives, self.max_pairs)
        return tiling, n_positive * n_negative / tiling.n_pairs

    @cached_property
    def _within(self) -> list[tuple[Tiling, float]]:
        families = []
        for rows, size in zip(self.classes, self.class_sizes or self.counts, strict=True):
            tiling = tile_pairs(range(rows.start, rows.stop), None, self.max_pairs)
            families.append((tiling, count_pairs(range(size), None) / max(tiling.n_pairs, 1)))
        return families
