"""Writing predictions as CSV that a spreadsheet will not run."""

import re
from typing import BinaryIO

import pandas as pd

from esmopt.tables.numbers import PLAIN_NUMBER

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(PLAIN_NUMBER)


def defuse(value: object) -> str:
    """Put an apostrophe before text that would start a formula. Numbers such as -1 are safe."""
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write_csv(frame: pd.DataFrame, stream: BinaryIO, header: bool) -> None:
    """Write rows as UTF-8."""
    safe = frame.rename(columns=defuse)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(defuse, na_action="ignore")
    text = safe.to_csv(index=False, header=header, float_format="%.6g", lineterminator="\n")
    stream.write(text.encode())
