"""The fitted stages of a classifier, to and from a model file.

Each version adds keys to the last, so one decoder reads all. It checks every shape, because
the compiled kernels do not.
"""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from esmopt._support.checks import check_choice
from esmopt._support.rows import class_pairs
from esmopt.encoding import Column, Encoder
from esmopt.encoding.columns import KINDS
from esmopt.encoding.dates import CYCLES
from esmopt.encoding.roles import STAND_INS
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.ellipsoids import Ellipsoids
from esmopt.estimators.geometry import Geometry
from esmopt.estimators.model import FittedModel
from esmopt.estimators.novelty import Novelty, Space
from esmopt.estimators.rejection import Policy
from esmopt.io.archive import ArchiveReader, Document, finite_or_none, number, or_infinity, record
from esmopt.io.frame_codec import decode_components, encode_components
from esmopt.io.old_outliers import OldOutliers
from esmopt.io.solution_codec import decode_solution, encode_solution
from esmopt.maps import ComponentMap, LearnedMap
from esmopt.maps.levels import Levels
from esmopt.maps.metric import Metric
from esmopt.maps.ranks import Ranks
from esmopt.maps.softening import FLIP, Softening


def encode_model(model: FittedModel) -> Document:
    """Return the model as JSON values and arrays. An infinite limit or threshold becomes null."""
    fitted, ellipsoids = model.geometry
    return {
        "encoder": asdict(model.encoder),
        "features": encode_components(fitted) if isinstance(fitted, ComponentMap) else None,
        "learned": _encode_learned(fitted) if isinstance(fitted, LearnedMap) else None,
        "solutions": [encode_solution(solution) for solution in ellipsoids.solutions],
        "spreads": ellipsoids.spreads,
        "calibration": model.calibration and asdict(model.calibration),
        **_encode_outliers(model.outliers),
        "threshold": finite_or_none(model.policy.threshold),
        "on_separation": model.policy.on_separation,
    }


def _encode_learned(fitted: LearnedMap) -> Document:
    return {"cells" if key == "patches" else key: value for key, value in asdict(fitted).items()}


def _encode_outliers(outliers: Any) -> Document:
    if isinstance(outliers, OldOutliers):
        return outliers.encode()
    plain = {
        "limit": finite_or_none(outliers.limit),
        "is_whitened": outliers.space.scaling.ndim == 2,
    }
    return {"outliers": asdict(outliers) | plain}


def decode_model(reader: ArchiveReader, n_classes: int, names: list[str]) -> FittedModel:
    """Invert :func:`encode_model`, for a model of columns with these names."""
    document = reader.document
    is_first = document["version"] == 1
    encoder = (
        Encoder.of_numbers(names) if is_first else _decode_encoder(document["encoder"], len(names))
    )
    n, lines, part = encoder.width, document["calibration"], document.get("outliers")
    threshold = or_infinity(document["threshold"])
    model = FittedModel(
        encoder=encoder,
        geometry=_decode_geometry(reader, n_classes, encoder),
        calibration=lines and _decode_calibration(reader, lines, math.comb(n_classes, 2)),
        outliers=_decode_novelty(reader, part, n_classes, n)
        if part
        else OldOutliers.decode(reader, n),
        policy=Policy(n_classes, threshold, bool(document["on_separation"])),
    )
    # Stages that are each sound may still not fit together. One row through all of them shows it.
    row = np.array([[column.fill or 0.0 for column in encoder.columns]])
    with np.errstate(all="ignore"):
        answers = [*model.answer(row), model.novelty(row), model.separation(row)]
    if not all(np.isfinite(part).all() for part in answers):
        raise ValueError("its answers are not finite")
    return model


def _decode_encoder(part: Document, n_columns: int) -> Encoder:
    columns = [record(Column, column) for column in part["columns"]]
    for column in columns:
        check_choice("kind of column", column.kind, KINDS)
        is_category, cells = column.kind == "category", [column.fill or 0, *column.stand_ins]
        for cell in cells + column.span:
            number(cell, *((0, len(column.levels) - 1) if is_category else ()))
        is_sound = 0 <= column.n_shown <= len(column.levels) and set(column.cycles) <= set(CYCLES)
        is_sound &= len(column.span) in (0, 2) and len(column.stand_ins) in (0, STAND_INS)
        if not is_sound or (column.is_scored and not is_category):
            raise ValueError(f"its column {column.name} is malformed")
    if len(columns) != n_columns:
        raise ValueError("it lacks a column")
    encoder = record(Encoder, part | {"columns": []})
    check_choice("decimal mark", encoder.decimal or ".", (".", ","))
    return replace(encoder, columns=columns)


