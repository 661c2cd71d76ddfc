"""What the methods may ask of an agent's objective and constraints. Points are (S, m)."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, TypeAlias

from paretomesh.transport.codec import Array

# How much of the objective takes part: all of it, only its non-smooth part, or none.
Part: TypeAlias = Literal["all", "kinked", "none"]


class Proximal(NamedTuple):
    """Minimize part(y) + pull·(y − x) + ½ (y − x)ᵀ metric (y − x) over the agent's feasible set."""

    x: Array
    pull: Array
    metric: Array
    part: Part
    accuracy: float  # relative to the length of the move


class Balance(NamedTuple):
    """How a point looks to one agent, given the multipliers that came with it."""

    force: Array  # a subgradient of the objective, plus the constraints' reactions
    magnitude: Array  # the size of the terms in `force`, before they cancel
    curvature: Array  # the Hessian, made stiff across every kink and constraint that holds
    gap: Array  # (S,): how many `lengths` away the multipliers would be exactly right


class LocalProblem(Protocol):
    @property
    def may_block(self) -> bool:
        """Whether a call can take long enough to make a waiting peer wonder."""

    @property
    def constrained(self) -> bool: ...

    @property
    def convex(self) -> bool:
        """False if the objective or a constraint may curve downwards."""

    @property
    def multipliers(self) -> int:
        """The numbers per setting that one `minimize` hands to the next. Zeros will do at first."""

    @property
    def gradient(self) -> Callable[[Array], Array]:
        """A subgradient of the objective."""

    @property
    def smooth_gradient(self) -> Callable[[Array], Array]:
        """The gradient of all but the "kinked" part."""

    def value(self, x: Array) -> Array:
        """The objective; nan where it is not defined."""

    def violation(self, x: Array) -> Array:
        """0 inside the bounds and constraints, and larger the further outside."""

    def enter(self, x: Array) -> Array:
        """The start `x`, moved inside the bounds to where the formulas are defined, if possible."""

    def require(self, part: Part) -> None:
        """Raises InputError if `minimize` cannot be afforded for this part."""

    def minimize(self, proximal: Proximal, multipliers: Array) -> tuple[Array, Array]:
        """The minimizer and its multipliers; nan if the problem is not defined at `proximal.x`."""

    def with_subgradients(self, x: Array, multipliers: Array) -> Array:
        """Multipliers of a projection, completed by the objective's own subgradients at `x`."""

    def curvature(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """A semidefinite measure of curvature, and the share of it that in truth bends down."""

    def balance(self, x: Array, multipliers: Array, lengths: Array, energy: Array) -> Balance:
        """Kinks and constraints are as stiff as their multipliers over `lengths` (S, m)."""

    def cuts(self, point: Array) -> tuple[Array, Array]:
        """Half-spaces `normal·(x − point) + excess <= 0` that hold the feasible set."""

    def undefined(self, x: Array) -> str | None:
        """What cannot be evaluated at the one point `x` (m,), if anything."""
