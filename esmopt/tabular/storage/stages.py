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
from esmopt.data.frame import Frame
from esmopt.io.archive import ArchiveReader, Document, finite_or_none, number, or_infinity, record
from esmopt.io.frame_codec import (
    decode_features,
    decode_kernel,
    decode_rows,
    encode_kernel,
    encode_rows,
)
from esmopt.io.solution_codec import decode_solution, encode_solution
from esmopt.parts.learned.class_scores import LearnedMap
from esmopt.parts.learned.levels import Levels
from esmopt.parts.learned.metric import Metric
from esmopt.parts.learned.ranks import Ranks
from esmopt.parts.learned.softening import FLIP, Softening
from esmopt.selection.calibration import Calibration
from esmopt.tabular.components import ComponentMap
from esmopt.tabular.ellipsoids import Ellipsoids
from esmopt.tabular.encoding import Column, Encoder
from esmopt.tabular.encoding.columns import KINDS
from esmopt.tabular.encoding.dates import CYCLES
from esmopt.tabular.encoding.roles import STAND_INS
from esmopt.tabular.geometry import Geometry
from esmopt.tabular.model import FittedModel, OutlierTest
from esmopt.tabular.novelty import Novelty, Space
from esmopt.tabular.rejection import Policy
from esmopt.tabular.storage.old_outliers import OldOutliers
from esmopt.tabular.wide import WideEncoder, WideModel, WideNovelty


def encode_model(model: FittedModel) -> Document:
    """Return the model as JSON values and arrays. An infinite limit or threshold becomes null."""
    fitted, ellipsoids = model.geometry
    return {
        "encoder": asdict(model.encoder),
        "features": _encode_components(fitted) if isinstance(fitted, ComponentMap) else None,
        "learned": _encode_learned(fitted) if isinstance(fitted, LearnedMap) else None,
        "solutions": [encode_solution(solution) for solution in ellipsoids.solutions],
        "spreads": ellipsoids.spreads,
        "on_axes": ellipsoids.on_axes,
        "calibration": model.calibration and asdict(model.calibration),
        **_encode_outliers(model.outliers),
        "threshold": finite_or_none(model.policy.threshold),
        "on_separation": model.policy.on_separation,
        "cuts": model.policy.cuts,
        "class_factors": model.policy.class_factors,
    }


def _encode_learned(fitted: LearnedMap) -> Document:
    return {"cells" if key == "patches" else key: value for key, value in asdict(fitted).items()}


def _encode_outliers(outliers: Any) -> Document:
    if isinstance(outliers, OldOutliers):
        return outliers.encode()
    if isinstance(outliers, WideNovelty):
        rows, limit = encode_rows(outliers.references), finite_or_none(outliers.limit)
        return {"nearest": vars(outliers) | {"references": rows, "limit": limit}}
    plain = {
        "limit": finite_or_none(outliers.limit),
        "is_whitened": outliers.space.scaling.ndim == 2,
    }
    return {"outliers": asdict(outliers) | plain}


def decode_model(reader: ArchiveReader, n_classes: int, names: list[str]) -> FittedModel:
    """Invert :func:`encode_model`, for a model of columns with these names."""
    document = reader.document
    encoder: Any
    if is_wide := "nearest" in document:
        encoder, row = WideEncoder(len(names)), np.zeros((1, len(names)))
    else:
        is_first = document["version"] == 1
        encoder = (
            Encoder.of_numbers(names)
            if is_first
            else _decode_encoder(document["encoder"], len(names))
        )
        row = np.array([[column.fill or 0.0 for column in encoder.columns]])
    lines = document["calibration"]
    cuts, factors = document.get("cuts"), document.get("class_factors")
    policy = Policy(
        n_classes,
        bool(document["on_separation"]),
        threshold=or_infinity(document["threshold"]),
        cuts=cuts and reader.array(cuts, n_classes),
        class_factors=factors and reader.positive(factors, n_classes),
    )
    model = (WideModel if is_wide else FittedModel)(
        encoder=encoder,
        geometry=_decode_geometry(reader, n_classes, encoder),
        calibration=lines and _decode_calibration(reader, lines, math.comb(n_classes, 2)),
        outliers=_decode_outliers(reader, n_classes, encoder.width),
        policy=policy,
    )
    # Stages that are each sound may still not fit together. One row through all of them shows it.
    row = encoder.read(row) if is_wide else row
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
    document, n = reader.document, encoder.width
    on_axes = bool(document.get("on_axes", document.get("learned")))
    is_single = len(document["solutions"]) == 1 and not on_axes
    groups = [tuple(range(n_classes))] if is_single else class_pairs(n_classes)
    if (
        n_classes < 2
        or len(document["solutions"]) != len(groups)
        or on_axes > bool(document.get("learned"))
    ):
        raise ValueError("it lacks an ellipsoid")
    fitted: LearnedMap | ComponentMap | None = None
    if document.get("learned"):
        fitted = _decode_learned(reader, document["learned"], n_classes, encoder)
        n = 1 if on_axes else n_classes
    elif document["features"]:
        fitted = _decode_components(reader, document["features"], n)
        n = len(fitted.frame.offset)
    parts = zip(document["solutions"], groups, strict=True)
    solutions = [decode_solution(reader, part, group, n) for part, group in parts]
    if on_axes and any(solution.ellipsoid.core.shape != (2, 2) for solution in solutions):
        raise ValueError("an ellipsoid has the wrong shape")
    spreads = reader.positive(document["spreads"], len(groups))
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


def _decode_outliers(reader: ArchiveReader, n_classes: int, n: int) -> OutlierTest:
    if part := reader.document.get("nearest"):
        rows, usual = decode_rows(reader, part["references"], n), number(part["usual"], 1e-300)
        return WideNovelty(rows, usual, or_infinity(part["limit"]), number(part["rate"], 0, 1))
    if part := reader.document.get("outliers"):
        return _decode_novelty(reader, part, n_classes, n)
    return OldOutliers.decode(reader, n)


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


def _encode_components(fitted: ComponentMap) -> Document:
    """Return the classifier's map to kernel components."""
    frame, kernel = fitted.frame, encode_kernel(fitted.frame.kernel)
    stored = {"kernel": kernel["name"], "gamma": 1.0, "degree": 1} | kernel["fields"]
    stored |= {"clip": fitted.clip, "origin": frame.columns.origin, "scale": frame.columns.scale}
    landmarks, projection = frame.references, frame.projection
    if fitted.is_linear:
        landmarks, projection = landmarks[:0], landmarks.T
    return stored | {"landmarks": landmarks, "projection": projection, "offset": frame.offset}


def _decode_components(reader: ArchiveReader, part: Document, width: int) -> ComponentMap:
    """Invert :func:`_encode_components`."""
    columns, clip = Frame(*reader.scaling(part, width)), number(part["clip"], 0)
    if part["kernel"] == "linear":
        axes = reader.array(part["projection"], width, None)
        return ComponentMap.along(columns, axes, reader.array(part["offset"], axes.shape[1]), clip)
    keys = ("gamma",) if part["kernel"] == "rbf" else ("gamma", "degree", "coef0")
    kernel = decode_kernel(reader, part["kernel"], {k: part[k] for k in keys if k in part})
    return ComponentMap(decode_features(reader, part, "landmarks", columns, kernel), clip)
