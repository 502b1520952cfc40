"""Check a certificate of the Ellipsoidal Separation Machine:  python checker.py proof.json

A certificate states a training problem, a matrix S, and two claims: the objective of S is at most
`objective`, and no semidefinite matrix has an objective below `lower_bound`. This file confirms
both or refuses them. Its exit status is 0 only if they hold. It imports only the standard library,
and shares no code with the solvers. docs/bounds.md derives the inequalities, and
docs/certificates.md describes the format.

Every number is a Decimal: an integer over a power of ten. Sums and products are exact, and would
raise an error if they were rounded. A quotient, a logarithm or a root is rounded in the safe
direction, by the contexts DOWN and UP. A function that is called `guess_...` proves nothing, and
its result is either checked or free to be anything.

The parts, in order: matrices, reading, the problem and its objective, the plane below the losses,
the regulariser plus a plane, the four kinds of proof, and the verdict.
"""

import decimal
import hashlib
import itertools
import json
import operator
import struct
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

FORMAT = "esmopt-certificate"
VERSION = 2

# The limits on a file. Each number is 0, or lies from SMALLEST to LARGEST in absolute value.
MAX_BYTES = 100_000_000
MAX_NUMBERS = 5_000_000
MAX_ROWS = 1500
MAX_COLUMNS = 64
MAX_CONE_COLUMNS = 3
MAX_DEPTH = 300
MAX_CURVATURE_COLUMNS = 16
MAX_ROUNDS = 200
SMALLEST = 1e-100
LARGEST = 1e100

EXACT = decimal.Context(prec=decimal.MAX_PREC)
EXACT.traps[decimal.Inexact] = EXACT.traps[decimal.FloatOperation] = True
DOWN = decimal.Context(prec=80, rounding=decimal.ROUND_FLOOR)
UP = decimal.Context(prec=80, rounding=decimal.ROUND_CEILING)
SHORT = decimal.Context(prec=20, rounding=decimal.ROUND_HALF_EVEN)

ZERO = Decimal(0)
HALF = Decimal("0.5")
ONE = Decimal(1)
TINY = Decimal("1e-20")

Vector = Sequence[Decimal]
Matrix = list[list[Decimal]]
Amounts = dict[tuple[int, int], Decimal]  # a number for some pairs of rows


class CertificateError(Exception):
    """The file is not a certificate, or its claims are not proven."""


def require(holds: object, complaint: str) -> None:
    """Refuse the certificate unless a condition holds."""
    if not holds:
        raise CertificateError(complaint)


# Matrices. A ⪯ B means that B − A is positive semidefinite, and ⟨A, B⟩ is Σ Aᵢⱼ Bᵢⱼ.


def dot(u: Iterable[Decimal], v: Iterable[Decimal]) -> Decimal:
    """Return Σ uᵢvᵢ."""
    return sum(map(operator.mul, u, v), ZERO)


def inner(A: Matrix, B: Matrix) -> Decimal:
    """Return ⟨A, B⟩."""
    return sum(map(dot, A, B), ZERO)


def trace(A: Matrix) -> Decimal:
    """Return the sum of the diagonal."""
    return sum((row[i] for i, row in enumerate(A)), ZERO)


def identity(order: int) -> Matrix:
    """Return I."""
    return [[Decimal(i == j) for j in range(order)] for i in range(order)]


def transposed(A: Iterable[Vector]) -> Matrix:
    """Return Aᵀ."""
    return [list(column) for column in zip(*A, strict=True)]


def times(A: Matrix, B: Matrix) -> Matrix:
    """Return ABᵀ, which is AB if B is symmetric."""
    return [[dot(u, v) for v in B] for u in A]


def outer(u: Vector, v: Vector) -> Matrix:
    """Return (uvᵀ + vuᵀ) / 2, whose inner product with a symmetric S is uᵀSv."""
    return [[(u[i] * v[j] + u[j] * v[i]) * HALF for j in range(len(u))] for i in range(len(u))]


def combine(*terms: tuple[Decimal | int, Matrix]) -> Matrix:
    """Return the sum of each number times its matrix."""
    numbers = [Decimal(number) for number, _ in terms]
    rows = zip(*(matrix for _, matrix in terms), strict=True)
    return [[dot(numbers, entries) for entries in zip(*row, strict=True)] for row in rows]


def block(S: Matrix) -> Matrix:
    """Return F, which is S without its first row and column."""
    return [row[1:] for row in S[1:]]


def padded(F: Matrix) -> Matrix:
    """Return F with a first row and column of zeros."""
    return [[ZERO] * (len(F) + 1)] + [[ZERO, *row] for row in F]


def eliminate(A: Matrix, count: int, name: str) -> tuple[list[Decimal], Matrix]:
    """Take `count` steps of Gaussian elimination on a symmetric A. Each pivot must be positive.

    Return the pivots, and a matrix R below what is left. That is, A ⪰ L · diag(pivots, R) · Lᵀ for
    some lower triangular L with ones on its diagonal.
    """
    pivots = []
    for _ in range(count):
        (pivot, *column), rest = A[0], block(A)
        require(pivot > 0, f"{name} is not positive definite")
        pivots.append(pivot)
        inverse, A = UP.divide(1, pivot), []
        for i, row in enumerate(rest):
            factor = inverse * column[i]
            exact = [entry - factor * other for entry, other in zip(row, column, strict=True)]
            # The entries are cut to 80 digits, and the diagonal gives up what its row has lost.
            # The difference is diagonally dominant, and so it is semidefinite.
            A.append(short := list(map(DOWN.plus, exact)))
            short[i] = DOWN.subtract(short[i], sum(exact, ZERO) - sum(short, ZERO))
    return pivots, A


