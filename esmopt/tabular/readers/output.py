"""Writing CSV in which text stays text, so that a spreadsheet runs none of it."""

import csv
import re
from types import SimpleNamespace
from typing import BinaryIO

import pandas as pd

from esmopt.tabular.encoding.numbers import PLAIN_NUMBER
from esmopt.tabular.encoding.values import spell

_BREAKS = "".join(map(chr, [*range(1, 32), *range(127, 160), 0x2028, 0x2029])) + ";"
"""What some reader takes for the end of a row or a value."""

_FORMULA = re.compile(r"[\s\x00-\x1f\x7f-\x9f\u200b-\u200f\ufeff]*[=+\-@＝＋－＠]|[\x00-\x1f]")
_NUMBER = re.compile(PLAIN_NUMBER)


def write_csv(
    frame: pd.DataFrame, stream: BinaryIO, header: bool, exact: tuple[str, ...] = ()
) -> None:
    """Write rows as UTF-8. Floats get six digits, but all of theirs in the columns `exact`."""
    columns = [_texts(series, name in exact) for name, series in frame.items()]
    # The writer quotes a value that holds any character of its line ending, which is then cut off.
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator=_BREAKS)
    writer.writerows([map(_defused, frame)] * header)
    writer.writerows(zip(*columns, strict=True))
    stream.write(
        "".join(f"{line.removesuffix(_BREAKS)}\n" for line in lines).encode(errors="replace")
    )


def _texts(series: pd.Series, is_exact: bool) -> list[str]:
    if series.dtype.kind == "f" and not is_exact:
        return ["" if value != value else f"{value:.6g}" for value in series.tolist()]
    codes, distinct = pd.factorize(series)
    texts = [*map(_defused, distinct.tolist()), ""]
    return [texts[code] for code in codes]


def _defused(value: object) -> str:
    """Put an apostrophe before text that would start a formula. Numbers such as -1 are safe."""
    text = spell(value) if type(value) is float else str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
