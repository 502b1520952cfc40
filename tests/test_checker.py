"""The checker stands alone, and no forgery gets a false claim past it."""

import ast
import decimal
import hashlib
import json
import shutil
import subprocess
import sys
from collections import defaultdict
from decimal import Decimal
from fractions import Fraction
from functools import cache, reduce
from operator import getitem
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from reference import clouds, random_matrix

from esmopt import (
    Auto,
    ConvexFormulation,
    Formulation,
    GlobalSolver,
    MidpointFormulation,
    SmoothSolver,
    checker,
    write_certificate,
)
from esmopt.certificates.numbers import exact
from esmopt.cli import main
from esmopt.errors import held_warnings

CASES = {
    "midpoint": (MidpointFormulation("logdet"), "smooth", 2),
    "nuclear": (MidpointFormulation(norm="nuclear"), "smooth", 2),
    "convex": (ConvexFormulation("box"), "smooth", 2),
    "cones": (Formulation("box", c1=Auto(10), cohesion=Auto()), GlobalSolver(max_iter=12), 2),
    "curvature": (Formulation("box"), GlobalSolver(max_iter=800, gap=1e-5), 4),
}
STORED = sorted(Path(__file__).parent.glob("data/certificate1-*.json"))


@cache
def text_of(case):
    formulation, solver, n_columns = CASES[case]
    with TemporaryDirectory() as folder, held_warnings():
        write_certificate(
            path := Path(folder, "p"), formulation, solver, *clouds(8, n_columns, 1, 2)
        )
        return path.read_text()


def holds(document):
    try:
        checker.check(checker.parse(json.dumps(document)))
    except checker.CertificateError:
        return False
    return True


def most_proven(document):
    """The highest claim that its proof supports, even if that is above its own matrix."""
    parsed = checker.parse(json.dumps(document))
    with decimal.localcontext(checker.EXACT):
        try:
            problem = checker.Problem(parsed["problem"])
            return float(checker.proven_bound(problem, parsed["proof"], parsed["objective"]))
        except checker.CertificateError:
            return -np.inf


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def pick(document, rng, is_wanted=lambda value: True):
    """Return the holder and the key of some value. Each name is as likely as any other."""
    by_name = defaultdict(list)
    for path in places(document):
        if path and is_wanted(reduce(getitem, path, document)):
            by_name[tuple(key for key in path if isinstance(key, str))].append(path)
    paths = list(by_name.values())[rng.integers(len(by_name))]
    *above, key = paths[rng.integers(len(paths))]
    return reduce(getitem, above, document), key


def change_a_number(document, rng):
    holder, key = pick(document, rng, lambda value: isinstance(value, float))
    holder[key] *= rng.choice([-1, 0, 0.5, 0.999, 1.001, 2, 1e6])


def change_the_form(document, rng):
    holder, key = pick(document, rng)
    if isinstance(holder, list) and rng.random() < 0.5:
        holder[key : key + 1] = [holder[key]] * rng.choice([0, 2])
    else:
        holder[key] = [[], None, "1", True, {}, 1.0][rng.integers(6)]


@pytest.mark.parametrize("case", CASES)
def test_a_claim_above_what_is_proven_is_refused(case):
    document = json.loads(text_of(case))
    assert holds(document)
    lower, upper = document["lower_bound"], document["objective"]
    assert not holds(document | {"lower_bound": upper + 1e-9 * abs(upper)})
    assert not holds(document | {"lower_bound": upper + 1, "objective": upper + 2})
    assert not holds(document | {"lower_bound": lower + 0.1 * (upper - lower)})
    assert not holds(document | {"objective": upper - 1e-9 * abs(upper)})
    assert not holds(document | {"matrix": (-np.array(document["matrix"])).tolist()})


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_no_changed_witness_proves_more_than_a_known_objective(case):
    rng, bounds = np.random.default_rng(35), []
    for _ in range(300):
        document = json.loads(text_of(case))
        for _ in range(rng.integers(1, 3)):
            change_a_number(document["proof"], rng)
        bounds.append(most_proven(document))
    assert max(bounds) <= document["objective"]
    assert np.isfinite(bounds).sum() > 20


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_proof_does_not_carry_over_to_another_problem(case):
    """A changed problem is solved again, and its old proof must stay below that objective."""
    rng, (formulation, _, _) = np.random.default_rng(35), CASES[case]
    for _ in range(12):
        document = json.loads(text_of(case))
        stated, row = document["problem"], rng.integers(8)
        stated["X"][row][0] += 2 * rng.normal()
        stated["sample_weight"][row] *= rng.choice([1, 0.01, 5])
        stated[rng.choice(["c1", "c2", "c3"])] *= rng.choice([1, 0.1, 3])
        names = ["c1", "c2", "c3", "c_inverse" if case == "convex" else "cohesion"]
        changed = formulation.replace(**{name: stated[name] for name in names})
        data, weights = (np.array(stated["X"]), stated["y"]), stated["sample_weight"]
        with held_warnings():
            rival = changed.solve(SmoothSolver(max_iter=300), *data, sample_weight=weights)
        # A proof's ceilings need hold only for the matrices that beat its claim.
        document["objective"] = rival.objective + 1e-9 * abs(rival.objective)
        assert most_proven(document) <= document["objective"]


