"""A lower bound on an S-step, the paper's (13). This chooses the tangents that the proof uses."""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from esmopt._support.deadline import check_clock
from esmopt._support.huber import hinge_slopes
from esmopt._support.symmetric import balanced_factor, decompose, factorize
from esmopt._typing import Floats, HingeForm
from esmopt.bounds.enclosure import Enclosure
from esmopt.bounds.hinges import (
    Plane,
    Tangents,
    plane_of_rows,
    plane_of_segments,
    way_from_lower_end,
)
from esmopt.bounds.regulariser import Witness, at_interior_point, least_value
from esmopt.bounds.rows import exact_rows
from esmopt.bounds.shape import plane_of_shape
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal
from esmopt.formulations.step import SStep
from esmopt.geometry.blocks import Block
from esmopt.geometry.pairs import HingeWeights, map_points
from esmopt.solution.records import Tangency
from esmopt.solvers.duality import Least, OverCone
from esmopt.solvers.pattern_dual import has_pattern_dual, least_in_pattern

ROW_SHARES = (1.0, 0.999, 0.99)
"""The factors on the rows' multipliers that are tried. Shrinking them adds a definite matrix to the
Lagrangian's gradient. That costs little, and absorbs an error which a tiny c3 would magnify."""

FLATTER = (1.0, 1.003, 1.02)
"""The multiples of F at which the size term's tangent is tried. For a norm with kinks, they serve
the same purpose."""

_ROOMY = 1 + 1e-5
"""With a shape, the tangent is also tried at this multiple, which leaves room for rounding."""

_KEPT_ORDER = 100

_CONE_STEPS = 4
"""The ascent steps on the multiplier of S̃ ⪰ 0, for each bound."""

_SHAPE_STEPS = 30
"""The steps on both that multiplier and a shape's."""


def has_step_bound(problem: Problem) -> bool:
    """Tell whether the bound is derived for this problem's objective and parts."""
    has_dual = problem.loss.hinge_form is not None and problem.norm.schatten is not None
    has_dual &= problem.shape is None or problem.norm.schatten in (1, 2)
    return has_dual and not (problem.overrides or problem.size.fault)


class Slopes(NamedTuple):
    """Multipliers for all hinges: the plane below the segments' losses, and the rows' slopes."""

    of_segments: Plane
    on_rows: Floats

    @classmethod
    def at(
        cls,
        problem: Problem,
        matrix: Floats,
        width: float,
        anchor: Floats | None = None,
        alpha_smoothing: float = 0.0,
    ) -> "Slopes":
        """Use the slopes of the smoothed hinges at a matrix, and the α that `anchor` gives."""
        chosen = tangents_at(problem, matrix, problem.weights.hinges, width, alpha_smoothing)
        if anchor is not None and anchor is not matrix and problem.pairs.alphas is None:
            anchored = tangents_at(problem, anchor, problem.weights.hinges, width)
            chosen = (
                held._replace(slopes=own.slopes) if own.block.sign > 0 else own
                for own, held in zip(chosen, anchored, strict=True)
            )
        forms = map_points(problem.pairs.points, matrix)[1]
        on_rows = slopes_at(problem, 1 - forms, width)
        return cls(plane_of_segments(_form(problem), exact_rows(problem), chosen), on_rows)

    @classmethod
    def given(cls, step: SStep, slopes: Floats) -> "Slopes":
        """Use given slopes at fixed α, in the order of :attr:`Problem.hinge_weights`."""
        problem, alphas = step.problem, step.alphas
        weights = problem.hinge_weights[: alphas.size].reshape(alphas.shape)
        block = Block(*problem.pairs.sides, 1.0, weights, alphas)
        chosen = Tangents(block, alphas, 1 - alphas, slopes[: alphas.size].reshape(alphas.shape))
        plane = plane_of_segments(_form(problem), exact_rows(problem), [chosen])
        return cls(plane, slopes[alphas.size :])

    @classmethod
    def of_multipliers(cls, step: SStep, multipliers: Floats) -> "Slopes":
        """Use the paper's multipliers, each of which is a slope times the hinge's weight."""
        weights = step.problem.hinge_weights
        return cls.given(step, multipliers / np.where(weights > 0, weights, 1))

    def with_cohesion(self, problem: Problem, matrix: Floats) -> "Slopes":
        """Add the slopes of the segments within a class, at a matrix."""
        if not problem.weights.cohesion:
            return self
        chosen = tangents_at(
            problem, matrix, HingeWeights(0.0, 0.0, problem.weights.cohesion), 1e-4
        )
        within = plane_of_segments(_form(problem), exact_rows(problem), chosen)
        return self._replace(of_segments=self.of_segments.plus(within))

    def plane(self, problem: Problem, row_share: float = 1.0) -> Plane:
        """Return the plane below all hinges."""
        weights, slopes = problem.weights.c2 * problem.pairs.point_weights, row_share * self.on_rows
        of_rows = plane_of_rows(_form(problem), exact_rows(problem), weights, slopes)
        return self.of_segments.plus(of_rows)


def tangents_at(
    problem: Problem,
    matrix: Floats,
    weights: HingeWeights,
    width: float,
    alpha_smoothing: float = 0.0,
) -> Iterator[Tangents]:
    """Yield each segment's α, and the slope there of its hinge, smoothed over `width`.

    `alpha_smoothing` is that of :meth:`Pairs.image_loss`. A bound holds for any α, so it needs no
    allowance.
    """
    points = problem.pairs.points
    mapped, forms = map_points(points, matrix)
    for block in problem.pairs.blocks(weights):
        check_clock()
        a, b = forms[block.first, None], forms[block.second]
        k = block.products(mapped, points)
        if block.alphas is None:
            way, low, dip = way_from_lower_end(
                a, b, k - alpha_smoothing if alpha_smoothing and block.sign < 0 else k
            )
            from_z, rest, q = b <= a, 1 - way, low - way * dip
            alphas, betas = np.where(from_z, way, rest), np.where(from_z, rest, way)
        else:
            alphas, betas = block.alphas, 1 - block.alphas
            q = alphas**2 * a + 2 * alphas * betas * k + betas**2 * b
        yield Tangents(block, alphas, betas, slopes_at(problem, block.sign * (q - 1), width))


