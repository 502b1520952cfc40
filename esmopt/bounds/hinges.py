"""A plane below the hinges: the linear part of the paper's Lagrangian (15a).

For any slope u that the loss can have, loss(e) ≥ u·(e + margin), less u²/4 for the squared hinge.
The paper's multiplier is λ = weight · u. At a fixed point p of a segment, the excess e is linear in
S̃, so the sum over all hinges is at least c + ⟨C, S̃⟩.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats, HingeForm
from esmopt.bounds.enclosure import Enclosure
from esmopt.geometry.blocks import Block

WEIGHT_ROUNDINGS = 4
"""A hinge's weight is a product of at most five given numbers."""


class Tangents(NamedTuple):
    """For each segment of a block: a point αx + βz, and a slope of the loss.

    α + β is 1 to within one rounding of the larger. Both are kept, because near the end of a very
    long segment, 1 − α would lose the point.
    """

    block: Block
    alphas: Floats
    betas: Floats
    slopes: Floats


class Plane(NamedTuple):
    """The function c + ⟨C, S̃⟩."""

    constant: Enclosure
    linear: Enclosure

    def plus(self, other: "Plane") -> "Plane":
        """Return the sum of two."""
        return Plane(self.constant + other.constant, self.linear + other.linear)


def price(
    form: HingeForm, weights: Floats, slopes: Floats, sign: float
) -> tuple[Floats, Enclosure]:
    """Return the multipliers λ, and the sum of the Lagrangian's constant terms (last axis)."""
    slopes = np.clip(np.nan_to_num(slopes), 0, np.inf if form.is_squared else 1)
    multipliers = weights * slopes
    # A sum of numbers of one sign has a small relative error.
    roundings = slopes.shape[-1] + WEIGHT_ROUNDINGS + 2
    constant = Enclosure.of(multipliers.sum(axis=-1), roundings) * (
        Enclosure.of(form.margin) - sign
    )
    if form.is_squared:
        constant -= Enclosure.of((multipliers * slopes).sum(axis=-1) / 4, roundings)
    return multipliers, constant


def plane_of_rows(form: HingeForm, rows: Enclosure, weights: Floats, slopes: Floats) -> Plane:
    """Return the plane below Σ weight · loss(1 − q), whose C is −Σ μ x̃x̃ᵀ."""
    multipliers, constant = price(form, weights, slopes, -1.0)
    scaled = Enclosure.of(multipliers[..., None], WEIGHT_ROUNDINGS + 1) * rows
    return Plane(constant, -(scaled.mT @ rows))


def plane_of_segments(form: HingeForm, rows: Enclosure, chosen: Iterable[Tangents]) -> Plane:
    """Return the plane below Σ weight · loss(± (q(p) − 1)), whose C is Σ ± λ ppᵀ.

    With ppᵀ = α²xxᵀ + αβ(xzᵀ + zxᵀ) + β²zzᵀ, the sum needs no point p itself.
    """
    points, n_blocks = rows.mid, 0
    diagonal, loads = np.zeros((2, len(points)))
    pulled, constants = np.zeros_like(points), Enclosure.of(np.zeros(len(points)))
    for block, alphas, betas, slopes in chosen:
        first, sign = block.first, block.sign
        multipliers, constant = price(form, block.weights, slopes, sign)
        constant += constants[first]
        constants.mid[first], constants.radius[first] = constant.mid, constant.radius
        toward_x = multipliers * alphas
        for ends, sums in block.by_row(toward_x * alphas, multipliers * betas * betas):
            diagonal[ends] += sign * sums
            loads[ends] += sums
        pulled[first] += sign * block.combined(toward_x * betas, points)
        n_blocks += 1
    half = points.T @ (pulled + diagonal[:, None] / 2 * points)

    # |p| ≤ α|x| + β|z|, whose square is at most 2α²x² + 2β²z². So by Cauchy and Schwarz, the terms
    # of entry i, j sum to at most vᵢvⱼ in size. The rows' own errors sum to ρ in the same way.
    v, rho = (np.sqrt(2.001 * loads @ part**2) + 1e-150 for part in (points, rows.radius))
    # No term passes through more additions than a row's partners and then all rows.
    rounding = (2 * len(points) + n_blocks + WEIGHT_ROUNDINGS + 10) * EPSILON
    radius = rounding * np.outer(v, v) + np.outer(rho, v + rho) + np.outer(v, rho)
    return Plane(constants.sum(), Enclosure(half + half.T, radius))


def lowest_form(a: Floats, b: Floats, k: Floats) -> Enclosure:
    """Enclose the least of α²a + 2αβk + β²b on a segment. It rises with each of a, b and k."""
    way, low, dip = way_from_lower_end(a, b, k)
    drop = way * dip
    return Enclosure(low - drop, 4 * EPSILON * (np.abs(low) + drop) + 1e-150)


def way_from_lower_end(a: Floats, b: Floats, k: Floats) -> tuple[Floats, Floats, Floats]:
    """Locate min q on a segment, measured from the end at which q is lower.

    Return the fraction t of the way from that end, the value of q at that end, and a number d. Then
    min q is that value minus t·d.
    """
    low = np.minimum(a, b)
    base = np.minimum(k, low)
    dip = low - base
    return dip / np.maximum(dip + (np.maximum(a, b) - base), 1e-300), low, dip
