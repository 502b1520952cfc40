"""The one grammar for numbers in text, with either decimal mark, for files and frames alike."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Floats

PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DECIMAL = r"^[+\-−]?[\d{other}\pZ']*[{mark}]\d+([eE].*)?$"
_DOUBTFUL = r"^[+\-−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?$"
SPACES = " \u00a0\u202f'"
_OTHER = {".": ",", ",": "."}

_CLEAR_VOTES = 1000
"""After this many cells with one mark, the rest of a table is not searched."""


def find_marks(batches: Iterable[pa.Array]) -> tuple[str | None, dict[str, str]]:
    """Return the decimal mark that most cells show, and an ambiguous cell for each mark."""
    votes, doubtful = dict.fromkeys(_OTHER, 0), {}
    for cells in batches:
        for mark, other in _OTHER.items():
            marked = cells.filter(pc.match_substring(cells, mark))
            decimal = pc.match_substring_regex(marked, _DECIMAL.format(mark=mark, other=other))
            grouped = pc.match_substring_regex(marked, _DOUBTFUL.format(mark=mark))
            votes[mark] += pc.and_not(decimal, grouped).true_count
            if grouped.true_count:
                doubtful[mark] = marked.filter(grouped)[0].as_py()
        if max(votes.values()) > _CLEAR_VOTES:
            break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None, doubtful


def parse_numbers(cells: pa.Array, mark: str) -> Floats:
    """Convert trimmed cells, with NaN for those that are not numbers."""
    cells = pc.replace_substring(pc.ascii_lower(cells), "−", "-")
    for word, digit in (("true", "1"), ("false", "0")):
        cells = pc.if_else(pc.equal(cells, word), digit, cells)
    group = f"[{_OTHER[mark]}{SPACES}]"
    grouped = pc.match_substring_regex(cells, _GROUPED.format(group=group, mark=mark))
    if grouped.true_count:
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, group, ""), cells)
    # Any other use of the other mark contradicts the rest of the file.
    stray = pc.match_substring(cells, _OTHER[mark])
    cells = pc.replace_substring(cells, mark, ".")
    valid = pc.and_not(pc.match_substring_regex(cells, PLAIN_NUMBER), stray)
    return np.asarray(pc.if_else(valid, cells, "nan").cast(pa.float64()))
