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