def require_definite(A: Matrix, name: str) -> None:
    """Refuse the certificate unless a symmetric A is positive definite."""
    eliminate(A, len(A), name)


def log_det_at_least(A: Matrix, name: str) -> Decimal:
    """Return a number below log det A. `ln` rounds to the nearest number, hence the step down."""
    return sum((DOWN.ln(p) - abs(DOWN.ln(p)) * TINY for p in eliminate(A, len(A), name)[0]), ZERO)


def inverse_above(A: Matrix, name: str) -> Matrix:
    """Return a matrix ⪰ A⁻¹. Eliminating A from [[A, I], [I, 0]] leaves −A⁻¹."""
    unit, zeros = identity(len(A)), [ZERO] * len(A)
    both = [a + e for a, e in zip(A, unit, strict=True)] + [e + zeros for e in unit]
    return combine((-1, eliminate(both, len(A), name)[1]))


def inverse_below(A: Matrix, name: str) -> Matrix:
    """Return a definite P ⪯ A⁻¹. Both properties follow from P ≻ PAP."""
    P = combine((1 - TINY, inverse_above(A, name)))
    require_definite(combine((1, P), (-1, times(times(P, A), P))), f"the inverse of {name}")
    return P


# Reading. Nothing in the file is used before its type and shape have been checked.


def parse(text: bytes | str) -> Any:
    """Parse JSON, with every number as the Decimal that is written."""

    def number(digits: str) -> Decimal:
        require(len(digits) <= 25, f"the number {digits[:25]}... has too many digits")
        size = abs(float(digits))
        require(size <= LARGEST and (size >= SMALLEST or not size), f"{digits} is out of range")
        value = Decimal(repr(float(digits)))
        require(value == Decimal(digits), f"{digits} is not the shortest form of a double")
        return value

    def mapping(items: list[tuple[str, Any]]) -> dict[str, Any]:
        require(len(dict(items)) == len(items), "an object has the same key twice")
        return dict(items)

    try:
        hooks: dict[str, Any] = dict.fromkeys(
            ("parse_float", "parse_int", "parse_constant"), number
        )
        return json.loads(text, object_pairs_hook=mapping, **hooks)
    except (ValueError, RecursionError, decimal.InvalidOperation) as error:
        raise CertificateError(f"the file is damaged, or is not JSON ({error})") from None


def get(holder: Any, key: str, kind: type = Decimal) -> Any:
    """Return an object's value for a key, which must have a given type."""
    require(isinstance(holder, dict) and key in holder, f'"{key}" is missing')
    require(isinstance(holder[key], kind), f'"{key}" has the wrong type')
    return holder[key]


def choice(holder: Any, key: str, *options: str) -> str:
    """Return a text, which must be one of some options."""
    require(get(holder, key, str) in options, f'"{key}" must be one of {", ".join(options)}')
    return str(holder[key])


def is_array(value: Any, shape: Sequence[int]) -> bool:
    """Tell whether a value consists of nested lists of numbers, with a given shape."""
    if not shape:
        return isinstance(value, Decimal)
    is_list = isinstance(value, list) and len(value) == shape[0]
    return is_list and all(is_array(item, shape[1:]) for item in value)


def array(holder: Any, key: str, *shape: int) -> Any:
    """Return a vector or a matrix of a given shape."""
    wanted = " by ".join(map(str, shape))
    require(is_array(get(holder, key, list), shape), f'"{key}" must hold {wanted} numbers')
    return holder[key]


def symmetric(holder: Any, key: str, order: int) -> Matrix:
    """Return a symmetric matrix."""
    matrix: Matrix = array(holder, key, order, order)
    require(matrix == transposed(matrix), f'"{key}" is not symmetric')
    return matrix


# The problem and its objective.

SIGNS = {"pairs": 1, "rows": -1, "cohesion": -1}
"""The three sums of losses. Each loss has the excess sign · (q − 1), for a form q on a segment."""