def _decode_geometry(reader: ArchiveReader, n_classes: int, encoder: Encoder) -> Geometry:
    document, pairs, n = reader.document, class_pairs(n_classes), encoder.width
    if n_classes < 2 or len(document["solutions"]) != len(pairs):
        raise ValueError("it lacks an ellipsoid")
    fitted: LearnedMap | ComponentMap | None = None
    if on_axes := bool(document.get("learned")):
        fitted, n = _decode_learned(reader, document["learned"], n_classes, encoder), 1
    elif document["features"]:
        fitted = decode_components(reader, document["features"], n)
        n = len(fitted.frame.offset)
    parts = zip(document["solutions"], pairs, strict=True)
    solutions = [decode_solution(reader, part, pair, n) for part, pair in parts]
    if on_axes and any(solution.ellipsoid.core.shape != (2, 2) for solution in solutions):
        raise ValueError("an ellipsoid has the wrong shape")
    spreads = reader.positive(document["spreads"], len(pairs))
    return Geometry(fitted, Ellipsoids(solutions, spreads, on_axes))


def _decode_learned(
    reader: ArchiveReader, part: Document, n_classes: int, encoder: Encoder
) -> LearnedMap:
    array, metric, sizes = reader.array, part["metric"], encoder.scored
    n, levels, ranks = encoder.width, None, None
    if sizes or part.get("levels"):
        tables = [
            array(table, size, None)
            for table, size in zip(part["levels"]["tables"], sizes.values(), strict=True)
        ]
        levels = Levels(np.array(list(sizes), dtype=np.int64), tables)
        n += sum(table.shape[1] - 1 for table in tables)
    if part.get("ranks"):
        knots = array(part["ranks"]["knots"], n, None)
        ranks = Ranks(
            knots, array(part["ranks"]["ranks"], *knots.shape), array(part["ranks"]["shares"], n)
        )
    rows, rotation = array(part["rows"], None, n), array(metric["rotation"], n, None)
    patches = [reader.indices(patch, len(rows)) for patch in part["cells"]]
    solved = zip(part["coefficients"], patches, strict=True)
    return LearnedMap(
        softening=Softening(*reader.scaling(part["softening"], n)),
        metric=Metric(array(metric["stretch"], n), rotation),
        shares=array(part["shares"], n_classes),
        rows=rows,
        centres=array(part["centres"], max(len(patches), 1), rotation.shape[1]),
        patches=patches,
        coefficients=[array(both, 2, len(patch), n_classes) for both, patch in solved],
        relevance=array(part["relevance"], encoder.width),
        levels=levels,
        ranks=ranks,
        blend=int(number(part.get("blend", 1), 1)),
    )


def _decode_calibration(reader: ArchiveReader, part: Document, n_pairs: int) -> Calibration:
    return Calibration(*(reader.array(part[key], n_pairs) for key in ("slopes", "offsets")))


def _decode_novelty(reader: ArchiveReader, part: Document, n_classes: int, n: int) -> Novelty:
    space = part["space"]
    n = len(watched := reader.indices(space["watched"], n))
    scaling = reader.array(space["scaling"], *(n,) * (2 if part["is_whitened"] else 1))
    references = reader.array(part["references"], None, n)
    return Novelty(
        space=Space(
            watched,
            Softening(*reader.scaling(space["softening"], n)),
            scaling,
            number(space["flip"], 0, FLIP),
        ),
        references=references,
        starts=reader.indices(part["starts"], len(references), n_classes),
        spacings=reader.positive(part["spacings"], len(references)),
        reach=reader.array(part["reach"], n_classes),
        limit=or_infinity(part["limit"]),
        rate=number(part["rate"], 0, 1),
    )
