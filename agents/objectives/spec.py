"""How each kind of objective is described: plain data that can be stored and handed over."""

from typing import Any, TypeAlias

from msgspec import Struct

from paretomesh.common.codec import Array


class Formula(Struct, frozen=True, tag="formula"):
    text: str


class Quadratic(Struct, frozen=True, tag="quadratic"):
    """½ xᵀ matrix x + vectorᵀ x + constant. A one-dimensional `matrix` is a diagonal."""

    matrix: Array
    vector: Array
    constant: float = 0.0


class _Fit(Struct, frozen=True):
    """A mean loss over the rows, plus l1 ‖x‖₁ + l2 ‖x‖² over the penalized variables.

    `features` has a column per variable. `intercept` is the index of the variable whose column is
    all ones and which is not penalized.
    """

    features: Array
    targets: Array
    l1: float = 0.0
    l2: float = 0.0
    intercept: int | None = None


class LeastSquares(_Fit, frozen=True, tag="least-squares"):
    """The loss is (features·x − targets)²."""


class Logistic(_Fit, frozen=True, tag="logistic"):
    """The logistic loss of 0/1 `targets`."""


class PythonFunction(Struct, frozen=True, tag="python"):
    """`name` in `file` returns a number, and `gradient` in `gradient_file` its gradient."""

    file: str
    name: str
    gradient_file: str | None = None
    gradient: str | None = None


class CvxpyFunction(Struct, frozen=True, tag="cvxpy"):
    """`name` in `file` returns a CVXPY expression, or (expression, constraints)."""

    file: str
    name: str


class InMemory(Struct, frozen=True, tag="in-memory"):
    """Callables given through the API. They cannot be stored or handed to another process."""

    function: Any
    gradient: Any = None
    cvxpy: bool = False


ObjectiveSpec: TypeAlias = (
    Formula | Quadratic | LeastSquares | Logistic | PythonFunction | CvxpyFunction | InMemory
)


def is_cvxpy(objective: ObjectiveSpec) -> bool:
    return objective.cvxpy if isinstance(objective, InMemory) else type(objective) is CvxpyFunction


def is_python(objective: ObjectiveSpec) -> bool:
    return isinstance(objective, PythonFunction | InMemory) and not is_cvxpy(objective)