class Problem:
    """The data and the model.

    `rows` holds the vectors x̃ = (1, x). `losses` lists the terms of each sum as (i, j, weight),
    for the segment between rows i and j. A single row is the segment from itself to itself.

    In version 2, each number of a problem is the double that it is the shortest form of. Version 1
    takes it as it is written. It has two classes, and no `copy_weight` for the pairs among the
    copies of one row.
    """

    KEYS = (
        "formulation size norm loss margin c1 c2 c3 cohesion c_inverse "
        "standardize X y sample_weight copy_weight"
    )

    def __init__(self, stated: dict[str, Any]) -> None:
        require(set(stated) <= set(self.KEYS.split()), f"a problem has only the keys {self.KEYS}")
        self.version = version = 2 if "copy_weight" in stated else 1
        stated = (
            {key: as_doubles(value) for key, value in stated.items()} if version > 1 else stated
        )
        self.formulation = choice(stated, "formulation", "compact", "midpoint", "convex")
        self.size = choice(stated, "size", "trace", "logdet", "box")
        self.norm = choice(stated, "norm", "frobenius", "nuclear")
        self.is_squared = choice(stated, "loss", "hinge", "squared-hinge") != "hinge"
        numbers = [
            get(stated, key) for key in ("margin", "c1", "c2", "c3", "cohesion", "c_inverse")
        ]
        self.margin, c1, c2, self.c3, cohesion, self.c_inverse = numbers
        require(min(numbers) >= 0 and self.c3 > 0, "a weight is negative, or c3 is 0")
        unused = "cohesion" if self.formulation == "convex" else "c_inverse"
        require(stated[unused] == 0, f"the {self.formulation} formulation has no {unused}")

        X = get(stated, "X", list)
        require(0 < len(X) <= MAX_ROWS and isinstance(X[0], list), f"X needs 1 to {MAX_ROWS} rows")
        require(0 < len(X[0]) <= MAX_COLUMNS, f"X needs 1 to {MAX_COLUMNS} columns")
        X = array(stated, "X", len(X), len(X[0]))
        y, w = array(stated, "y", len(X)), array(stated, "sample_weight", len(X))
        n_classes = len(get(stated, "copy_weight", list)) if version > 1 else 2
        copies = array(stated, "copy_weight", n_classes) if version > 1 else [max(w)] * 2
        is_joint = 2 < n_classes <= len(X) and self.formulation == "midpoint"
        require(n_classes == 2 or is_joint, "only the midpoint formulation has over two classes")
        require(
            set(y) <= set(range(n_classes)),
            f"a label is not 0 or 1{f' to {n_classes - 1}' * is_joint}",
        )
        require(min(*w, *copies) >= 0, "a weight is negative")
        classes = [[i for i in range(len(X)) if y[i] == c and w[i]] for c in range(n_classes)][::-1]
        require(all(classes), "a class has no rows")
        columns, used = transposed(X), list(itertools.chain(*classes))
        if get(stated, "standardize", bool):
            columns = [standardised(column, w, used[0]) for column in columns]
        self.rows = [[ONE, *x] for x in transposed(columns)]
        self.order = len(columns) + 1
        within = [pair for rows in classes for pair in itertools.combinations(rows, 2)]
        of_copies = [(i, i, cohesion * w[i] * (w[i] - copies[int(y[i])]) * HALF) for i in used]
        self.losses = {
            "pairs": [(i, j, c1 * w[i] * w[j]) for i in used for j in used if y[i] > y[j]],
            "rows": [(i, i, c2 * w[i]) for i in used],
            "cohesion": [(i, j, cohesion * w[i] * w[j]) for i, j in within if cohesion]
            + [term for term in of_copies if term[2] > 0],
        }

    def forms(self, S: Matrix) -> Matrix:
        """Return x̃ᵢᵀSx̃ⱼ for all i and j."""
        return times(times(self.rows, S), self.rows)

    def moment(self, amounts: Amounts) -> Matrix:
        """Return the symmetric C for which ⟨C, S⟩ is Σ amounts[i, j] · x̃ᵢᵀSx̃ⱼ."""
        pulled: dict[int, Vector] = defaultdict(lambda: [ZERO] * self.order)
        for (i, j), amount in amounts.items():
            pulled[i] = [
                sofar + amount * x for sofar, x in zip(pulled[i], self.rows[j], strict=True)
            ]
        pulled.setdefault(0, [ZERO] * self.order)
        C = times(transposed([self.rows[i] for i in pulled]), transposed(pulled.values()))
        return combine((HALF, C), (HALF, transposed(C)))


def as_doubles(value: Any, depth: int = 2) -> Any:
    """Return a number, a vector or a matrix with the exact value of each number's double."""
    if isinstance(value, list) and depth:
        return [as_doubles(item, depth - 1) for item in value]
    return Decimal.from_float(float(value)) if isinstance(value, Decimal) else value


def standardised(column: Vector, weights: Vector, first: int) -> list[Decimal]:
    """Return (x − mean) · factor, with the mean and factor = 1 / deviation to 20 digits.

    This rounding is part of the problem's definition. A column that varies by no more than the
    last bits of a double keeps its unit.
    """
    total = sum(weights, ZERO)
    mean = SHORT.divide(dot(weights, column), total)
    deviation = SHORT.sqrt(SHORT.divide(dot(weights, [(x - mean) ** 2 for x in column]), total))
    is_constant = deviation * 2**50 <= abs(column[first])
    return [(x - mean) * (ONE if is_constant else SHORT.divide(1, deviation)) for x in column]


def lowest(forms: Matrix, i: int, j: int, rounding: decimal.Context) -> Decimal:
    """Return min q on a segment: the least of α²a + 2α(1 − α)k + (1 − α)²b for α from 0 to 1."""
    a, k, b = forms[i][i], forms[i][j], forms[j][j]
    return min(a, b) if k >= min(a, b) else rounding.divide(a * b - k * k, a + b - 2 * k)


