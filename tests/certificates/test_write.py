"""Every covered problem gets a certificate that holds, and every other a refusal."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from instances import mixed
from reference import SIZES, clouds

from esmopt import (
    Auto,
    BoxSize,
    CenteredFormulation,
    ConvexFormulation,
    Formulation,
    GlobalSolver,
    Hinge,
    MidpointFormulation,
    SmoothSolver,
    SquaredHinge,
    checker,
    write_certificate,
)
from esmopt.cli import main
from esmopt.errors import ESMError, InaccurateWarning, TooLargeError, held_warnings
from esmopt.solvers import Solver

LOSSES = Hinge(margin=0.3), SquaredHinge(margin=0.5)
CASES = {
    "midpoint": (MidpointFormulation(), "smooth", 3),
    "midpoint, direct": (MidpointFormulation(), "direct", 2),
    "nuclear": (MidpointFormulation(norm="nuclear"), "smooth", 3),
    "convex": (ConvexFormulation(), "smooth", 2),
    "convex, direct": (ConvexFormulation(), "direct", 2),
    "cones": (Formulation(cohesion=Auto()), GlobalSolver(max_iter=40), 2),
    "curvature": (Formulation(cohesion=Auto()), GlobalSolver(max_iter=160), 4),
}


def certify(path, formulation, solver, X, y, **options):
    """Write and check one. Its objective must be the solver's, and its gap at most twice that."""
    with held_warnings():
        solution = write_certificate(path, formulation, solver, X, y, **options)
    checker.check_file(path)
    found, size = json.loads(path.read_text()), abs(solution.objective)
    allowed = 1e-3 if solution.gap is None else max(2 * solution.gap, 2e-9)
    assert found["objective"] == pytest.approx(solution.objective, rel=1e-5)
    assert 0 <= found["objective"] - found["lower_bound"] <= allowed * size
    return solution, found


@pytest.mark.parametrize("loss", LOSSES, ids=["hinge", "squared"])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep
def test_each_part_is_covered(case, size, loss, tmp_path):
    formulation, solver, n_columns = CASES[case]
    (X, y), weights = clouds(10, n_columns, distance=2), np.arange(10) % 3 + 0.5
    chosen = formulation.replace(size=size, loss=loss)
    found = certify(tmp_path / "p", chosen, solver, 5 + 3 * X, y, sample_weight=weights)[1]
    assert found["proof"]["kind"] == case.split(",")[0].replace("nuclear", "midpoint")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_mixed_scales_and_extreme_weights(seed, tmp_path):
    drawn, X, y, weights = mixed(seed)
    fields = {name: getattr(drawn, name) for name in ("size", "c1", "c2", "c3", "standardize")}
    for formulation, solver in (
        (
            Formulation(cohesion=drawn.cohesion, loss=drawn.loss, **fields),
            GlobalSolver(max_iter=100),
        ),
        (MidpointFormulation(**fields), SmoothSolver(max_iter=200)),
        (ConvexFormulation(loss=drawn.loss, **fields), SmoothSolver(max_iter=200)),
    ):
        certify(tmp_path / "p", formulation, solver, X, y, sample_weight=weights)


@pytest.mark.parametrize(
    ("formulation", "solver"),
    [(Formulation("box"), "global"), (MidpointFormulation("logdet"), "smooth")],
)
def test_wide_data_with_ties_and_unused_rows(formulation, solver, tmp_path):
    (X, y), weights = clouds(7, 9), np.array([1, 2, 0, 1, 1, 3, 1.0])
    X[1], X[:, 2] = X[0], 3.0
    frame, labels = pd.DataFrame(X).add_prefix("c"), np.array(["no", "yes"])[y]
    weighted = formulation.replace(class_weight={"yes": 2})
    solution, found = certify(
        tmp_path / "p", weighted, solver, frame, labels, sample_weight=weights
    )
    plain = weighted.solve(solver, frame, labels, sample_weight=weights)
    assert solution.objective == pytest.approx(plain.objective, rel=2e-3)
    assert list(solution.feature_names_in_) == list(frame)
    stated = [found["problem"][key] for key in ("X", "y", "sample_weight")]
    assert stated == [X.tolist(), y.tolist(), (weights * (1 + y)).tolist()]


