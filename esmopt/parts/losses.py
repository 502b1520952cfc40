"""Losses: the cost of a violated constraint, as a function of its excess e (the violation)."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from esmopt._support.checks import check_number
from esmopt._support.corners import has_corner
from esmopt._support.docstrings import documented
from esmopt._support.huber import smoothed_hinges
from esmopt._typing import Floats, HingeForm
from esmopt.errors import InputError
from esmopt.registry import Part, is_plain

_BESIDE_ZERO = np.array([-1e-12, 1e-12])

_PROBES = np.outer([-1, 0, 1], np.logspace(-8, 2, 101)).ravel()
"""The excesses at which a user's loss is tested for NaN."""


@documented(
    excess="array: The violations e, which are min q − 1 for a segment and 1 − q for a row."
)
class LossTerm(Part):
    """Base class of losses: convex, non-negative, non-decreasing functions of the excess e.

    The excess is the amount by which a constraint is violated. It is positive for a segment between
    the classes that misses the ellipsoid, and for a row inside the ellipsoid.

    A subclass defines :meth:`value` and :meth:`gradient`. :class:`GaussSeidelSolver` and
    :class:`DirectSolver` also need :meth:`expression`.
    """

    kind: ClassVar[str] = "loss"

    def value(self, excess: Floats) -> Floats:
        """Return the loss of each excess.

        Returns
        -------
        array of the shape of `excess`
        """
        raise NotImplementedError

    def gradient(self, excess: Floats) -> Floats:
        """Return the derivative of the loss at each excess. At a kink, either side's will do.

        Returns
        -------
        array of the shape of `excess`
        """
        raise NotImplementedError

    def expression(self, excess: Any) -> Any:
        """Return the loss of each entry of a CVXPY vector, as a convex expression."""
        raise NotImplementedError

    @property
    def hinge_form(self) -> HingeForm | None:
        """The loss's settings if it is a plain Hinge or SquaredHinge, and otherwise None.

        Only those two are compiled into the pair loop, and only they have lower bounds.

        :meta private:
        """
        return None

    @property
    def corner(self) -> float:
        """The excess at which the loss may have a kink, which :meth:`rounded` smooths.

        :meta private:
        """
        return 0.0

    def rounded(self, excess: Floats, width: float) -> tuple[Floats, Floats, Floats]:
        """Return the exact values, the smoothed values, and the smoothed derivatives.

        The kink is replaced by a parabola over an interval of length `width` (Huber smoothing).

        :meta private:
        """
        values, slopes = self.value(excess), self.gradient(excess)
        below, above = self.gradient(self.corner + _BESIDE_ZERO)
        if not width or above - below < 1e-9:
            return values, values, slopes
        # The kink is that of a hinge with the slope `jump`. At it, either side's slope is valid.
        past, jump = np.clip(excess - self.corner, -width, width), above - below
        smoothed, slope = smoothed_hinges(past, width)
        slopes = np.where(past == 0, below, slopes) + jump * (slope - (past > 0))
        return values, values + jump * (smoothed - np.maximum(past, 0)), slopes

    @cached_property
    def has_corner(self) -> bool:
        """Whether the loss has a kink that :meth:`rounded` does not smooth.

        :meta private:
        """
        lines = [] if self.hinge_form else [[[-1.0], [1.1]], [[1.0], [20.0]]]
        return any(has_corner(lambda e: self.rounded(e, 0.1)[2], *np.array(line)) for line in lines)

    def probes(self) -> Iterator[tuple[str, Floats]]:
        for excess in _PROBES[np.argsort(np.abs(_PROBES)), None]:
            yield from (("value", excess), ("gradient", excess))


class _WithMargin(LossTerm):
    """What the two hinges share."""

    margin: float = 0.0

    def __post_init__(self) -> None:
        check_number("margin", self.margin)
        if self.margin >= 1:
            raise InputError(
                f"margin must be below 1, not {self.margin!r}. A segment costs nothing only where "
                "q ≤ 1 − margin, and q is never negative. Try 0.5."
            )

    @property
    def corner(self) -> float:
        return -self.margin

    @cached_property
    def hinge_form(self) -> HingeForm | None:
        is_squared = is_plain(self, SquaredHinge)
        is_stock = is_squared or is_plain(self, Hinge)
        return HingeForm(is_squared, float(self.margin)) if is_stock else None


@documented()
class Hinge(_WithMargin, name="hinge"):
    """The hinge loss max(0, e + margin). With no margin, it is the paper's loss.

    Parameters
    ----------
    margin : float
        At least 0, and below 1. A segment between the classes costs nothing if min q ≤ 1 − margin,
        and a row costs nothing if q ≥ 1 + margin. Here q is the quadratic form, which is 1 on the
        ellipsoid's surface.
    """

    def value(self, excess: Floats) -> Floats:
        return np.maximum(excess + self.margin, 0)

    def gradient(self, excess: Floats) -> Floats:
        return (excess > -self.margin).astype(float)

    def expression(self, excess: Any) -> Any:
        import cvxpy as cp

        return cp.pos(excess + self.margin)


@documented()
class SquaredHinge(_WithMargin, name="squared-hinge"):
    """The squared hinge loss max(0, e + margin)².

    It is differentiable. It charges small violations less than the hinge does, and large ones more.

    Parameters
    ----------
    margin : float
        At least 0, and below 1, as for :class:`Hinge`.
    """

    def value(self, excess: Floats) -> Floats:
        return np.maximum(excess + self.margin, 0) ** 2

    def gradient(self, excess: Floats) -> Floats:
        return 2 * np.maximum(excess + self.margin, 0)

    def expression(self, excess: Any) -> Any:
        import cvxpy as cp

        return cp.square(cp.pos(excess + self.margin))