def test_a_ceiling_that_is_too_low_is_refused():
    document = json.loads(text_of("curvature"))
    first, *others = rounds = document["proof"]["rounds"]
    for change in (
        {"ceiling": 0.8 * document["proof"]["ceiling"]},
        {"rounds": [first | {"next_ceiling": 0.8 * first["next_ceiling"]}, *others]},
        {"rounds": [first | {"convexity": 1e3 * first["convexity"]}, *others]},
        {"rounds": rounds[-1:]},
    ):
        assert not holds(document | {"proof": document["proof"] | change})


def test_a_tree_must_cover_every_matrix():
    document = json.loads(text_of("cones"))
    nodes = document["proof"]["nodes"]
    splits = [n for n, node in enumerate(nodes) if "split" in node]
    assert splits

    def with_nodes(others):
        return most_proven(document | {"proof": document["proof"] | {"nodes": others}})

    assert with_nodes([]) == -np.inf
    for n, node in enumerate(nodes):
        assert with_nodes(nodes[:n] + nodes[n + 1 :]) == -np.inf
        assert with_nodes([*nodes[:n], node, *nodes[n:]]) == -np.inf
    u, v, a, b = nodes[splits[0]]["split"]
    for split in ([u, u, a, b], [u, v, -a, b], [u, v, a, 0], [u, -1, a, b], [u, 0.5, a, b]):
        forged = [{"split": split} if n == splits[0] else node for n, node in enumerate(nodes)]
        assert with_nodes(forged) == -np.inf


@pytest.mark.parametrize("n_columns", [1, 2, 3])
def test_the_root_cones_contain_every_semidefinite_matrix(n_columns):
    rng, (X, y) = np.random.default_rng(0), clouds(4, n_columns)
    stated = checker.parse(text_of("cones"))["problem"]
    stated |= {"X": exact(X), "y": exact(y), "sample_weight": exact(np.ones(4))}
    bases = {"axes": n_columns + 1, "simplex": n_columns}
    with decimal.localcontext(checker.EXACT):
        proof = {key: exact(rng.normal(size=(n, n))) for key, n in bases.items()}
        cones = checker.root_cones(checker.Problem(stated), proof)
    rays = np.array([[ray.matrix for ray in cone] for cone in cones], dtype=float)
    upper = np.triu_indices(n_columns + 1)
    for vector in rng.normal(size=(200, n_columns + 1)):
        amounts = np.linalg.solve(rays[:, :, *upper].mT, np.outer(vector, vector)[upper])
        assert amounts.min(axis=1).max() >= -1e-9


def test_a_pairs_quadratic_is_below_its_hinge():
    rng, n_valid = np.random.default_rng(0), 0
    for _ in range(400):
        alpha, level = rng.choice([0, 1, rng.uniform()]), rng.choice([1, 0.5])
        numbers = [alpha, *rng.lognormal(size=3), rng.choice([0, rng.normal()])]
        try:
            with decimal.localcontext(checker.EXACT):
                K = np.array(checker.pair_quadratic(exact(level), 1, exact(numbers)), dtype=float)
        except checker.CertificateError:
            continue
        a, k, b = forms = rng.normal(1, 1, (3, 300)) * rng.lognormal(size=300)
        at, v, n_valid = np.linspace(0, 1, 201)[:, None], np.vstack([forms, a**0]), n_valid + 1
        lowest = (at**2 * a + 2 * at * (1 - at) * k + (1 - at) ** 2 * b).min(axis=0)
        assert np.all(np.sum(v * (K @ v), axis=0) <= np.maximum(lowest, level) + 1e-9)
    assert n_valid > 100


@pytest.mark.parametrize("size", ["logdet", "box"])
def test_the_size_terms_quadratic_is_below_it_under_the_ceiling(size):
    rng, parsed = np.random.default_rng(0), checker.parse(text_of("midpoint"))
    for seed in range(10):
        F0, F = (random_matrix(2, 2 * seed + n) + rng.uniform(0.01, 1) * np.eye(2) for n in (0, 1))
        with decimal.localcontext(checker.EXACT):
            problem = checker.Problem(parsed["problem"] | {"size": size})
            below, tangent = checker.Quadratic(Decimal(0), problem.moment({})), exact(F0)
            checker.add_size(problem, {"tangent": tangent}, below)
            checker.add_size_curvature(problem, tangent, exact(np.linalg.norm(F, 2)), below)
        S, terms = np.pad(F, (1, 0)), np.array(below.sandwiches, dtype=float)
        value = float(below.constant) + np.vdot(np.array(below.linear, dtype=float), S)
        value += sum(np.trace(P @ S @ Q @ S) for P, Q in terms)
        assert value <= (np.linalg.inv(F).trace() if size == "box" else -np.linalg.slogdet(F)[1])


