"""From a table as people keep it, with text, dates and missing cells, to numbers."""

from esmopt.tabular.encoding.columns import Column
from esmopt.tabular.encoding.encoder import Encoder
from esmopt.tabular.encoding.faults import ColumnError

__all__ = ["Column", "ColumnError", "Encoder"]
