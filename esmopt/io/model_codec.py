"""The fitted part of a classifier, to and from format version 1.

Decoding checks every shape, because the compiled kernel does not.
"""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from esmopt.checks import check_choice
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.features import KERNELS, FeatureMap
from esmopt.estimators.machine import Machine, class_pairs
from esmopt.estimators.model import Judge, Model
from esmopt.estimators.outliers import OutlierGate
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.frame import Frame
from esmopt.geometry.separation import References, SeparationRule
from esmopt.io.archive import ArchiveReader
from esmopt.solution import Iteration, Relaxation, Solution, Status, Weights

Document = dict[str, Any]


def encode_model(model: Model) -> Document:
    """Return the model as JSON values and arrays. An infinite limit or threshold becomes null."""
    machine, gate, judge = model.machine, model.gate, model.judge
    return {
        "features": machine.features and asdict(machine.features),
        "solutions": [_encode_solution(solution) for solution in machine.solutions],
        "spreads": machine.spreads,
        "gate": asdict(gate) | {"limits": gate.limits if np.isfinite(gate.limits).all() else None},
        "calibration": judge.calibration and asdict(judge.calibration),
        "threshold": judge.threshold if math.isfinite(judge.threshold) else None,
        "on_separation": judge.on_separation,
    }


def decode_model(reader: ArchiveReader, n_classes: int, n_features: int) -> Model:
    """Invert :func:`encode_model`."""
    document, array, n_pairs = reader.document, reader.array, math.comb(n_classes, 2)
    features = document["features"] and _decode_features(reader, document["features"], n_features)
    width = len(features.offset) if features else n_features
    if n_classes < 2 or len(document["solutions"]) != n_pairs:
        raise ValueError("it lacks an ellipsoid")
    pairs = zip(document["solutions"], class_pairs(n_classes), strict=True)
    solutions = [_decode_solution(reader, part, pair, width) for part, pair in pairs]
    gate, lines, threshold = document["gate"], document["calibration"], document["threshold"]
    limits = np.full(2, np.inf) if gate["limits"] is None else array(gate["limits"], 2)
    return Model(
        Machine(features, solutions, array(document["spreads"], n_pairs)),
        OutlierGate(
            array(gate["origin"], n_features), array(gate["scales"], 2, n_features), limits
        ),
        Judge(
            n_classes,
            lines
            and Calibration(array(lines["slopes"], n_pairs), array(lines["offsets"], n_pairs)),
            math.inf if threshold is None else float(threshold),
            bool(document["on_separation"]),
        ),
    )


def _decode_features(reader: ArchiveReader, part: Document, n_features: int) -> FeatureMap:
    check_choice("kernel", part["kernel"], KERNELS)
    landmarks = reader.array(part["landmarks"], None, n_features)
    height = n_features if part["kernel"] == "linear" else len(landmarks)
    projection = reader.array(part["projection"], height, None)
    return FeatureMap(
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


def _encode_solution(solution: Solution) -> Document:
    return {
        **asdict(solution.ellipsoid.frame),
        "core": solution.ellipsoid.core,
        "beyond": solution.ellipsoid.beyond,
        "typical": solution.ellipsoid.typical,
        "positives": asdict(solution.rule.positives),
        "negatives": asdict(solution.rule.negatives),
        "objective": solution.objective,
        "standard_error": solution.standard_error,
        "sampled": solution.sampled,
        "status": solution.status.value,
        "stop": solution.stop.value,
        "history": [asdict(record) for record in solution.history],
        "lower_bound": solution.lower_bound,
        "seconds": solution.seconds,
        "weights": solution.weights._asdict(),
        "relaxation": solution.relaxation and asdict(solution.relaxation),
    }


def _decode_solution(
    reader: ArchiveReader, part: Document, pair: tuple[int, int], width: int
) -> Solution:
    array, relaxed = reader.array, part["relaxation"]
    basis = None if part["basis"] is None else array(part["basis"], width, None)
    order = 1 + (width if basis is None else basis.shape[1])
    frame = Frame(array(part["origin"], width), array(part["scale"], width), basis)
    ellipsoid = Ellipsoid.in_frame(
        frame, array(part["core"], order, order), float(part["beyond"]), float(part["typical"])
    )

    def references(side: Document) -> References:
        points = array(side["points"], None, order)
        return References(points, array(side["weights"], len(points)), bool(side["sampled"]))

    return Solution(
        rule=SeparationRule(
            ellipsoid, references(part["positives"]), references(part["negatives"])
        ),
        classes=np.array(pair),
        objective=float(part["objective"]),
        standard_error=float(part["standard_error"]),
        sampled=bool(part["sampled"]),
        status=Status(part["status"]),
        stop=Status(part["stop"]),
        history=tuple(Iteration(**record) for record in part["history"]),
        seconds=float(part["seconds"]),
        weights=Weights(**part["weights"]),
        lower_bound=part.get("lower_bound"),
        relaxation=relaxed
        and Relaxation(
            array(relaxed["matrix"], order, order),
            array(relaxed["inverse"], order, order),
            relaxed["gap"],
        ),
    )
