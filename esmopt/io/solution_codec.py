"""One ellipsoid's solution, to and from a file."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from esmopt._typing import Labels
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.separation import References, SeparationRule
from esmopt.io.archive import ArchiveReader, Document, finite_or_none, number, record
from esmopt.io.frame_codec import decode_frame, encode_frame
from esmopt.io.parameters import decode, encode
from esmopt.solution import Iteration, Relaxation, Solution, Status, Weights
from esmopt.solution.records import Tangency

_TANGENCY = ("is_squared", "width", "matrices", "sag")
"""The keys of a :class:`Tangency`'s fields."""


def encode_solution(solution: Solution) -> Document:
    """Return a solution as JSON values and arrays."""
    return {
        **encode_frame(solution.ellipsoid.frame),
        "core": solution.ellipsoid.core,
        "beyond": solution.ellipsoid.beyond,
        "typical": solution.ellipsoid.typical,
        "references": list(map(_encode_references, solution.rule.references)),
        "objective": solution.objective,
        "standard_error": solution.standard_error,
        "sampled": solution.sampled,
        "status": solution.status.value,
        "stop": solution.stop.value,
        "history": [
            {k: finite_or_none(v) for k, v in asdict(step).items()} for step in solution.history
        ],
        "lower_bound": finite_or_none(solution.lower_bound),
        "variant": solution.variant,
        "margin": solution.margin,
        "fixed_alpha": solution.fixed_alpha,
        "seconds": solution.seconds,
        "weights": solution.weights._asdict(),
        "relaxation": solution.relaxation and asdict(solution.relaxation),
    }


def _encode_references(side: References) -> Document:
    return asdict(side) | {"copy_weight": finite_or_none(side.copy_weight)}


def decode_solution(reader: ArchiveReader, part: Document, classes: Any, width: int) -> Solution:
    """Invert :func:`encode_solution`, for an ellipsoid in `width` dimensions."""
    array, relaxed, bound = reader.array, part["relaxation"], part.get("lower_bound")
    frame, n_coordinates = decode_frame(reader, part, width)
    order = 1 + n_coordinates
    ellipsoid = Ellipsoid.in_frame(
        frame,
        array(part["core"], order, order),
        number(part["beyond"], 0, np.inf),
        number(part["typical"], 0, np.inf),
    )

    def references(side: Document) -> References:
        points = array(side["points"], None, order)
        one = np.inf if side.get("copy_weight") is None else number(side["copy_weight"], 0, np.inf)
        return References(points, array(side["weights"], len(points)), bool(side["sampled"]), one)

    def relaxation(both: Document) -> Relaxation:
        matrix, inverse = (array(both[key], order, order) for key in ("matrix", "inverse"))
        return Relaxation(matrix, inverse, both["gap"])

    sides = part["references"] if "references" in part else (part["positives"], part["negatives"])
    if len(sides) != len(classes) or len(classes) < 2:
        raise ValueError("an ellipsoid does not have rows of each class")
    return Solution(
        rule=SeparationRule(ellipsoid, tuple(map(references, sides))),
        classes=np.array(classes),
        objective=float(part["objective"]),
        standard_error=float(part["standard_error"]),
        sampled=bool(part["sampled"]),
        status=Status(part["status"]),
        stop=Status(part["stop"]),
        history=tuple(Iteration(**step) for step in part["history"]),
        seconds=float(part["seconds"]),
        weights=record(Weights, part["weights"]),
        lower_bound=None if bound is None else number(bound, -np.inf, np.inf),
        relaxation=relaxed and relaxation(relaxed),
        variant=str(part.get("variant", "")),
        margin=number(part.get("margin", 0.0), 0, 1),
        fixed_alpha=part.get("fixed_alpha") and number(part["fixed_alpha"], 0, 1),
    )


def encode_whole(solution: Solution) -> Document:
    """Return a solution that stands alone: also its rows' numbers, multipliers and infinities."""
    history = [{k: encode(v) for k, v in asdict(step).items()} for step in solution.history]
    return encode_solution(solution) | {
        "n_features": solution.ellipsoid.frame.n_features,
        "history": history,
        "lower_bound": encode(solution.lower_bound),
        "rows": solution.rows,
        "multipliers": solution.multipliers,
        "tangency": solution._tangency and dict(zip(_TANGENCY, solution._tangency, strict=True)),
        "feature_names": solution.ellipsoid.frame.names,
    }


def decode_whole(reader: ArchiveReader, part: Document, classes: Labels) -> Solution:
    """Invert :func:`encode_whole`."""
    history = [{k: decode(v) for k, v in step.items()} for step in part["history"]]
    part |= {"history": history, "lower_bound": decode(part["lower_bound"])}
    solution = decode_solution(reader, part, classes, int(part["n_features"]))
    pairs, rows, multipliers = solution.rule.pairs, part["rows"], part["multipliers"]
    n_rows = len(pairs.points)
    order = len(solution.ellipsoid.core)
    return replace(
        solution,
        _tangency=part.get("tangency") and _decode_tangency(reader, part["tangency"], order),
        rows=rows and reader.array(rows, n_rows).astype(np.int64),
        multipliers=multipliers and reader.array(multipliers, pairs.n_across + n_rows),
    )


def _decode_tangency(reader: ArchiveReader, part: Document, order: int) -> Tangency:
    matrices = None
    if part["matrices"] is not None:
        inner, outer = (reader.array(matrix, order, order) for matrix in part["matrices"])
        matrices = inner, outer
    width, alpha_smoothing = number(part["width"], 0, np.inf), number(part.get("sag", 0), 0, np.inf)
    return Tangency(bool(part["is_squared"]), width, matrices, alpha_smoothing)
