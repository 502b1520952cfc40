"""The framework's scikit-learn estimators."""

from typing import TYPE_CHECKING, Any

from esmopt.estimators.rejecting import RejectingClassifier
from esmopt.estimators.variant import VariantClassifier

if TYPE_CHECKING:
    from esmopt.tabular import ESMClassifier, ESMClassifierCV

__all__ = ["ESMClassifier", "ESMClassifierCV", "RejectingClassifier", "VariantClassifier"]


def __getattr__(name: str) -> Any:
    """Import the table classifiers, which were released here, on their first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from esmopt import tabular

    return getattr(tabular, name)
