"""The classifier's parameters, checked, and with each "auto" or None resolved."""

from dataclasses import dataclass
from typing import Any

from esmopt._support.checks import check_choice, check_count, check_number
from esmopt.errors import InaccurateWarning, InputError, RuleWarning
from esmopt.formulations import Variant
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.parts.kernels import Kernel
from esmopt.selection.multi_class import check_multi_class
from esmopt.selection.rejection import GOALS, Goal
from esmopt.tabular.components import KERNELS, MapSettings
from esmopt.tabular.defaults import choose_variant
from esmopt.tabular.rejection import Policy

POLICIES = ("threshold", *GOALS)

_AS_GIVEN = ("threshold", "calibrate", "outlier_margin", "outlier_rate")


@dataclass(frozen=True)
class Settings:
    """What a fit needs to know. Most fields are the parameters of the same name."""

    variant: Variant
    kernel: MapSettings | None
    has_own_solver: bool
    seed: int
    calibrate: bool
    threshold: float | None
    goal: Goal
    multi_class: str
    outlier_margin: float | None
    outlier_rate: float | None
    is_scored: bool = False

    @classmethod
    def of(cls, params: dict[str, Any], seed: int = 0, n_rows: int = 0) -> "Settings":
        """Check an estimator's parameters, and fill in those that are "auto" or None."""
        _check(params)
        parts, (name, part) = (params["formulation"], params["solver"]), _kernel(params["kernel"])
        formulation = choose_variant(*parts).formulation
        if formulation.kernel and name not in ("auto", None):
            raise InputError(
                f"Both the classifier and its formulation have a kernel: {params['kernel']!r} and "
                f"{formulation.kernel!r}. Give only one."
            )
        if isinstance(formulation.class_weight, dict):
            raise InputError(
                "The formulation's class_weight names labels, which the classifier's ellipsoids do "
                "not see. Pass that dict as the classifier's own class_weight."
            )
        if name == "auto" and (formulation.kernel or "cohesion" not in formulation.extras):
            name = None
        elif name == "auto":
            name = "learned" if params["n_components"] is None else "rbf"
        if _learns(part):
            raise InputError(
                f"The kernel {part!r} learns from the rows, so it belongs to a formulation: pass "
                "MidpointFormulation(kernel=...) as the classifier's formulation."
            )
        if (kernel := part or formulation.kernel) and not kernel.takes_measurements:
            raise InputError(
                f"ESMClassifier cannot use {kernel!r}, whose input is row numbers: it needs real "
                "columns to encode and to test for outliers. Pass a function k(A, B) as the "
                "kernel, or use Formulation.solve."
            )
        shape = [params[key] for key in ("gamma", "degree", "n_components", "metric_power")]
        multi_class = params["multi_class"] or ("auto" if _learns(formulation.kernel) else "ovo")
        check_multi_class(multi_class)
        on_axes = name == "learned" and multi_class != "joint"
        return cls(
            variant=choose_variant(*parts, seed, n_rows, on_axes),
            goal=Goal.of(params, rivals=("threshold",)),
            multi_class=multi_class,
            kernel=None if name is None else MapSettings._make([name, *shape, part]),
            has_own_solver=params["solver"] is not None,
            seed=seed,
            **{key: params[key] for key in _AS_GIVEN},
        )

    @property
    def kernel_name(self) -> str | None:
        """The name of the map, if there is one."""
        return None if self.kernel is None else self.kernel.name

    @property
    def is_learned(self) -> bool:
        """Whether the map is the learned one."""
        return self.kernel_name == "learned"

    @property
    def has_learning_kernel(self) -> bool:
        """Whether the formulation has a kernel that learns from the rows."""
        return _learns(self.variant.formulation.kernel)

    @property
    def has_quick_folds(self) -> bool:
        """Whether the folds use cheap fits: the formulation is convex, and has a kernel."""
        formulation = self.variant.formulation
        is_convex = formulation.kernel is not None and "convex" in formulation.structures
        return is_convex and not (self.has_own_solver or formulation.shape)

    @property
    def needs_folds(self) -> bool:
        """Whether any stage is fitted on held-out rows."""
        uses = self.is_scored, self.calibrate, self.outlier_margin, self.goal.needs_rows
        return self.is_learned or any(uses)

    @property
    def on_separation(self) -> bool:
        """Whether rows are rejected by their r, and not by their probability."""
        return self.threshold is not None or not self.calibrate

    def policy(self, n_classes: int) -> Policy:
        """Return the rejection policy, before any threshold that held-out rows decide."""
        if self.on_separation:
            least = DEFAULT_THRESHOLD if self.threshold is None else self.threshold
        else:
            least = self.goal.least_probability
        return Policy(n_classes, self.on_separation, threshold=least)

    def minds(self, warning: Warning) -> bool:
        """Tell whether a solver's warning affects this classifier's predictions."""
        if isinstance(warning, RuleWarning):
            return self.on_separation
        if isinstance(warning, InaccurateWarning):
            # The default solver rounds the hinges widely on purpose.
            return self.has_own_solver or self.has_quick_folds
        # An interval's shape says only how much the scores overlap, which calibration accounts for.
        return self.on_separation or not self.is_learned


def _learns(kernel: Kernel | None) -> bool:
    return kernel is not None and kernel.defines("fit")


def _kernel(given: Any) -> tuple[str | None, Kernel | None]:
    """Return the name of the map, and the kernel if it is given as a part or as a function."""
    if given is None or (isinstance(given, str) and given in ("auto", *KERNELS)):
        return given, None
    if isinstance(given, str) and given != "precomputed":
        check_choice("kernel", given, dict.fromkeys(("auto", *KERNELS, *Kernel.registered())))
    part = Kernel.resolve(given)
    return part.name, part


def _check(params: dict[str, Any]) -> None:
    if _kernel(params["kernel"])[0] == "learned" and params["n_components"] is not None:
        raise InputError(
            "n_components does not apply to the learned kernel. Leave it out, or use kernel='rbf'."
        )
    check_number("gamma", params["gamma"], positive=True)
    check_number("metric_power", params["metric_power"])
    check_count("degree", params["degree"])
    if params["n_components"] is not None:
        check_count("n_components", params["n_components"])
    if params["outlier_margin"] is not None:
        check_number("outlier_margin", params["outlier_margin"], positive=True)
    if params["outlier_rate"] is not None:
        check_number("outlier_rate", params["outlier_rate"], at_most=1)
    Goal.of(params, rivals=("threshold",))
    for name in ("reject_cost", "max_class_error"):
        if params[name] is not None and not params["calibrate"]:
            raise InputError(f"{name} needs probabilities. Use calibrate=True, or a threshold.")
