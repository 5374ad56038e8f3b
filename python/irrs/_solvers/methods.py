"""Parameter classes for the built-in first-order methods, and the parser of their names.

Input: a method name such as "pgd_1e-2", or constructor arguments. Output: a validated `Method`, and
the parameter dictionary that the core takes. The algorithms themselves are in the core.
"""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from irrs._core import check_method
from irrs._runtime import validation

if TYPE_CHECKING:
    from irrs._core import _MethodParameters


def _format_learning_rate(learning_rate: float) -> str:
    """Return `learning_rate` in the notation of method names: 1e0, 1e-2, 2.5e-1."""
    return np.format_float_scientific(learning_rate, trim="-", exp_digits=1).replace("+", "")


@dataclass(frozen=True)
class Method:
    """The base class of the built-in methods and their parameters. Instantiate a subclass."""

    _algorithm: ClassVar[str] = ""

    def __post_init__(self) -> None:
        check_method(get_method_parameters(self))

    @property
    def name(self) -> str:
        """The method name that `solve` and the command line accept."""
        return self._algorithm


def get_method_parameters(method: Method) -> _MethodParameters:
    """Return the validated parameters of `method`, in the format that the core takes."""
    return {
        "algorithm": method._algorithm,
        "learning_rate": validation.validate_number("lr", getattr(method, "lr", 1.0)),
        "beta1": validation.validate_number("beta1", getattr(method, "beta1", 0.0)),
        "beta2": validation.validate_number("beta2", getattr(method, "beta2", 0.0)),
    }


class Auto(Method):
    """The default method.

    A warm-up phase with large steps selects a region, projected L-BFGS converges there, and
    restarts from perturbations of the result search for a better local optimum.
    """

    _algorithm = "auto"


class RM(Method):
    """Regret matching: probabilities are proportional to the positive cumulative regrets."""

    _algorithm = "rm"


class RMPlus(Method):
    """Regret matching that clips the cumulative regrets at 0 after every step."""

    _algorithm = "rm+"


class RMPlusLazy(Method):
    """RM+ that skips the update of each infoset whose gap is within the tolerance."""

    _algorithm = "rm+lazy"


class PRM(Method):
    """Predictive regret matching, with the last gradient as the prediction of the next."""

    _algorithm = "prm"


class PRMPlus(Method):
    """Predictive regret matching with clipped regrets."""

    _algorithm = "prm+"


@dataclass(frozen=True)
class _GradientMethod(Method):
    lr: float = 0.1

    @property
    def name(self) -> str:
        return f"{self._algorithm}_{_format_learning_rate(float(self.lr))}"


class PGD(_GradientMethod):
    """Projected gradient ascent: `x ← Π(x + lr g)`."""

    _algorithm = "pgd"


class OptGD(_GradientMethod):
    """Optimistic gradient ascent: `y ← Π(y + lr g)`, then `x ← Π(y + lr g)`."""

    _algorithm = "optgd"


@dataclass(frozen=True)
class AMSGrad(_GradientMethod):
    """AMSGrad without bias correction: `x ← Π(x + lr m / √v̂)`.

    The projection `Π` uses the weights `√v̂`.
    """

    beta1: float = 0.9
    beta2: float = 0.999
    _algorithm = "ams"

    @property
    def name(self) -> str:
        learning_rate = _format_learning_rate(float(self.lr))
        return f"ams_a{learning_rate}_b{float(self.beta1)}_c{float(self.beta2)}"


METHOD_CLASSES: dict[str, type[Method]] = {
    method_class._algorithm: method_class
    for method_class in (Auto, PGD, OptGD, AMSGrad, RM, RMPlus, PRM, PRMPlus, RMPlusLazy)
}
_NUMBER_PATTERN = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_CLASSES_BY_NAME_PATTERN: dict[str, type[Method]] = {
    f"pgd_{_NUMBER_PATTERN}": PGD,
    f"optgd_{_NUMBER_PATTERN}": OptGD,
    f"ams_a{_NUMBER_PATTERN}_b{_NUMBER_PATTERN}_c{_NUMBER_PATTERN}": AMSGrad,
}


def parse_method(method: object, extra_names: tuple[str, ...] = ()) -> Method:
    """Return the `Method` for `method`, which is an instance, a subclass or a name.

    The error for an unknown name also lists the names in `extra_names`.
    """
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method) and method._algorithm:
        return method()
    name = str(method).strip().lower()
    if name in METHOD_CLASSES:
        return METHOD_CLASSES[name]()
    for pattern, method_class in _CLASSES_BY_NAME_PATTERN.items():
        if match := re.fullmatch(pattern, name):
            return method_class(*map(float, match.groups()))
    examples = ", and settings such as pgd_1e-2, optgd_1e0 or ams_a1e-1_b0.9_c0.999"
    raise validation.make_unknown_name_error(
        "method", method, [*METHOD_CLASSES, *extra_names], examples
    )