@pytest.mark.parametrize("case", ["midpoint", "convex", "cones", "curvature"])
def test_a_search_that_is_cut_short_proves_what_it_has(case, tmp_path):
    formulation, solver, n_columns = CASES[case]
    short = Solver.resolve(solver).replace(time_limit=1e-9)
    certify(tmp_path / "p", formulation.replace(size="box"), short, *clouds(10, n_columns))


def test_a_claim_that_rounding_weakens_gets_a_warning(tmp_path):
    X, y = clouds(10)
    formulation = MidpointFormulation("logdet", c1=1, c2=1, c3=1e-9, standardize=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = write_certificate(tmp_path / "p", formulation, "smooth", X + 1e7, y)
    found = json.loads((tmp_path / "p").read_text())
    is_weak = found["objective"] - found["lower_bound"] > 2 * solution.gap * abs(solution.objective)
    told = [
        w for w in caught if w.category is InaccurateWarning and "certificate" in str(w.message)
    ]
    assert is_weak == bool(told)
    checker.check_file(tmp_path / "p")


class Doubled(BoxSize):
    def value(self, f):
        return 2 * super().value(f)

    def gradient(self, f):
        return 2 * super().gradient(f)


@pytest.mark.parametrize(
    ("formulation", "solver", "shape", "named"),
    [
        (MidpointFormulation(kernel="rbf"), SmoothSolver, (10, 2), "RBFKernel"),
        (MidpointFormulation(shape="ball"), SmoothSolver, (10, 2), "Ball"),
        (MidpointFormulation(Doubled()), SmoothSolver, (10, 2), "Doubled"),
        (MidpointFormulation(norm="spectral"), SmoothSolver, (10, 2), "SpectralNorm"),
        (CenteredFormulation(), SmoothSolver, (10, 2), "CenteredFormulation"),
        (Formulation(norm="nuclear"), SmoothSolver, (10, 2), "NuclearNorm"),
        (Formulation(), SmoothSolver, (10, 2), "SmoothSolver.*GlobalSolver"),
        (Formulation(), GlobalSolver, (30, 17), "16 columns"),
        (MidpointFormulation(), SmoothSolver, (1501, 2), "1,500 rows"),
    ],
)
def test_what_is_not_covered_is_refused_before_the_solve(
    formulation, solver, shape, named, tmp_path
):
    with pytest.raises(ESMError, match=named):
        write_certificate(
            tmp_path / "p", formulation, solver(callback=pytest.fail), *clouds(*shape)
        )
    assert not list(tmp_path.iterdir())


def test_a_proof_that_the_checker_would_not_read_leaves_the_old_file(tmp_path, monkeypatch):
    monkeypatch.setattr(checker, "MAX_BYTES", 1000)
    (path := tmp_path / "p").write_text("old")
    with pytest.raises(TooLargeError, match="Raise the solver's gap"):
        write_certificate(path, MidpointFormulation(), "smooth", *clouds())
    assert path.read_text() == "old"


def test_the_command_line_writes_and_checks_one(tmp_path, capsys):
    (X, y), table, proof = clouds(12), str(tmp_path / "a.csv"), str(tmp_path / "p.json")
    pd.DataFrame(X, columns=["a", "b"]).assign(label=y).to_csv(table, index=False)
    assert main(["validate", table, "--size", "box", "--steps", "1", "--certificate", proof]) == 0
    capsys.readouterr()
    assert main(["check", proof, "--json"]) == 0
    assert "compact formulation, box size" in json.loads(capsys.readouterr().out)["model"]
    assert (main(["check", table]), "REFUSED" in capsys.readouterr().err) == (1, True)
    assert main(["validate", table, "--certificate", table]) == 1
