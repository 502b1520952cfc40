"""The fitted stages of a classifier, to and from a model file.

Version 2 only adds keys to version 1, so one decoder reads both. It checks every shape, because
the compiled kernels do not.
"""

import math
from dataclasses import asdict

import numpy as np

from esmopt._typing import Integers
from esmopt.checks import check_choice
from esmopt.encoding import Column, Encoder
from esmopt.encoding.columns import KINDS
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.ellipsoids import Ellipsoids
from esmopt.estimators.gate import OutlierGate
from esmopt.estimators.geometry import Geometry
from esmopt.estimators.model import FittedModel
from esmopt.estimators.novelty import Neighbourhood, Novelty
from esmopt.estimators.outliers import Outliers
from esmopt.estimators.rejection import RejectionRule
from esmopt.io.archive import ArchiveReader, Document, finite_or_none
from esmopt.io.solution_codec import decode_solution, encode_solution
from esmopt.maps import ComponentMap, LearnedMap
from esmopt.maps.metric import Metric
from esmopt.maps.softening import Softening
from esmopt.rows import class_pairs


def encode_model(model: FittedModel) -> Document:
    """Return the model as JSON values and arrays. An infinite limit or threshold becomes null."""
    fitted, ellipsoids = model.geometry
    gate, novelty = model.outliers.gate, model.outliers.novelty
    return {
        "encoder": asdict(model.encoder),
        "features": asdict(fitted) if isinstance(fitted, ComponentMap) else None,
        "learned": asdict(fitted) if isinstance(fitted, LearnedMap) else None,
        "solutions": [encode_solution(solution) for solution in ellipsoids.solutions],
        "spreads": ellipsoids.spreads,
        "calibration": model.calibration and asdict(model.calibration),
        "gate": asdict(gate) | {"limits": gate.limits if np.isfinite(gate.limits).all() else None},
        "novelty": novelty and asdict(novelty) | {"limit": finite_or_none(novelty.limit)},
        "threshold": finite_or_none(model.rule.threshold),
        "on_separation": model.rule.on_separation,
    }


def decode_model(reader: ArchiveReader, n_classes: int, names: list[str]) -> FittedModel:
    """Invert :func:`encode_model`, for a model of columns with these names."""
    document = reader.document
    if document["version"] == 1:
        encoder, novelty = Encoder.of_numbers(names), None
    else:
        encoder, novelty = _decode_encoder(document["encoder"], len(names)), document["novelty"]
    n, lines = encoder.width, document["calibration"]
    gate = _decode_gate(reader, document["gate"], n)
    threshold = _or_infinity(document["threshold"])
    return FittedModel(
        encoder=encoder,
        geometry=_decode_geometry(reader, n_classes, n),
        calibration=lines and _decode_calibration(reader, lines, math.comb(n_classes, 2)),
        outliers=Outliers(gate, novelty and _decode_novelty(reader, novelty, n)),
        rule=RejectionRule(n_classes, threshold, bool(document["on_separation"])),
    )


def _decode_encoder(part: Document, n_columns: int) -> Encoder:
    columns = [Column(**column) for column in part["columns"]]
    for column in columns:
        check_choice("kind of column", column.kind, KINDS)
        is_sound = 0 <= column.n_shown <= len(column.levels) and math.isfinite(column.fill or 0)
        if not (is_sound and all(isinstance(level, str) for level in column.levels)):
            raise ValueError(f"its column {column.name} is malformed")
    if len(columns) != n_columns:
        raise ValueError("it lacks a column")
    return Encoder(columns, list(map(str, part["missing"])))


