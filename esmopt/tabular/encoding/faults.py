"""Errors about unreadable cells. Python and the command line each add their own advice."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from esmopt._typing import Mask
from esmopt.errors import InputError

PYTHON_REMEDIES = {
    "word": "Correct it, or pass missing_values=[{text!r}], "
    "or columns={{{name!r}: 'category'}} or 'drop'.",
    "value": "Correct it, or pass columns={{{name!r}: 'drop'}}.",
    "order": "Pass columns={{{name!r}: 'day-first'}} or 'month-first'.",
    "zone": "Write each zone as its offset from UTC, such as -05:00.",
    "new": "Correct it, or leave the cell empty.",
    "unfilled": "Fill it in, or refit the model, which will then fill it from the training rows.",
}


class Fault(NamedTuple):
    """A column's first bad cell, what is wrong with it, and the key of its remedy."""

    name: str
    row: int
    text: str
    problem: str
    remedy: str
    n_cells: int = 1

    def describe(self, place: str, remedies: Mapping[str, str]) -> str:
        """Say where it is, what is wrong, and what to do."""
        more = f" ({self.n_cells:,} cells in all)" if self.n_cells > 1 else ""
        advice = remedies[self.remedy].format(name=self.name, text=self.text)
        return f"{place}: {self.text[:40]!r} {self.problem}{more}. {advice}"


class ColumnError(InputError):
    """Some columns cannot be used. `faults` has one entry for each."""

    def __init__(self, faults: list[Fault]) -> None:
        super().__init__(faults)
        self.faults = faults

    @classmethod
    def at(cls, name: str, is_bad: Mask, text: str, problem: str, remedy: str) -> "ColumnError":
        """Build the error for a column's bad rows, the first of which holds `text`."""
        return cls([Fault(name, int(is_bad.argmax()), text, problem, remedy, int(is_bad.sum()))])

    def __str__(self) -> str:
        return self.describe(lambda f: f"X at row {f.row}, column {f.name!r}", PYTHON_REMEDIES)

    def describe(self, place: Callable[[Fault], str], remedies: Mapping[str, str]) -> str:
        """List the faults, one to a line."""
        return "\n".join(fault.describe(place(fault), remedies) for fault in self.faults)