def objective_at_most(problem: Problem, document: Any) -> Decimal:
    """Return a number above the objective of the certificate's matrix, which must be feasible."""
    S = W = symmetric(document, "matrix", problem.order)
    require_definite(W, "the matrix")
    total = ZERO
    if problem.formulation == "convex":
        # The pairs see W = G⁻¹, and everything else sees a second matrix S ⪰ W.
        S = symmetric(document, "outer_matrix", problem.order)
        require_definite(combine((1, S), (-1, W)), "the outer matrix less the matrix")
        total += problem.c_inverse * trace(inverse_above(W, "the matrix"))

    total += problem.c3 * HALF * (trace(S) ** 2 if problem.norm == "nuclear" else inner(S, S))
    if problem.size == "trace":
        total -= trace(S)
    elif problem.size == "logdet":
        total -= log_det_at_least(block(S), "the matrix")
    else:
        total += trace(inverse_above(block(S), "the matrix"))

    of_s = problem.forms(S)
    for kind, sign in SIGNS.items():
        forms = problem.forms(W) if kind == "pairs" and W is not S else of_s
        for i, j, weight in problem.losses[kind]:
            if kind == "pairs" and problem.formulation == "midpoint":
                q = (forms[i][i] + 2 * forms[i][j] + forms[j][j]) * HALF * HALF
            else:
                q = lowest(forms, i, j, UP if sign > 0 else DOWN)
            loss = max(sign * (q - 1) + problem.margin, ZERO)
            total += weight * (loss * loss if problem.is_squared else loss)
    return total


# The plane below the losses.


@dataclass
class Plane:
    """The function constant + ⟨linear, S⟩."""

    constant: Decimal
    linear: Matrix

    def add(self, constant: Decimal, *terms: tuple[Decimal | int, Matrix]) -> None:
        """Add a number to the constant, and multiples of matrices to the linear part."""
        self.constant += constant
        self.linear = combine((1, self.linear), *terms)


def multipliers(
    problem: Problem, witness: Any, kind: str, n_more: int, plane: Plane
) -> Iterator[tuple[Any, ...]]:
    """Yield (i, j, λ, further numbers) for each loss of one sum that the witness uses.

    The witness has null or [slope, further numbers] for each loss, and λ = weight · slope. Then
    weight · loss(e) ≥ λ · max(0, e + margin), less λ · slope / 4 for the squared hinge. With
    e = sign · (q − 1), this adds all but sign · λ · q to the plane. The caller must bound that.
    """
    entries, losses = get(witness, kind, list), problem.losses[kind]
    require(len(entries) == len(losses), f'"{kind}" must have {len(losses)} entries')
    for entry, (i, j, weight) in zip(entries, losses, strict=True):
        if entry is not None:
            require(is_array(entry, [1 + n_more]), f'an entry of "{kind}" has the wrong form')
            slope = entry[0]
            require(slope >= 0 and (slope <= 1 or problem.is_squared), "a slope is out of range")
            plane.constant += weight * slope * (problem.margin - SIGNS[kind])
            plane.constant -= weight * (slope * HALF) ** 2 if problem.is_squared else 0
            yield i, j, weight * slope, *entry[1:]


def at_points(problem: Problem, terms: Iterable[tuple[Any, ...]]) -> Matrix:
    """Return Σ λ ppᵀ over some terms (i, j, λ, α), where p = αx̃ᵢ + (1 − α)x̃ⱼ."""
    amounts: Amounts = defaultdict(Decimal)
    for i, j, multiplier, alpha in terms:
        require(0 <= alpha <= 1, "a position α is not on its segment")
        amounts[i, i] += multiplier * alpha * alpha
        amounts[i, j] += multiplier * 2 * alpha * (1 - alpha)
        amounts[j, j] += multiplier * (1 - alpha) * (1 - alpha)
    return problem.moment(amounts)


def plane_of_convex_losses(problem: Problem, witness: Any) -> Plane:
    """Return a plane below the rows' losses and cohesion. Any point p has −min q ≥ −q(p)."""
    plane = Plane(ZERO, problem.moment({}))
    terms = [(*term, ONE) for term in multipliers(problem, witness, "rows", 0, plane)]
    terms += multipliers(problem, witness, "cohesion", 1, plane)
    plane.add(ZERO, (-1, at_points(problem, terms)))
    return plane


# The regulariser plus a plane.


def size_tangent(problem: Problem, F0: Matrix) -> Plane:
    """Return a plane below log det or box size, in the block F. It nearly touches at F₀.

    Any P has tr F⁻¹ ≥ 2 tr P − ⟨P², F⟩. And −log det F ≥ n + log det F₀⁻¹ − ⟨F₀⁻¹, F⟩.
    """
    name = "a tangent's matrix"
    P = inverse_below(F0, name)
    if problem.size == "logdet":
        return Plane(len(P) + log_det_at_least(P, name), combine((-1, inverse_above(F0, name))))
    return Plane(2 * trace(P), combine((-1, times(P, P))))


def add_size(problem: Problem, witness: Any, plane: Plane) -> None:
    """Add a plane below the size term."""
    if problem.size == "trace":
        plane.add(ZERO, (-1, identity(problem.order)))
    else:
        tangent = size_tangent(problem, symmetric(witness, "tangent", problem.order - 1))
        plane.add(tangent.constant, (1, padded(tangent.linear)))


def least_with_norm(problem: Problem, witness: Any, plane: Plane) -> Decimal:
    """Return a number below plane(S) + c3 ‖S‖² / 2, for every S ⪰ 0.

    If linear + N ⪰ 0, the sum is at least constant − ⟨N, S⟩ + c3 ‖S‖² / 2. Its minimum is
    constant − ‖N‖² / 2c3. With the nuclear norm N is μI, and μ² takes the place of ‖N‖².
    """
    if problem.norm == "nuclear":
        shift = get(witness, "shift")
        raised = combine((1, plane.linear), (shift, identity(problem.order)))
        require_definite(raised, "the plane's matrix plus the shift")
        square = shift * shift
    else:
        root = array(witness, "root", problem.order, problem.order)
        N = combine((1, times(root, root)), (-1, plane.linear))
        square = inner(N, N)
    return plane.constant - UP.divide(square, 2 * problem.c3)


