"""The paper's 16 data sets, and two-dimensional toy problems."""

from esmopt.datasets.paper import NAMES, load, load_published
from esmopt.datasets.toys import TOYS, make_toy

__all__ = ["NAMES", "TOYS", "load", "load_published", "make_toy"]
