"""A team's problem as its user states it. It is checked when it is run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import networkx
    from numpy.typing import ArrayLike


@dataclass
class Agent:
    """One member of the team. No other agent learns its objective or its constraints.

    Attributes:
        name: Any printable text, different from the other agents' names.
        objective: What this agent wants to be small: a formula such as "(x - 1)^2", a function of
            the decision vector, or a dict such as {"quadratic": Q, "linear": b},
            {"least_squares": X, "target": y}, {"logistic": X, "target": y} or {"cvxpy": function}.
        priorities: How much it cares about each agent's objective: positive numbers in agent
            order, or a dict by name with "*" for the rest. They are scaled to sum to 1.
        start: Its first decision vector, or one number for every variable.
        step: Its own step, in place of the scenario's.
        constraints: Formulas such as "x + y <= 4" that only this agent knows.
        gradient: The gradient of an objective that is a function.
    """

    name: str
    objective: str | Callable[..., Any] | Mapping[str, Any]
    priorities: "ArrayLike | Mapping[str, float] | None" = None
    start: "ArrayLike" = 0
    step: float | None = None
    constraints: str | Sequence[str] = ()
    gradient: Callable[..., Any] | None = None


@dataclass
class Scenario:
    """Agents, the variables that they decide together, their network and the method.

    Each attribute means what the scenario file's key of the same name does, except:

    Attributes:
        variables: Names, or a count m, which gives x1 … xm.
        graph: A networkx graph, a topology's name, pairs of agents' names, or a graph file's
            `Path`. Nodes are the agents' names, or their places counted from 0.
        transport_options: Each transport's options under its name, as in
            {"mqtt": {"broker": "localhost:1883"}}. Your own transport's go under "options".
        source: The file that it was loaded from. Relative paths start at that file's folder.
        notes: Remarks from reading that file, which are shown with the run's warnings.
    """

    agents: Sequence[Agent]
    variables: int | Sequence[str]
    _: KW_ONLY
    graph: "networkx.Graph[Any] | str | Path | Iterable[Sequence[str | int]]" = "complete"
    lower: "ArrayLike | None" = None
    upper: "ArrayLike | None" = None
    constraints: str | Sequence[str] = ()
    method: str = "priority-gradient"
    step: float | None = None
    step_decay: float = 0.0
    priority_step: float | None = None
    rounds: int | None = None
    tolerance: float | None = None
    barrier_every: int = 1
    name: str = "scenario"
    seed: int = 0
    transport: str = "zeromq"
    transport_options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    timeout: float = 30.0
    on_lost: str = "fail"
    faults: Mapping[str, float] = field(default_factory=dict)
    sweep: Mapping[str, Any] = field(default_factory=dict)
    changes: Sequence[Mapping[str, Any]] = ()
    source: Path | None = field(default=None, compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