def test_elimination_errs_only_on_the_safe_side():
    hilbert = [[Decimal(27720 // (i + j + 1)) for j in range(6)] for i in range(6)]
    with decimal.localcontext(checker.EXACT):
        inverse = checker.inverse_above(hilbert, "it")
        # This matrix is singular, so no rounding may make it definite.
        with pytest.raises(checker.CertificateError, match="not positive definite"):
            checker.require_definite(checker.times(*[[row[:5] for row in hilbert]] * 2), "it")
    excess = Fraction(inverse[0][0]) - Fraction(36, 27720)
    assert 0 <= excess < Fraction(1, 10**60)


@pytest.mark.parametrize("case", CASES)
def test_a_damaged_certificate_gets_a_verdict_and_no_traceback(case):
    rng, verdicts = np.random.default_rng(36), []
    for _ in range(25):
        change_the_form(document := json.loads(text_of(case)), rng)
        verdicts.append(holds(document))
    assert verdicts.count(False) > 12


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda text: text[: len(text) // 2], "cut short|damaged"),
        (lambda text: "", "cut short"),
        (lambda text: "\udcff}", "damaged"),
        (lambda text: '{"a":' + "[" * 100_000 + "}", "damaged"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "only up to version 2"),
        (lambda text: text.replace('"version": 2', '"version": 1'), "belongs to every problem"),
        (lambda text: text.replace('"version": 2', '"version": ' + "1" * 10**6), "too many digits"),
        (lambda text: text.replace('"version": 2', '"version": 1e999999999'), "out of range"),
        (lambda text: text.replace('"version": 2', '"version": 1e-999999999'), "shortest form"),
        (lambda text: text.replace('"version": 2', '"version": NaN'), "out of range"),
        (lambda text: text.replace('"version": 2', '"version": 2, "objective": 0'), "twice"),
        (lambda text: text.replace('"c1"', '"kernel":"rbf","c1"'), "only the keys"),
        (lambda text: text + " " * 10**6 * 2, "larger than"),
    ],
)
def test_a_bad_file_is_refused_clearly(change, complaint, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(checker, "MAX_BYTES", 2 * 10**6)
    (path := tmp_path / "p").write_text(change(text_of("midpoint")), errors="surrogateescape")
    with pytest.raises(checker.CertificateError, match=complaint):
        checker.check_file(path)
    assert (checker.main([path]), capsys.readouterr().out) == (1, "")


def test_a_copy_runs_alone_and_prints_a_hash_that_can_be_recomputed(tmp_path):
    source = ast.parse(Path(checker.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(source) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", None) or node.names[0].name for node in imports}
    assert {module.partition(".")[0] for module in modules} <= sys.stdlib_module_names
    shutil.copy(checker.__file__, tmp_path)
    (tmp_path / "p.json").write_text(text_of("midpoint"))
    command = [sys.executable, "-I", "-S", "checker.py", "p.json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    table = np.column_stack(clouds(8, 2, 1, 2)).astype("<f8")
    assert hashlib.sha256(table.tobytes()).hexdigest() in done.stdout


def test_each_kind_of_the_first_format_still_holds():
    kinds = {checker.check_file(path)["proof"] for path in STORED}
    assert kinds == {"midpoint", "convex", "cones", "curvature"}


def test_a_tree_of_empty_leaves_is_refused_before_any_split(monkeypatch):
    document = json.loads(text_of("cones"))
    document["proof"]["nodes"] = [{"split": [0, 1, 0.5, 0.5]}] * 300 + [{}] * 304
    monkeypatch.delattr(checker, "ray_of")
    with pytest.raises(checker.CertificateError, match='"pairs" is missing'):
        checker.check(checker.parse(json.dumps(document)))


def test_a_lack_of_memory_is_a_refusal_in_json_too(tmp_path, monkeypatch, capsys):
    def exhausted(document):
        raise MemoryError

    (tmp_path / "p").write_text(text_of("midpoint"))
    monkeypatch.setattr(checker, "check", exhausted)
    assert main(["check", str(tmp_path / "p"), "--json"]) == 1
    assert "too little memory" in json.loads(capsys.readouterr().out)["reason"]


def test_the_hash_is_that_of_the_users_doubles_with_a_negative_zero(tmp_path):
    X, y = clouds(8)
    X[0, 0] = -0.0
    write_certificate(tmp_path / "p", MidpointFormulation(), "smooth", X, y)
    expected = hashlib.sha256(np.column_stack([X, y]).astype("<f8").tobytes()).hexdigest()
    assert checker.check_file(str(tmp_path / "p"))["SHA-256 of [X, y]"] == expected


def test_the_checker_reads_the_doubles_and_version_1_says_that_it_does_not(tmp_path):
    X, y = clouds(8, 1)
    formulation = MidpointFormulation(standardize=False, kernel=None, stiffness=1e-3)
    with held_warnings():
        write_certificate(tmp_path / "p", formulation, "smooth", X + 100.1, y)
    with decimal.localcontext(checker.EXACT):
        problem = checker.Problem(checker.parse((tmp_path / "p").read_text())["problem"])
    assert [Fraction(row[1]) for row in problem.rows] == [Fraction(x) for x in X[:, 0] + 100.1]
    assert "decimals as written" in checker.check_file(str(STORED[0]))["version 1"]
