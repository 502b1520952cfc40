"""Sums over the segments between rows, computed by the pair loop without building any segment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from esmopt._support.rows import in_batches
from esmopt._support.threads import parallel_map, with_borrowed_threads
from esmopt._typing import Floats, HingeForm, Integers, Mask
from esmopt.data.pair_sets import PairList, PairSet, PartnerLists, Segments, TileSample
from esmopt.data.rows import Rows
from esmopt.data.tiles import MIN_GROUP, Tiling
from esmopt.geometry import pair_loop
from esmopt.geometry.any_loss import Penalty, penalty_points, penalty_tiles
from esmopt.geometry.blocks import Block
from esmopt.geometry.list_loop import hinge_list
from esmopt.geometry.pair_loop import Family

_FREE = np.empty((0, 0))
"""The value of `alphas` that means each segment is evaluated where q is least."""

_LEAST_PARTNERS = 4
"""A list leaves out rows before it gives each fewer partners than this."""

_ROWS_PER_DIMENSION = 20
"""With fewer rows than this for each dimension, a matrix can fit the gaps between a sample's tiles.
A list is then worth its higher cost for each pair."""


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


def map_points(points: Floats, matrix: Floats) -> tuple[Floats, Floats]:
    """Return ``points @ matrix`` and the form xᵀSx of each row."""
    mapped = points @ matrix
    return mapped, np.einsum("ij,ij->i", mapped, points)


@dataclass(frozen=True, eq=False)
class Pairs(Rows):
    """Some rows with a set of their pairs, and the sums over those.

    A *table* has an entry for each segment across the classes. Its rows are those of every class
    but the last, and its columns those of every class but the first. With two classes, it is
    (positives, negatives). With more, only the entries that are :attr:`is_across` are used.

    Attributes
    ----------
    alphas : array or None
        Fixed positions on the segments across the classes, as in an S-step. It is a table, or of
        shape (1, 1) for one position on all segments.
    """

    pair_set: PairSet = field(default_factory=PairSet)
    alphas: Floats | None = None

    @property
    def sides(self) -> tuple[slice, slice]:
        """The rows that a table's rows stand for, and those that its columns do."""
        return slice(0, self.classes[-1].start), slice(self.classes[1].start, len(self.points))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of a table."""
        return len(self.points) - self.counts[-1], len(self.points) - self.counts[0]

    @property
    def is_across(self) -> Mask:
        """The entries of a table that are segments, each from an earlier class to a later one."""
        places = self.by_class(np.arange(len(self.counts)))
        return np.less.outer(*(places[side] for side in self.sides))

    @property
    def n_positive(self) -> int:
        """The number of rows in the first class."""
        return self.counts[0]

    @property
    def max_pairs(self) -> int | None:
        """About how many pairs of each kind a sample has. None if these are all pairs."""
        return self.pair_set.max_pairs

    @property
    def class_sizes(self) -> tuple[int, ...] | None:
        """The number of rows in each class that a sample was drawn from."""
        return self.pair_set.class_sizes

    @cached_property
    def point_weights(self) -> Floats:
        """Each row's weight in a sum over rows. In a sample, it stands for several rows."""
        return self.weights * self.pair_set.stands_for(self)

    def sample(self, max_pairs: int, rng: np.random.Generator) -> Self:
        """Draw about `max_pairs` pairs of each kind: across the classes, and within them."""
        kept = [min(count, max_pairs // MIN_GROUP) for count in self.counts]
        pair_set: PairSet = TileSample(max_pairs, self.counts)
        enough = _ROWS_PER_DIMENSION * self.points.shape[1]
        if len(kept) > 2 or sum(kept) < enough:
            most = min(max_pairs // _LEAST_PARTNERS, max(2 * max_pairs // MIN_GROUP, enough))
            kept = _fair_shares(self.counts, most)
            pair_set = PartnerLists(max_pairs, self.counts, int(rng.integers(2**63)))
        chosen = [
            rows.start + rng.choice(size, count, replace=False)
            for rows, size, count in zip(self.classes, self.counts, kept, strict=True)
        ]
        return self.take(chosen, pair_set=pair_set)

    def thinned(self, max_rows: int) -> Self:
        """Keep evenly spread rows, at most `max_rows` of each class, with the class's weight."""
        return self._thinned(max_rows, pair_set=PairSet())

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
        value, smoothed, diagonal, pulled = self._hinges(
            self.points, mapped, forms, weights, width, penalty, False
        )
        return Loss(value, smoothed, self._moment(diagonal, pulled))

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
        alpha_smoothing: float = 0.0,
    ) -> Loss:
        """Return the loss at the form ‖u‖² of each row's image u, with its gradient in the images.

        That gradient is 2W · images, for a matrix W of rows × rows. With a `rank`, only so many
        columns define the form, and W is applied to the others too.

        Where two images coincide, every α is least, so min q has a kink. Within a class, the
        smoothed loss lowers q by 2α(1 − α) · `alpha_smoothing`, which rounds that kink off.
        """
        mapped = images if rank is None else images * (np.arange(images.shape[1]) < rank)
        forms = np.einsum("ij,ij->i", mapped, mapped, dtype=np.float64)
        value, smoothed, diagonal, pulled = self._hinges(
            images, mapped, forms, weights, width, penalty, True, alpha_smoothing
        )
        pair_loop.add_scaled(diagonal.astype(images.dtype), images, pulled)
        pulled *= 2
        return Loss(value, smoothed, pulled)

    def closest(self, matrix: Floats) -> Floats:
        """Return the table of the α at which q is least on each segment: the α-step."""
        if self.alphas is not None:
            return np.array(np.broadcast_to(self.alphas, self.shape), order="C")
        return self._forms(matrix, np.empty(self.shape), minimise=True)[0]

    def lowest(self, matrix: Floats) -> Floats:
        """Return the table of the least form on each segment."""
        return self.forms(matrix, self.closest(matrix))[0]

    def forms(self, matrix: Floats, alphas: Floats) -> tuple[Floats, Floats]:
        """Return the table of the form at position α of each segment, and the form at each row."""
        return self._forms(matrix, alphas, minimise=False)

    def within_classes(self) -> tuple[Integers, Integers]:
        """Return the two ends of every segment within a class.

        The segments among a row's own copies come last. Each goes from that row to itself.
        """
        classes = zip(self.classes, self.counts, strict=True)
        ends = [rows.start + np.array(np.triu_indices(n, 1)) for rows, n in classes]
        first, second = np.hstack([*ends, np.tile(np.flatnonzero(self.self_weights), (2, 1))])
        return first, second

    def within_weights(self, price: float) -> Floats:
        """Return `price` times the weight of each segment of :meth:`within_classes`."""
        i, j = self.within_classes()
        apart = price * self.weights[i] * self.weights[j]
        return np.where(i == j, price * self.self_weights[i], apart)

    def probes(self, alphas: Floats, kept: Mask) -> tuple[Floats, Floats]:
        """Return the points of the `kept` hinges, and their signs: 1 on a segment, −1 for a row."""
        i, j = np.nonzero(kept[: alphas.size].reshape(alphas.shape))
        alpha, rows = alphas[i, j, None], self.points[kept[alphas.size :]]
        on_segments = alpha * self.points[i] + (1 - alpha) * self.points[self.sides[1].start + j]
        return np.vstack([on_segments, rows]), np.repeat([1.0, -1.0], [len(i), len(rows)])

    def moment(self, alphas: Floats, pair_weights: Floats, point_weights: Floats) -> Floats:
        """Return Σ w ppᵀ over the segments' points at α and over the rows: the adjoint of forms."""
        pulled = np.zeros_like(self.points)
        shared = (self.points, alphas, pair_weights, pulled)
        parts = parallel_map(pair_loop.moment_tiles, self._table_tasks, *shared)
        return self._moment(sum(parts, point_weights), pulled)

    def blocks(self, weights: HingeWeights) -> Iterator[Block]:
        """Yield every segment that :meth:`loss` sums over, a few rows at a time."""
        for segments, price, sign, held in self._families(weights):
            if isinstance(segments, PairList):
                partners, alphas = segments.partners, held if held.size else None
                for batch in in_batches(np.arange(len(partners)), self.points[partners[0]].size):
                    first = slice(batch[0], batch[-1] + 1)
                    yield Block(
                        first, partners[first], sign, price * segments.weights[first], alphas
                    )
                continue
            offset = self.sides[1].start
            for top, bottom, left, right in (tile for task in segments.tasks for tile in task):
                first, second = slice(top, bottom), slice(left, right)
                counts = np.outer(
                    segments.scale * price * self.weights[first], self.weights[second]
                )
                counts = np.triu(counts, top - left + 1) if left < bottom else counts
                alphas = held[first, left - offset : right - offset] if held.size > 1 else held
                yield Block(first, second, sign, counts, alphas if held.size else None)

    def _families(self, weights: HingeWeights) -> Iterator[tuple[Segments, float, float, Floats]]:
        """Yield the segments, weight, sign and fixed positions of each sum over pairs."""
        for segments in self._across if weights.across else ():
            yield segments, weights.across, 1.0, _FREE if self.alphas is None else self.alphas
        for segments in self._within if weights.within else ():
            yield segments, weights.within, -1.0, _FREE

    def _hinges(
        self,
        points: Floats,
        mapped: Floats,
        forms: Floats,
        weights: HingeWeights,
        width: float,
        penalty: Penalty | HingeForm | None,
        both_ways: bool,
        alpha_smoothing: float = 0.0,
    ) -> tuple[float, float, Floats, Floats]:
        diagonal, pulled = np.zeros(len(forms)), np.zeros(mapped.shape, mapped.dtype)
        own = penalty if callable(penalty) else None
        on_points, on_tiles = pair_loop.hinge_points, pair_loop.hinge_tiles
        if own is not None:
            on_points, on_tiles = partial(penalty_points, own), partial(penalty_tiles, own)
        inside, of_rows, sums = self._sums(
            weights, float(width), None if own else penalty, alpha_smoothing
        )
        value, smoothed = on_points(forms, inside, of_rows, diagonal)
        for segments, family in sums:
            shared = (points, mapped, forms, self.weights, family, pulled, both_ways)
            if isinstance(segments, PairList):
                parts = [hinge_list(segments, *shared[:3], *shared[4:], own)]
            else:
                parts = parallel_map(on_tiles, segments.tasks, *shared)
            for part in parts:
                value += family.sign * part[0]
                smoothed += family.sign * part[1]
                diagonal += part[2]
                if both_ways:
                    pulled += part[3]
        return value, smoothed, diagonal, pulled

    def _sums(self, *settings: Any) -> tuple[Floats, Family, list[tuple[Segments, Family]]]:
        """Return the rows' weights and settings, and each sum over pairs with its own.

        A descent asks for the same many times in a row, so the latest are kept.
        """
        if (latest := vars(self).get("_latest")) and latest[0] == settings:
            return latest[1]
        weights, width, form, alpha_smoothing = settings
        is_squared, margin = form or HingeForm()
        shared = width, is_squared, margin
        # A signed scale gives the gradient its sign, and the values are turned back afterwards.
        sums = [
            (
                segments,
                Family(
                    sign * price * segments.scale, sign, *shared, held, alpha_smoothing * (sign < 0)
                ),
            )
            for segments, price, sign, held in self._families(weights)
        ]
        found = weights.inside * self.point_weights, Family(1.0, -1.0, *shared, _FREE), sums
        vars(self)["_latest"] = settings, found
        return found

    def _forms(self, matrix: Floats, alphas: Floats, minimise: bool) -> tuple[Floats, Floats]:
        mapped, forms = map_points(self.points, matrix)
        out = np.zeros(self.shape)
        shared = (self.points, mapped, forms, alphas, minimise, out)
        parallel_map(pair_loop.form_tiles, self._table_tasks, *shared)
        return out, forms

    def _moment(self, diagonal: Floats, pulled: Floats) -> Floats:
        pair_loop.add_scaled(diagonal / 2, self.points, pulled)
        half = self.points.T @ pulled
        return half + half.T

    @cached_property
    def _across(self) -> list[Segments]:
        return self.pair_set.across(self)

    @cached_property
    def _within(self) -> list[Segments]:
        with_copies = PairList(np.arange(len(self.points))[:, None], self.self_weights[:, None])
        return self.pair_set.within(self) + [with_copies] * bool(self.self_weights.any())

    @cached_property
    def _table_tasks(self) -> list[Integers]:
        """The tiles of a table, which has every segment across the classes."""
        (tiling,) = PairSet().across(self)
        assert isinstance(tiling, Tiling)
        return tiling.tasks

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "n_positive" in state:  # it was pickled before there were pair sets
            drawn = state["max_pairs"], state["class_sizes"]
            pair_set = TileSample(*drawn) if state["max_pairs"] else PairSet()
            fields = state["points"], state["weights"], state["n_positive"], pair_set
            state = vars(Pairs(*fields, state["alphas"]))
        vars(self).update(state)


def _fair_shares(counts: tuple[int, ...], most: int) -> list[int]:
    """Return how many rows each class keeps, for about `most` in all. Small classes stay whole."""
    left, limit = most, most
    for n_done, count in enumerate(sorted(counts)):
        if count > (limit := max(math.ceil(left / (len(counts) - n_done)), 2)):
            break
        left -= count
    return [min(count, limit) for count in counts]
