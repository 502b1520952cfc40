"""A kernel that cannot be used is refused with its true cause."""

import numpy as np
import pytest
from reference import clouds
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.metrics.pairwise import chi2_kernel, rbf_kernel

from esmopt import (
    Bounded,
    ESMClassifier,
    Formulation,
    MidpointFormulation,
    PrecomputedKernel,
    RBFKernel,
)
from esmopt.errors import InputError

X, Y = clouds(40)
HISTOGRAMS = np.random.default_rng(0).dirichlet(np.ones(4), 40)


def intersection(A, B):
    return np.minimum(A[:, None], B).sum(axis=2)


@pytest.mark.parametrize("kernel", [chi2_kernel, intersection])
@pytest.mark.parametrize("landmarks", [None, 20])
def test_a_kernel_on_histograms_needs_the_raw_columns(kernel, landmarks):
    formulation = MidpointFormulation(kernel=kernel, landmarks=landmarks)
    with pytest.raises(
        InputError, match=r"after their columns were standardised.*standardize=False"
    ):
        formulation.bind(HISTOGRAMS, Y)
    assert formulation.replace(standardize=False).bind(HISTOGRAMS, Y).dimension > 4
    with pytest.raises(InputError, match="after their columns were standardised"):
        ESMClassifier(kernel=kernel).fit(HISTOGRAMS, Y)


def test_a_rounded_gram_matrix_gets_a_way_out():
    gram, rows = rbf_kernel(X, gamma=0.1).round(4), np.arange(40)[:, None]
    with pytest.raises(InputError, match="rounded to a few decimals") as raised:
        Formulation(kernel=PrecomputedKernel(gram)).bind(rows, Y)
    ridge = float(str(raised.value).split("or add ")[1].split()[0])
    assert Formulation(kernel=PrecomputedKernel(gram + ridge * np.eye(40))).bind(rows, Y).dimension


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Formulation(kernel=2 * (RBF() + WhiteKernel(10))), "has a WhiteKernel"),
        (lambda: Formulation(kernel="precomputed"), r"PrecomputedKernel\(gram\)"),
        (lambda: ESMClassifier(kernel="precomputed").fit(X, Y), r"PrecomputedKernel\(gram\)"),
        (lambda: Bounded(1e-200), "too small"),
        (lambda: ESMClassifier(kernel="rbf").set_params(kernel__gamma=2), "classifier's own gamma"),
    ],
)
def test_the_message_names_the_fix(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_kernels_field_is_a_parameter_of_the_classifier():
    model = ESMClassifier(kernel=RBFKernel(1))
    assert model.set_params(kernel__gamma=2).get_params()["kernel__gamma"] == 2
    assert ESMClassifier(kernel=RBF()).set_params(kernel__length_scale=3).kernel == RBF(3)