def bound_step(
    problem: Problem,
    slopes: Slopes,
    near: Floats,
    target: float = math.inf,
    least: Least | None = None,
) -> float:
    """Return a lower bound on an S-step whose optimum is `near` a given matrix.

    The search stops early if the bound reaches `target`. `least` is the Lagrangian's minimum at
    these slopes, if the caller has it.
    """
    best = -math.inf
    for share in ROW_SHARES:
        plane = slopes.plane(problem, share)
        enough = target - float(plane.constant.mid)
        found = least_with(problem, plane.linear, near, enough, least if share == 1 else None)
        best = max(best, float((plane.constant + found).lower))
        if best >= target or not slopes.on_rows.any():
            break
    return best


def bound_at_interior_point(problem: Problem, slopes: Slopes, root: Floats) -> float:
    """Return a lower bound on an S-step, with the tangents at the iterate root · rootᵀ."""
    (constant, linear), (witness, _) = slopes.plane(problem), at_interior_point(problem, root)
    return float((constant + least_value(problem, linear, witness)).lower)


@np.errstate(all="ignore")
def least_with(
    problem: Problem, linear: Enclosure, near: Floats, enough: float, least: Least | None = None
) -> Enclosure:
    """Bound regulariser(S̃) + ⟨linear, S̃⟩ from below, trying tangents until it is `enough`.

    `least` is the result of :func:`search_least`, if the caller has it.
    """
    best = Enclosure.of(-np.inf)
    if not np.isfinite(linear.radius.sum() + near.sum()):
        return best
    if problem.norm.schatten == 2:
        least = least or search_least(problem, linear.mid, near, enough)
    for witness, normal in _witnesses(problem, linear, near, least):
        plane = Plane(Enclosure.of(0.0), linear)
        plane = plane if normal is None else plane.plus(plane_of_shape(problem, normal))
        found = plane.constant + least_value(problem, plane.linear, witness)
        best = found if found.lower > best.lower else best
        # Another witness helps only if rounding or the search, and not the plane, is at fault.
        ceiling = problem.regulariser(near)[0] + np.vdot(linear.mid, near)
        if best.lower >= min(enough, ceiling - 1e-9 * abs(ceiling)):
            break
    return best


def search_least(problem: Problem, linear: Floats, near: Floats, enough: float) -> Least:
    """Estimate the minimum of regulariser(S̃) + ⟨linear, S̃⟩, starting from the matrix `near`."""
    if has_pattern_dual(problem):
        return least_in_pattern(problem, linear, near, enough)
    search = OverCone(problem, _SHAPE_STEPS if problem.shape else _CONE_STEPS)
    search.expect(near, linear)
    return search(linear, 0.0)[0]


def _witnesses(
    problem: Problem, linear: Enclosure, near: Floats, least: Least | None
) -> Iterator[tuple[Witness, Normal | None]]:
    if least is not None:
        witness = Witness(least.eigenvalues, least.vectors, problem.weights.c3 * least.matrix)
        yield witness, least.normal
        if least.normal is not None:
            yield witness._replace(eigenvalues=_ROOMY * least.eigenvalues), least.normal
            # The same multiplier, from a point whose rounding errors a tiny c3 does not magnify.
            yield witness, Normal.near(near[1:, 1:], -least.normal.plane(problem)[1][1:, 1:])
        # Columns of very different units defeat that decomposition, but not this frame.
        slope = problem.regulariser(near)[1] + linear.mid
        normal = Normal.of_slope(near, slope) if problem.shape else None
        yield at_interior_point(problem, balanced_factor(problem.whiten(near)))[0], normal
        return
    f, vectors = decompose(near[problem.size_block])
    normal = None
    if problem.shape:
        normal = Normal.of_slope(near, problem.regulariser(near)[1] + linear.mid)
    moved = linear.mid if normal is None else linear.mid + normal.plane(problem)[1]
    for flatter in FLATTER[: 1 if problem.size.trace_slope else None]:
        total, at = moved.copy(), np.maximum(flatter * f, 1e-100)
        total[problem.size_block] += (vectors * problem.size.gradient(at)) @ vectors.T
        root = factorize(-np.nan_to_num(total))
        yield Witness(at, vectors, root @ root.T), normal


def slopes_at(problem: Problem, excess: Floats, width: float) -> Floats:
    """Return the loss's slope at each excess, with a kink smoothed over `width`."""
    form = _form(problem)
    return hinge_slopes(excess + form.margin, width, form.is_squared)


def tangency_at(problem: Problem, width: float, inner: Floats, outer: Floats) -> Tangency:
    """Record where a bound took its slopes: at `inner` for segments, and at `outer` for rows."""
    is_squared = _form(problem).is_squared
    # A squared hinge has nearly the same slopes at the solution, so a large matrix is not kept.
    is_kept = not is_squared or len(inner) <= _KEPT_ORDER
    return Tangency(is_squared, width, (inner, outer) if is_kept else None)


def _form(problem: Problem) -> HingeForm:
    return cast(HingeForm, problem.loss.hinge_form)
