"""The witnesses of a global search. They are kept only while a certificate is being written."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from esmopt._typing import Floats
from esmopt.bounds.curvature import Multipliers, Proof
from esmopt.bounds.paraboloid import Paraboloid


class Round(NamedTuple):
    """A proof by shared curvature, which holds under a `ceiling`."""

    ceiling: float
    below: Paraboloid
    found: Multipliers
    proof: Proof


class Node(NamedTuple):
    """A cone's bound, the arguments of its proof, and the rays of its two halves.

    The points of cohesion were taken from `near`. All matrices are whitened.
    """

    bound: float
    near: Floats
    slopes: Floats
    walls: Floats
    root: Floats
    halves: Floats


@dataclass
class Trail:
    """Every round in turn, and every node under the bytes of its rays."""

    rounds: list[Round] = field(default_factory=list)
    nodes: dict[bytes, Node] = field(default_factory=dict)


TRAIL: ContextVar[Trail | None] = ContextVar("trail", default=None)


@contextmanager
def keeping_trail() -> Iterator[Trail]:
    """Keep the witnesses of a search that runs inside this block."""
    token = TRAIL.set(trail := Trail())
    try:
        yield trail
    finally:
        TRAIL.reset(token)
