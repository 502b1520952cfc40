"""Weights that scale with the data."""

from dataclasses import field

import numpy as np

from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt.errors import InputError
from esmopt.formulations.problem import Problem
from esmopt.formulations.span import in_span
from esmopt.geometry.pairs import Pairs
from esmopt.parts.sizes import SizeTerm
from esmopt.registry import Part
from esmopt.solution import Weights

_WITH_KERNEL = Weights(c1=30.0, c2=3.0, c3=1.0, cohesion=30.0, c_inverse=1.0)
"""The factors on the default weights with a kernel. In so many dimensions, a ball contains every
midpoint whatever the labels. The losses must weigh this much more for the labels to matter."""


@documented()
class Auto(Part):
    """A weight that is given as a multiple of its default.

    The default scales with the data and the size term. So ``c1=Auto(10)`` has about the same effect
    on 100 rows as on 100,000, and ``c1=10`` does not.

    Parameters
    ----------
    times : float
        The multiple.
    halved_at : int, optional
        Also divide the weight by 1 + rows / halved_at, so that it is halved at this number of rows.
        This suits c3, since more rows need less regularisation.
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


def resolve_weight(weight: Weight, default: float, n_rows: float = 0) -> float:
    """Return the number that `weight` stands for."""
    if weight is None:
        return default
    if isinstance(weight, Auto):
        return weight.times * default / (1 + n_rows / (weight.halved_at or np.inf))
    return float(weight)


def unit_weights(problem: Problem, counts_span: bool) -> Weights:
    """Return the weights at which each term of the objective balances the size term.

    The reference is the ball F = f·I whose squared radius is a fifth of the rows' mean squared
    radius. The c3 that is returned makes that ball the minimum of the regulariser. Scaling the ball
    changes the size term at the rate n·f·|φ′(f)|, and the mean of each sum of hinges at a rate near
    1. So each sum gets the total weight n·f·|φ′(f)|.

    Here n is the number of columns, or with `counts_span` the dimension of the rows' span. With a
    kernel it is the effective rank of the features.
    """
    # A term on the whole matrix also sets s = f, and f(1 + x²) ≤ 1 must leave room for the ball.
    size, pairs = problem.size, problem.pairs
    f = 1 / (pairs.mean_square_radius / 5 + (size.whole_matrix and not problem.centered))
    if not problem.frame.is_affine:
        n, factors = pairs.effective_rank, _WITH_KERNEL
    else:
        if counts_span and (problem.centered or problem.unrotated is None):
            problem = in_span(problem.in_all_columns().changed(centered=False))
        n, factors = problem.dimension - 1, Weights(1.0, 1.0, 1.0, 1.0, 1.0)
    # In the nuclear norm, each of the ball's n eigenvalues is charged for all the others too.
    factors = factors._replace(c3=1 / n) if problem.norm.schatten == 1 else factors
    return Weights(*np.multiply(balanced_weights(size, pairs, f, n), factors).tolist())


def stiffened(weights: Weights, stiffness: float) -> Weights:
    """Return the weights with c1, c2 and cohesion multiplied by `stiffness`."""
    c1, c2, cohesion = (stiffness * weight for weight in weights.hinges)
    return weights._replace(c1=c1, c2=c2, cohesion=cohesion)


def balanced_weights(size: SizeTerm, pairs: Pairs, f: float, times: float) -> Weights:
    """Return weights for which the regulariser is least at F = f·I.

    Each sum of losses gets the total weight times · f · |φ′(f)|.
    """
    slope = abs(float(size.gradient(np.array([f]))[0])) or 1.0
    if np.isnan(slope):
        raise InputError(
            f"The size term {size!r} returns NaN from gradient([{f:.3g}]). Make it finite at every "
            "f > 0, and run check_part on it."
        )
    slope = slope if np.isfinite(slope) else 1.0
    total = times * f * slope
    totals = sorted(pairs.class_weights)
    if totals[-1] > 1e150 or pairs.across_weight < 1e-300:
        raise InputError(
            f"The sample weights of two classes sum to {totals[0]:.3g} and {totals[-1]:.3g}, "
            "which is too far from 1: their product would overflow or underflow. Divide "
            "sample_weight by its largest value."
        )
    return Weights(
        c1=total / pairs.across_weight,
        c2=total / sum(totals),
        c3=slope / f,
        cohesion=total / pairs.within_weight,
        c_inverse=slope * f**2,
    )