# Three kinds of proof give planes. Each S ⪰ 0 has one of them below its losses.

Planes = Iterator[tuple[Any, Plane]]


def midpoint_planes(problem: Problem, proof: Any) -> Planes:
    """Yield the plane of the midpoint formulation, in which a pair's form is linear in S."""
    plane = plane_of_convex_losses(problem, proof)
    terms = [(*term, HALF) for term in multipliers(problem, proof, "pairs", 0, plane)]
    plane.add(ZERO, (1, at_points(problem, terms)))
    yield proof, plane


def convex_planes(problem: Problem, proof: Any) -> Planes:
    """Yield a plane below the convex SDP's losses plus c_inverse · tr G, whatever G ⪰ S⁻¹ is.

    Any u has pᵀG⁻¹p ≥ 2uᵀp − uᵀGu, and uᵀp is least at an end of the segment. Each pair takes
    u = Wp₀, for its own point p₀. Any P and Q have ⟨PPᵀ, G⟩ + ⟨QQᵀ, S⟩ ≥ 2⟨P, Q⟩.
    """
    plane, n = plane_of_convex_losses(problem, proof), problem.order
    W, P, Q = symmetric(proof, "W", n), array(proof, "P", n, n), array(proof, "Q", n, n)
    terms, forms = list(multipliers(problem, proof, "pairs", 1, plane)), problem.forms(W)
    for i, j, multiplier, alpha in terms:
        ends = (alpha * forms[i][end] + (1 - alpha) * forms[j][end] for end in (i, j))
        plane.constant += 2 * multiplier * min(ends)
    plane.add(2 * inner(P, Q), (-1, times(Q, Q)))
    # What is left in G is its inner product with this matrix, which is then at least 0.
    used = times(times(W, at_points(problem, terms)), W)
    left = combine((problem.c_inverse, identity(n)), (-1, used), (-1, times(P, P)))
    require_definite(left, "the coefficient of G")
    yield proof, plane


class Ray(NamedTuple):
    """A symmetric matrix V that spans a cone with others, and a number below each pair's min q."""

    matrix: Matrix
    lows: Amounts


def ray_of(problem: Problem, V: Matrix) -> Ray:
    """Return a matrix as a ray."""
    forms = problem.forms(V)
    return Ray(V, {(i, j): lowest(forms, i, j, DOWN) for i, j, _ in problem.losses["pairs"]})


def root_cones(problem: Problem, proof: Any) -> list[list[Ray]]:
    """Return 2ⁿ cones that together contain every S ⪰ 0.

    In the basis `axes`, S is [[s, tᵀ], [t, F]] with s ≥ 0, and t lies in one of 2ⁿ orthants. Let
    u₁ … uₙ be the basis `simplex`, and u₀ = −Σ uᵢ. Then F = Σ dᵢⱼ · (−uᵢuⱼᵀ − uⱼuᵢᵀ) / 2 over all
    i < j. Here dᵢⱼ = (vᵢ − vⱼ)ᵀF(vᵢ − vⱼ) ≥ 0, where v₁ … vₙ is the dual basis and v₀ = 0.
    """
    n = problem.order - 1
    require(n <= MAX_CONE_COLUMNS, f"a proof by cones takes at most {MAX_CONE_COLUMNS} columns")
    axes, simplex = array(proof, "axes", n + 1, n + 1), array(proof, "simplex", n, n)
    for basis in (axes, simplex):
        require_definite(times(basis, basis), "the Gram matrix of a basis")
    u = times(
        [[-sum(column, ZERO) for column in transposed(simplex)], *simplex], transposed(axes[1:])
    )
    of_f = [combine((-1, outer(a, b))) for a, b in itertools.combinations(u, 2)]
    cones = []
    for signs in itertools.product((1, -1), repeat=n):
        of_t = [combine((sign, outer(axes[0], a))) for sign, a in zip(signs, axes[1:], strict=True)]
        cones.append([ray_of(problem, V) for V in (outer(axes[0], axes[0]), *of_t, *of_f)])
    return cones


def leaves(problem: Problem, proof: Any) -> Iterator[tuple[Any, list[Ray]]]:
    """Yield each leaf of the tree with its cone. Those cones together contain every S ⪰ 0.

    The nodes are listed depth first, and each takes the next cone that is waiting. A split replaces
    that cone by two that cover it: one has a new ray aU + bV in place of U, and one in place of V.
    """
    nodes, n_pairs = get(proof, "nodes", list), len(problem.losses["pairs"])
    ends = [node for node in nodes if not (isinstance(node, dict) and "split" in node)]
    # A split costs as much as all pairs. With a full list in each leaf, so does reading the file.
    for leaf in ends:
        require(len(get(leaf, "pairs", list)) == n_pairs, f'"pairs" must have {n_pairs} entries')
    waiting, n_splits = [(cone, 0) for cone in root_cones(problem, proof)], len(nodes) - len(ends)
    require(len(nodes) == len(waiting) + 2 * n_splits, "the tree has too few or too many leaves")
    for node in nodes:
        require(waiting and isinstance(node, dict), "the tree has a node that belongs to no cone")
        cone, depth = waiting.pop(0)
        if "split" not in node:
            yield node, cone
            continue
        u, v, a, b = array(node, "split", 4)
        require(u != v and {u, v} <= set(range(len(cone))), "a split needs two of its cone's rays")
        require(a > 0 and b > 0, "a split's new ray is not between the two")
        require(depth < MAX_DEPTH, f"the tree is deeper than {MAX_DEPTH}")
        new = ray_of(problem, combine((a, cone[int(u)].matrix), (b, cone[int(v)].matrix)))
        halves = [[new if k == old else ray for k, ray in enumerate(cone)] for old in (u, v)]
        waiting[:0] = [(half, depth + 1) for half in halves]
    require(not waiting, "the leaves do not cover every matrix")


