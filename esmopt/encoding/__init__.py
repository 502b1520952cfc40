"""From a table as people keep it, with text, dates and missing cells, to numbers."""

from esmopt.encoding.columns import Column
from esmopt.encoding.encoder import Encoder
from esmopt.encoding.faults import ColumnError

__all__ = ["Column", "ColumnError", "Encoder"]
