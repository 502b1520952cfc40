"""Tests on the gap between an objective and its lower bound."""

from collections.abc import Sequence
from typing import NamedTuple


class Stall(NamedTuple):
    """A search has stalled if `patience` rounds leave at least the fraction `left` of its gap."""

    patience: int
    left: float

    def holds_for(self, gaps: Sequence[float]) -> bool:
        """Tell whether a search with these gaps, one for each round, has stalled."""
        return len(gaps) > self.patience and not gaps[-1] < self.left * gaps[-1 - self.patience]


def gap_to_close(allowed: float, charge: float) -> float:
    """Return the gap to aim at, if a bound must then be lowered by `charge`.

    If the charge takes nearly all of the `allowed` gap, no search can close it. The search then
    ends where it would with no charge, and the result is reported as inaccurate.
    """
    return allowed - charge if charge < 0.9 * allowed else allowed