def cone_planes(problem: Problem, proof: Any) -> Planes:
    """Yield a plane for each leaf, which lies below the losses on that leaf's cone.

    Σ λ · min q is concave, and scales with S. So a linear function that is below it at each ray is
    below it on the whole cone.
    """
    for leaf, cone in leaves(problem, proof):
        plane, rays = plane_of_convex_losses(problem, leaf), [ray.matrix for ray in cone]
        terms = list(multipliers(problem, leaf, "pairs", 0, plane))
        values = [sum((amount * ray.lows[i, j] for i, j, amount in terms), ZERO) for ray in cone]
        L = guess_linear(rays, values, array(leaf, "room", len(cone)))
        is_below = all(inner(L, V) <= value for V, value in zip(rays, values, strict=True))
        require(is_below, "a leaf's plane is above the losses at one of its rays")
        plane.add(ZERO, (1, L))
        yield leaf, plane


def guess_linear(rays: list[Matrix], values: Vector, room: Vector) -> Matrix:
    """Return a symmetric L whose inner product with each ray is just below its value less room."""
    margin = TINY * max(abs(number) for number in (*values, *room))
    targets = [value - less - margin for value, less in zip(values, room, strict=True)]
    inverse = inverse_above([[inner(U, V) for V in rays] for U in rays], "the rays' Gram matrix")
    return combine(*((dot(row, targets), V) for row, V in zip(inverse, rays, strict=True)))


PLANES = {"midpoint": midpoint_planes, "convex": convex_planes, "cones": cone_planes}


# The fourth kind of proof, by shared curvature, gives a quadratic below the objective.


@dataclass
class Quadratic(Plane):
    """A plane, plus ⟨P, S⟩⟨Q, S⟩ for each of `products` and tr(PSQS) for each of `sandwiches`."""

    products: list[tuple[Matrix, Matrix]] = field(default_factory=list)
    sandwiches: list[tuple[Matrix, Matrix]] = field(default_factory=list)

    def add_square(self, weight: Decimal, P: Matrix, centre: Matrix) -> None:
        """Add weight · tr(PΔPΔ), where Δ = S − centre. For P = I that is weight · ‖Δ‖²."""
        middle = times(times(P, centre), P)
        self.add(weight * inner(middle, centre), (-2 * weight, middle))
        self.sandwiches.append((combine((weight, P)), P))

    def minimum_at_least(self) -> Decimal:
        """Return a number below the quadratic at every symmetric S.

        The quadratic is (s, 1)ᵀH(s, 1), where s holds the upper triangle of S. Eliminating s from H
        shows that it is convex, and leaves its minimum.
        """
        indices = range(len(self.linear))
        entries = list(itertools.combinations_with_replacement(indices, 2))
        place = {ends: n for n, (a, b) in enumerate(entries) for ends in ((a, b), (b, a))}

        def table(terms: list[tuple[Matrix, Matrix]]) -> Matrix:
            """Return Σ P[a][b] · Q[c][d] over the terms, for all entries a, b and c, d."""
            return times(*([[term[n][a][b] for term in terms] for a, b in entries] for n in (0, 1)))

        products, sandwiches = table(self.products), table(self.sandwiches)
        H = [[ZERO] * (len(entries) + 1) for _ in range(len(entries) + 1)]
        H[-1][-1] = self.constant
        for a, b in itertools.product(indices, repeat=2):
            H[-1][place[a, b]] += self.linear[a][b]
            for c, d in itertools.product(indices, repeat=2):
                H[place[a, b]][place[c, d]] += products[place[a, b]][place[c, d]]
                H[place[a, b]][place[c, d]] += sandwiches[place[d, a]][place[b, c]]
        H = combine((HALF, H), (HALF, transposed(H)))
        return eliminate(H, len(entries), "the quadratic's Hessian")[1][0][0]


def pair_quadratic(level: Decimal, multiplier: Decimal, numbers: Vector) -> Matrix:
    """Return the K for which vᵀKv ≤ λ · max(level, min q), for every S. This is "One pair".

    The vector v is (a, k, b, 1), with the forms xᵀSx, xᵀSz and zᵀSz of the two ends.
    """
    alpha, beta, tau, rho, tilt = numbers
    rest = 1 - alpha
    require(0 <= alpha <= 1 and beta >= 0 and tau >= 0 and rho > 0, "a pair's numbers are invalid")
    require(alpha * tilt <= 0 <= rest * tilt, "a pair's tilt has the wrong sign")
    g11, g12, g22 = 1 - tau * alpha * rest, tau * (alpha - rest), 4 * (beta + tau)
    require(g11 > 0 and g11 * g22 > g12 * g12, "a pair's matrix G is not positive definite")
    u = [alpha * alpha, 2 * alpha * rest, rest * rest, ZERO]
    X = [alpha, rest - alpha, -rest, -tilt]
    W = [1 - beta * u[0], -2 - beta * u[1], 1 - beta * u[2], beta * level - rho]
    scale = UP.divide(multiplier, rho * (g11 * g22 - g12 * g12))
    bend = combine((g22, outer(X, X)), (-2 * g12, outer(X, W)), (g11, outer(W, W)))
    return combine((multiplier, outer(u, [ZERO, ZERO, ZERO, ONE])), (-scale, bend))


