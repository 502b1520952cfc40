"""The one search: choosing settings by their scores on held-out rows.

A user's own settings are tried as they are. An automatic grid also has a default, which is kept
unless the held-out rows clearly favour another setting, and it grows past an edge while the score
clearly improves.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.names import is_same
from esmopt._typing import Floats, Integers

Setting = dict[str, Any]

_TO_CHOOSE = 0.5
"""A setting replaces the default only if it is better by this many standard errors. Two classes do
best with none, and many small classes with one or two."""

_TO_GROW = 2.0
"""An axis grows if its edge beats the value next to it by this many standard errors."""

_TIE = 1e-12
"""Scores within this relative distance are equal: they were only summed in another order."""


class Axis(NamedTuple):
    """One setting of an automatic grid. Its values are ordered by place, with the default at 0.

    A higher place fits the training rows more closely. `places` are those that are always tried,
    and the axis grows by at most `most_steps` places past either end of them.
    """

    key: str
    value_at: Callable[[int], Any]
    places: range = range(-1, 2)
    most_steps: int = 2


class Merit(NamedTuple):
    """How a setting did on the held-out rows.

    Attributes
    ----------
    score : float
        Higher is better.
    parts : array
        The same score on disjoint parts of the rows, which give a difference its standard error.
    swallows_class : bool
        Whether an ellipsoid held every training row of a class.
    is_weak : bool
        Whether the model's scores hardly follow the labels.
    least_gain : float
        A smaller difference in the score does not matter, however sure it is. The default is one
        row in a thousand.
    """

    score: float
    parts: Floats
    swallows_class: bool = False
    is_weak: bool = False
    least_gain: float = 0.001

    def lead_over(self, other: "Merit", n_errors: float, n_steps: int = 1) -> float:
        """Return the difference of the scores, less so many standard errors and the least gain."""
        if other is self:
            return 0.0
        with np.errstate(invalid="ignore"):
            differences = self.parts - other.parts
        known = differences[np.isfinite(differences)]
        error = known.std(ddof=1) / np.sqrt(len(known)) if len(known) > 1 else 0.0
        return (
            self.score
            - other.score
            - n_errors * error
            - np.sign(n_errors) * n_steps * self.least_gain
        )


class Choice(NamedTuple):
    """The settings that were tried, the number of the chosen one, and the keys at their limit."""

    settings: list[Setting]
    number: int
    at_limit: list[str]

    @property
    def chosen(self) -> Setting:
        """The chosen setting."""
        return self.settings[self.number]


Rate = Callable[[list[Setting]], Sequence[Merit | None]]
"""Scores settings. It returns None for one that failed or has no score."""


def choose(axes: Sequence[Axis], given: Sequence[Setting], rate: Rate) -> Choice:
    """Try an automatic grid and some given settings. If none has a score, the first is chosen."""
    cells = list(product(*(axis.places for axis in axes))) if axes else []
    settings = [_setting(axes, cell) for cell in cells]
    merits = dict(zip(cells, rate(settings), strict=True)) if cells else {}
    while more := _beyond_an_edge(axes, merits):
        settings += (added := [_setting(axes, cell) for cell in more])
        merits |= zip(more, rate(added), strict=True)
    others = [own for own in given if not any(is_same(own, setting) for setting in settings)]
    rated = [*merits.values(), *(rate(others) if others else ())]
    distances = [sum(map(abs, cell)) for cell in merits] + [1] * len(others)
    number = _best(rated, merits.get((0,) * len(axes)), distances) or 0
    places = [*merits][number] if number < len(merits) else ()
    at_limit = [
        axis.key
        for axis, place in zip(axes, places, strict=False)
        if place in (axis.places[0] - axis.most_steps, axis.places[-1] + axis.most_steps)
        and axis.most_steps
    ]
    return Choice(settings + others, number, at_limit)


def _setting(axes: Sequence[Axis], cell: tuple[int, ...]) -> Setting:
    values = {axis.key: axis.value_at(place) for axis, place in zip(axes, cell, strict=True)}
    return dict(sorted(values.items()))


def _best(
    merits: Sequence[Merit | None], default: Merit | None = None, distances: Sequence[int] = ()
) -> int | None:
    """Return the number of the best merit. One that swallows a class wins only if all do.

    Each of the steps, `distances`, from a default must be worth the least gain.
    """
    known = {number: merit for number, merit in enumerate(merits) if merit is not None}
    sound = {number: merit for number, merit in known.items() if not merit.swallows_class} or known
    if default is not None and any(merit is default for merit in sound.values()):
        leads = {
            n: (m.lead_over(default, _TO_CHOOSE, distances[n]), m is default)
            for n, m in sound.items()
        }
        return max(leads, key=leads.__getitem__)
    top = max((merit.score for merit in sound.values()), default=0.0)
    return next((n for n, merit in sound.items() if merit.score >= top - _TIE * abs(top)), None)


def _beyond_an_edge(
    axes: Sequence[Axis], merits: dict[tuple[int, ...], Merit | None]
) -> list[tuple[int, ...]]:
    """Return the cells to try next: one more value of an axis, with all values of the later axes.

    While even the best model is weak, no score can be expected to improve clearly. The first axis
    then grows toward closer fits for as long as they are not clearly worse. Any does so while every
    ellipsoid swallows a class.
    """
    if (number := _best(list(merits.values()))) is None:
        return []
    cell, best = list(merits.items())[number]
    assert best is not None
    places = [sorted({tried[n] for tried in merits}) for n in range(len(axes))]

    def best_at(n: int, place: int) -> Merit | None:
        own = [merit for tried, merit in merits.items() if tried[n] == place]
        return None if (number := _best(own)) is None else own[number]

    # The later axes come first, because their steps cost less.
    for n, step in product(reversed(range(len(axes))), (1, -1)):
        end = -1 if step > 0 else 0
        edge = places[n][end]
        if abs(edge - axes[n].places[end]) >= axes[n].most_steps:
            continue
        outer, inner = best_at(n, edge), best_at(n, edge - step)
        if outer is None or inner is None:
            continue
        if step > 0 and (best.swallows_class or (best.is_weak and n == 0)):
            goes_on = best.swallows_class or outer.lead_over(best, -_TO_GROW) >= 0
        else:
            goes_on = outer is best and outer.lead_over(inner, _TO_GROW) > 0
        if goes_on:
            return [(*cell[:n], edge + step, *later) for later in product(*places[n + 1 :])]
    return []


def majority_complaint(error: float, codes: Integers, weights: Floats | None) -> str:
    """Return a message if a chosen model's held-out error is above that of the largest class."""
    totals = np.bincount(codes, weights)
    if error <= (of_majority := 1 - totals.max() / totals.sum()) + _TIE:
        return ""
    return (
        f"The chosen model is wrong on {error:.1%} of the held-out rows, and always answering the "
        f"largest class would be wrong on {of_majority:.1%}. The columns may say little about the "
        "label, or need another kernel or scaling."
    )
