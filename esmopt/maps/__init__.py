"""Feature maps: the coordinates in which the classifier fits its ellipsoids."""

from esmopt.maps.components import ComponentMap, MapSettings
from esmopt.maps.learned import LearnedMap

KERNELS = ("learned", "linear", "poly", "rbf")
"""The maps that take their settings from the classifier's own parameters."""

__all__ = ["KERNELS", "ComponentMap", "LearnedMap", "MapSettings"]