def add_pairs(problem: Problem, witness: Any, below: Quadratic) -> None:
    """Add each pair's quadratic. Every term of it is gathered under one of the pair's two rows."""
    linear: Amounts = defaultdict(Decimal)
    times_own: dict[int, Amounts] = defaultdict(lambda: defaultdict(Decimal))
    crossed: dict[int, Amounts] = defaultdict(lambda: defaultdict(Decimal))
    for i, j, multiplier, *numbers in multipliers(problem, witness, "pairs", 5, below):
        K = pair_quadratic(1 - problem.margin, multiplier, numbers)
        a, k, b = (i, i), (i, j), (j, j)
        below.constant += K[3][3]
        for form, amount in zip((a, k, b), K[3][:3], strict=True):
            linear[form] += 2 * amount
        for form, amount in ((a, K[0][0]), (k, 2 * K[0][1]), (b, 2 * K[0][2])):
            times_own[i][form] += amount
        for form, amount in ((b, K[2][2]), ((j, i), 2 * K[2][1])):
            times_own[j][form] += amount
        crossed[i][b] += K[1][1]  # k² is tr(xxᵀ · S · zzᵀ · S)
    below.add(ZERO, (1, problem.moment(linear)))
    for terms, gathered in ((below.products, times_own), (below.sandwiches, crossed)):
        for i, others in gathered.items():
            terms.append((outer(problem.rows[i], problem.rows[i]), problem.moment(others)))


def add_size_curvature(problem: Problem, F0: Matrix, ceiling: Decimal, below: Quadratic) -> None:
    """Add a quadratic below what the size term exceeds its tangent by, wherever F ⪯ ceiling · I."""
    unit = identity(len(F0))
    if problem.size == "box":
        # The excess is tr(EᵀF⁻¹E) ≥ ‖E‖² / ceiling, for E = I − FP.
        P, share = inverse_below(F0, "a tangent's matrix"), DOWN.divide(1, ceiling)
        below.add(share * len(P), (-2 * share, padded(P)))
        below.sandwiches.append((padded(unit), padded(combine((share, times(P, P))))))
        return
    # The excess is at least ∫ (1 − t) tr(G⁻¹ΔG⁻¹Δ) dt, with G = (1 − t)F₀ + t · ceiling · I. The
    # trace is convex in t, so on each panel its value at the centroid of 1 − t gives too little.
    cuts = [*(SHORT.power(10, SHORT.divide(-4 * n, 59)) for n in range(60)), ZERO]
    for end, start in itertools.pairwise(cuts):
        mass = (end - start) * (2 - start - end) * HALF
        offset = (end - start) * (3 - start - 2 * end), 3 * (2 - start - end)
        low, high = start + DOWN.divide(*offset), start + UP.divide(*offset)
        G = combine((1 - low, F0), (high * ceiling, unit))
        below.add_square(mass, padded(inverse_below(G, "a tangent's matrix")), padded(F0))


def first_ceiling(problem: Problem, proof: Any, claim: Decimal) -> Decimal:
    """Return a ceiling on F's eigenvalues, past which the regulariser alone reaches the claim."""
    ceiling, c3 = get(proof, "ceiling"), problem.c3
    at_top, at_least = (size_tangent(problem, [[f]]) for f in (ceiling, get(proof, "free")))
    slope = at_top.linear[0][0]
    require(slope + c3 * ceiling >= 0, "the regulariser still falls at the first ceiling")
    top = at_top.constant + slope * ceiling + c3 * ceiling * ceiling * HALF
    other = at_least.constant - UP.divide(at_least.linear[0][0] ** 2, 2 * c3)
    require(top + (problem.order - 2) * other >= claim, "the first ceiling is too low")
    return Decimal(ceiling)


def curvature_bound(problem: Problem, proof: Any, claim: Decimal) -> Decimal:
    """Return a number below the objective of every matrix that beats the claim.

    Each round shows that objective(S) ≥ bound + convexity · ‖S − centre‖² / 2 for those matrices.
    They are then near the centre, which gives the next round a lower ceiling.
    """
    n, rounds, unit = problem.order, get(proof, "rounds", list), identity(problem.order)
    require(n - 1 <= MAX_CURVATURE_COLUMNS, f"this proof takes {MAX_CURVATURE_COLUMNS} columns")
    require(0 < len(rounds) <= MAX_ROUNDS, f"this proof has 1 to {MAX_ROUNDS} rounds")
    require(problem.norm == "frobenius", "this proof needs the Frobenius norm")
    ceiling = None if problem.size == "trace" else first_ceiling(problem, proof, claim)
    for witness in rounds:
        plane = plane_of_convex_losses(problem, witness)
        below = Quadratic(plane.constant, plane.linear)
        add_pairs(problem, witness, below)
        add_size(problem, witness, below)
        if ceiling is not None:
            add_size_curvature(problem, witness["tangent"], ceiling, below)
        below.sandwiches.append((combine((problem.c3 * HALF, unit)), unit))
        root = array(witness, "root", n, n)
        below.add(ZERO, (-1, times(root, root)))  # the multiplier of S ⪰ 0
        if witness is rounds[-1]:
            break
        centre, convexity = symmetric(witness, "centre", n), get(witness, "convexity")
        require(convexity > 0 and ceiling is not None, "a round cannot lower the ceiling")
        below.add_square(-convexity * HALF, unit, centre)
        square = UP.divide(2 * max(claim - below.minimum_at_least(), ZERO), convexity)
        radius, ceiling = UP.sqrt(square) * (1 + TINY), get(witness, "next_ceiling")
        room = combine((ceiling - radius, block(unit)), (-1, block(centre)))
        require_definite(room, "the room under a new ceiling")
        require(ceiling > 0, "a ceiling is not positive")
    return below.minimum_at_least()