def _decode_geometry(reader: ArchiveReader, n_classes: int, n: int) -> Geometry:
    document, pairs = reader.document, class_pairs(n_classes)
    if n_classes < 2 or len(document["solutions"]) != len(pairs):
        raise ValueError("it lacks an ellipsoid")
    fitted: LearnedMap | ComponentMap | None = None
    if on_axes := bool(document.get("learned")):
        fitted, n = _decode_learned(reader, document["learned"], n_classes, n), 1
    elif document["features"]:
        fitted = _decode_components(reader, document["features"], n)
        n = len(fitted.offset)
    parts = zip(document["solutions"], pairs, strict=True)
    solutions = [decode_solution(reader, part, pair, n) for part, pair in parts]
    if on_axes and any(solution.ellipsoid.core.shape != (2, 2) for solution in solutions):
        raise ValueError("an ellipsoid has the wrong shape")
    spreads = reader.array(document["spreads"], len(pairs))
    return Geometry(fitted, Ellipsoids(solutions, spreads, on_axes))


def _decode_learned(reader: ArchiveReader, part: Document, n_classes: int, n: int) -> LearnedMap:
    array, metric = reader.array, part["metric"]
    rows, rotation = array(part["rows"], None, n), array(metric["rotation"], n, None)
    cells = [_indices(reader, cell, len(rows)) for cell in part["cells"]]
    solved = zip(part["coefficients"], cells, strict=True)
    return LearnedMap(
        softening=_decode_softening(reader, part["softening"], n),
        metric=Metric(array(metric["stretch"], n), rotation),
        shares=array(part["shares"], n_classes),
        rows=rows,
        centres=array(part["centres"], max(len(cells), 1), rotation.shape[1]),
        cells=cells,
        coefficients=[array(both, 2, len(cell), n_classes) for both, cell in solved],
        relevance=array(part["relevance"], n),
    )


def _decode_components(reader: ArchiveReader, part: Document, n_features: int) -> ComponentMap:
    check_choice("kernel", part["kernel"], ("linear", "poly", "rbf"))
    landmarks = reader.array(part["landmarks"], None, n_features)
    height = n_features if part["kernel"] == "linear" else len(landmarks)
    projection = reader.array(part["projection"], height, None)
    return ComponentMap(
        kernel=part["kernel"],
        gamma=float(part["gamma"]),
        degree=int(part["degree"]),
        clip=float(part["clip"]),
        origin=reader.array(part["origin"], n_features),
        scale=reader.array(part["scale"], n_features),
        landmarks=landmarks,
        projection=projection,
        offset=reader.array(part["offset"], projection.shape[1]),
    )


def _decode_calibration(reader: ArchiveReader, part: Document, n_pairs: int) -> Calibration:
    return Calibration(*(reader.array(part[key], n_pairs) for key in ("slopes", "offsets")))


def _decode_gate(reader: ArchiveReader, part: Document, n: int) -> OutlierGate:
    limits = np.full(2, np.inf) if part["limits"] is None else reader.array(part["limits"], 2)
    return OutlierGate(reader.array(part["origin"], n), reader.array(part["scales"], 2, n), limits)


def _decode_novelty(reader: ArchiveReader, part: Document, n: int) -> Novelty:
    near = part["neighbourhood"]
    numeric = _indices(reader, near["numeric"], n)
    references, spacings = reader.array(near["references"], None, n), near.get("spacings")
    neighbourhood = Neighbourhood(
        softening=_decode_softening(reader, near["softening"], n),
        numeric=numeric,
        whitening=near["whitening"] and reader.array(near["whitening"], len(numeric), len(numeric)),
        flip=float(near["flip"]),
        references=references,
        spacings=reader.array(spacings, len(references)) if spacings else np.ones(len(references)),
    )
    return Novelty(neighbourhood, float(part["unit"]), _or_infinity(part["limit"]))


def _decode_softening(reader: ArchiveReader, part: Document, n: int) -> Softening:
    return Softening(reader.array(part["origin"], n), reader.array(part["scale"], n))


def _indices(reader: ArchiveReader, reference: dict[str, str], length: int) -> Integers:
    values = reader.array(reference, None)
    if np.any((values < 0) | (values >= length)):
        raise ValueError(f"{reference['array']} has an index out of range")
    return values.astype(np.int64)


def _or_infinity(value: float | None) -> float:
    return math.inf if value is None else float(value)
