"""Completing a docstring's list of parameters, so that each meaning and default has one home."""

import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

_Public = TypeVar("_Public")

_COMMON = """
X : array of shape (rows, columns)
    The data, with one row for each point. All values must be finite numbers.
Z : array of shape (rows, columns)
    New points, with the same columns as the training data.
y : array of shape (rows,)
    The labels. Of two classes, the one that sorts last is the positive class.
sample_weight : array of shape (rows,)
    The weight of each row. A row of weight k counts as k rows. None gives every row the weight 1.
y_true : array of shape (rows,)
    The true labels.
y_pred : array of shape (rows,)
    The predicted labels. If it is a masked array, the masked rows are the rejected ones.
confidence : array of shape (rows,)
    How sure the classifier is of each prediction, on any scale. Higher is surer.
tied : array of bool of shape (rows,)
    True for the rows on which both classes score the same. Each counts as half an error.
estimator : classifier or Solution
    A fitted classifier, which may be inside a pipeline or a search, or a solution.
matrix : array of shape (order, order)
    A symmetric matrix: S̃, or the block of it that the term depends on.
formulation : Formulation
    The training problem, with its parts and weights.
problem : Problem
    The formulation bound to data, as :meth:`Formulation.bind` returns it.
warm_start : Solution, Ellipsoid, array or None
    The point to start from, as in :meth:`Variant.fit`.
ax : Axes
    The Matplotlib axes to draw on. None makes a new figure.
n_jobs : int
    The number of processes, as in joblib. None is one, and −1 is one for each core.
scheduler : str
    The address of a Dask scheduler. If it is given, the fits run on that cluster.
cache : path
    A folder in which the result of each fit is saved. The same call then skips the saved fits.
progress : bool
    Whether to show a progress bar. None shows one only on a terminal.
random_state : int
    The seed of every random choice.
"""
_SECTION = re.compile(
    r"\n\nParameters\n-+\n(.*?)(?=\n\n\w+\n---|\Z)|(?=\n\n\w+\n---|\Z)", re.DOTALL
)
_ENTRY = re.compile(r"^(\S.*?) : (.*)((?:\n+ .*)*)", re.MULTILINE)


def documented(**meanings: str) -> Callable[[_Public], _Public]:
    """List every parameter of a function, or of a class and its methods, with its default.

    One that a docstring leaves out is taken from `meanings`, given as "type: description", from a
    base class, or from the common ones above.
    """
    given = {
        name: tuple(text.replace(": ", "\0\n    ", 1).split("\0"))
        for name, text in meanings.items()
    }
    shared = _entries(_COMMON) | given

    def complete(public: Any) -> Any:
        inherited: dict[str, Any] = {}
        for base in reversed(getattr(public, "__mro__", ())[1:]):
            inherited |= _entries(_listed(base))
        _complete(public, shared | inherited)
        hide_types(vars(public).get("__init__") if inspect.isclass(public) else public)
        for name, member in vars(public).items() if inspect.isclass(public) else ():
            # A class method, or one that scikit-learn may hide, holds its function.
            function = getattr(member, "__func__", getattr(member, "fn", member))
            if inspect.isfunction(function) and not name.startswith("_"):
                _complete(function, shared)
                hide_types(function)
        return public

    return complete


def hide_types(function: Any) -> None:
    """Make help() show a function's names and defaults alone. Its docstring has the types.

    NumPy's ArrayLike expands to 400 characters. Type checkers still see the annotations.
    """
    if inspect.isfunction(function):
        parameters = inspect.signature(function).parameters.values()
        vars(function)["__signature__"] = untyped_signature(parameters)


def untyped_signature(parameters: Iterable[inspect.Parameter]) -> inspect.Signature:
    """Return the signature that has these parameters, without their annotations."""
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def _listed(public: Any) -> str:
    section = _SECTION.search(inspect.cleandoc(public.__doc__ or ""))
    return section[1] or "" if section else ""


def _entries(text: str) -> dict[str, Any]:
    return {name: rest for names, *rest in _ENTRY.findall(text) for name in names.split(", ")}


def _complete(public: Any, known: dict[str, Any]) -> None:
    text, lines = inspect.cleandoc(public.__doc__ or ""), []
    known = known | _entries(_listed(public))
    for parameter in inspect.signature(public).parameters.values():
        name = "**" * (parameter.kind is parameter.VAR_KEYWORD) + parameter.name
        if name in ("self", "cls"):
            continue
        if name not in known:
            return
        kind, meaning = known[name]
        default = "" if parameter.default is parameter.empty else f", default {parameter.default!r}"
        lines.append(f"{name} : {re.sub(', (optional|default .*)$', '', kind)}{default}{meaning}")
    if text and lines:
        section = "\n".join(["\n\nParameters\n----------", *lines])
        public.__doc__ = _SECTION.sub(lambda _: section, text, count=1)
