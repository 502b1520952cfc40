"""Feature maps: the coordinates in which the classifier fits its ellipsoids."""

from esmopt.maps.components import ComponentMap, Kernel
from esmopt.maps.learned import LearnedMap

KERNELS = ("learned", "linear", "poly", "rbf")

__all__ = ["KERNELS", "ComponentMap", "Kernel", "LearnedMap"]