# The verdict.

KINDS = {"midpoint": ["midpoint"], "convex": ["convex"], "compact": ["cones", "curvature"]}


def proven_bound(problem: Problem, proof: Any, claim: Decimal) -> Decimal:
    """Return a number below the objective of every matrix that beats the claim.

    If it is at least the claim, there is no such matrix.
    """
    kind = choice(proof, "kind", *KINDS[problem.formulation])
    if kind == "curvature":
        return curvature_bound(problem, proof, claim)
    bounds = []
    for witness, plane in PLANES[kind](problem, proof):
        add_size(problem, witness, plane)
        bounds.append(least_with_norm(problem, witness, plane))
    return min(bounds)


def check(document: Any) -> None:
    """Confirm both claims of a parsed certificate, or raise a CertificateError."""
    require(get(document, "format", str) == FORMAT, "the file is not a certificate")
    version = get(document, "version")
    require(version in (1, VERSION), f"this checker reads only up to version {VERSION}")
    claim, objective = get(document, "lower_bound"), get(document, "objective")
    with decimal.localcontext(EXACT):
        problem = Problem(get(document, "problem", dict))
        require(problem.version == version, '"copy_weight" belongs to every problem of version 2')
        value = objective_at_most(problem, document)
        require(value <= objective, f"the matrix's objective is {value:.12g}, above the stated one")
        require(claim <= value, f"the lower bound is above the matrix's objective, {value:.12g}")
        bound = proven_bound(problem, get(document, "proof", dict), claim)
        require(claim <= bound, f"the proof gives only {bound:.12g}, and the claim is {claim}")


def sha256(numbers: Iterable[Decimal]) -> str:
    """Return the hash of some numbers, as little-endian doubles."""
    return hashlib.sha256(b"".join(struct.pack("<d", float(x)) for x in numbers)).hexdigest()


def describe(document: Any) -> dict[str, str]:
    """Return what a checked certificate proves."""
    p, lower, upper = document["problem"], document["lower_bound"], document["objective"]
    X, y, weights = p["X"], p["y"], p["sample_weight"]
    table = (number for x, label in zip(X, y, strict=True) for number in (*x, label))
    prices = ("c1", "c2", "c3", "c_inverse" if p["formulation"] == "convex" else "cohesion")
    gap = f", a gap of {SHORT.divide(upper - lower, abs(upper)):.2e}" if upper else ""
    labels = f"{y.count(1)} positive" if max(y) == 1 else f"{len(set(y))} classes"
    caveat = (
        "the proof is about the decimals as written, and the hash about the nearest doubles. "
        "Cohesion leaves out the pairs among the copies that a row's weight stands for"
    )
    return {
        "model": f"{p['formulation']} formulation, {p['size']} size, {p['norm']} norm, "
        f"{p['loss']} loss with margin {p['margin']}",
        "weights": ", ".join(f"{key} = {p[key]}" for key in prices),
        "data": f"{len(X)} rows ({labels}), {len(X[0])} columns, "
        + ("standardised" if p["standardize"] else "not standardised"),
        "SHA-256 of [X, y]": sha256(table),
        "sample weights": "all 1" if set(weights) == {1} else f"SHA-256 {sha256(weights)}",
        "proof": document["proof"]["kind"],
        **({"version 1": caveat} if document["version"] == 1 else {}),
        "PROVEN": f"{lower} <= optimum <= objective of the matrix <= {upper}{gap}",
    }


def check_file(path: str) -> dict[str, str]:
    """Check a file, and return what it proves."""
    try:
        with open(path, "rb") as stream:  # noqa: PTH123
            text = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise CertificateError(f"the file cannot be read ({error.strerror})") from None
    require(len(text) <= MAX_BYTES, f"the file is larger than {MAX_BYTES:,} bytes")
    require(text.count(b",") < MAX_NUMBERS, f"the file has more than {MAX_NUMBERS:,} values")
    require(text.rstrip().endswith(b"}"), "the file is cut short, or is not JSON")
    try:
        check(document := parse(text))
    except MemoryError:
        raise CertificateError("there is too little memory to check it") from None
    return describe(document)


def main(arguments: Sequence[str]) -> int:
    """Print the verdict on one file, and return the exit status."""
    if len(arguments) != 1:
        print("usage: python checker.py proof.json", file=sys.stderr)
        return 2
    try:
        print("\n".join(map(": ".join, check_file(arguments[0]).items())))
    except CertificateError as error:
        print(f"REFUSED: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
