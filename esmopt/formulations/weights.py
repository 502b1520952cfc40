"""Weights that scale with the data."""

from dataclasses import field

import numpy as np

from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt.errors import InputError
from esmopt.geometry.pairs import Pairs
from esmopt.parts.sizes import SizeTerm
from esmopt.registry import Part
from esmopt.solution import Weights


@documented()
class Auto(Part):
    """A multiple of a weight's default, which scales with the data and the size term.

    ``c1=Auto(10)`` means the same on 100 rows and on 100,000, which ``c1=10`` does not.

    Parameters
    ----------
    times : float
        The multiple.
    halved_at : int, optional
        Let the weight fade as a regulariser should, by the factor 1 / (1 + rows / halved_at).
    """

    times: float = field(default=1.0, kw_only=False)
    halved_at: int | None = None

    def __post_init__(self) -> None:
        check_number("The multiple in Auto", self.times)
        if self.halved_at is not None:
            check_count("halved_at", self.halved_at)


Weight = float | Auto | None


def check_weight(name: str, weight: Weight, positive: bool = False) -> None:
    """Require a number, an :class:`Auto` or None."""
    if weight is not None:
        check_number(name, weight.times if isinstance(weight, Auto) else weight, positive=positive)


def resolve_weight(weight: Weight, default: float, n_rows: int = 0) -> float:
    """Return the number that `weight` stands for."""
    if weight is None:
        return default
    if isinstance(weight, Auto):
        return weight.times * default / (1 + n_rows / (weight.halved_at or np.inf))
    return float(weight)


def unit_weights(size: SizeTerm, pairs: Pairs, centered: bool, rank: float) -> Weights:
    """Return the weights at which each term pulls as hard as the size term.

    The yardstick is the ball F = f·I whose squared radius is a fifth of the data's. This c3 makes
    it the regulariser's minimum. Scaling it changes the size term at the rate rank·f·|φ′(f)|,
    and the mean of any hinge at a rate near 1.
    """
    # A term on the whole matrix also sets s = f, and f(1 + x²) ≤ 1 must leave room for the ball.
    f = 1 / (pairs.mean_square_radius / 5 + (size.whole_matrix and not centered))
    return balanced_weights(size, pairs, f, rank)


def balanced_weights(size: SizeTerm, pairs: Pairs, f: float, times: float) -> Weights:
    """Return the c3 that makes f the free eigenvalue, and hinges that weigh times · f · |φ′(f)|."""
    slope = abs(float(size.gradient(np.array([f]))[0])) or 1.0
    if np.isnan(slope):
        raise InputError(
            f"The size term {size!r} returns NaN from gradient([{f:.3g}]). Make it finite at every "
            "f > 0, and run check_part on it."
        )
    slope = slope if np.isfinite(slope) else 1.0
    pull = times * f * slope
    positive, negative = pairs.class_weights
    if max(positive, negative) > 1e150 or positive * negative < 1e-300:
        raise InputError(
            f"The two classes weigh {negative:.3g} and {positive:.3g} in all, which is too far "
            "from 1 to weigh pairs of rows. Divide sample_weight by its largest value."
        )
    return Weights(
        c1=pull / (positive * negative),
        c2=pull / (positive + negative),
        c3=slope / f,
        cohesion=pull / ((positive**2 + negative**2) / 2),
        c_inverse=slope * f**2,
    )
