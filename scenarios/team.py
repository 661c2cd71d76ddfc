"""A checked scenario, split into what the orchestrator knows and what each agent knows."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from msgspec import Struct

from paretomesh.agents.spec import AgentSpec, Algorithm, Budget, Settable
from paretomesh.agents.variables import Shapes
from paretomesh.common.codec import Array
from paretomesh.transport.faults import Faults


def concealed(parameter: str) -> str:
    """Lets the orchestrator check a change of an agent's parameter without being told its name."""
    return hashlib.blake2b(parameter.encode(errors="replace"), digest_size=8).hexdigest()


class Network(Struct, frozen=True, kw_only=True):
    transport: str = "zeromq"
    options: dict[str, Any] = {}  # the chosen transport's own
    timeout_s: float = 30.0  # heuristic: a shorter one takes slow agents for lost ones
    on_lost: Literal["fail", "leave"] = "fail"
    faults: Faults = Faults()


class Change(Struct, frozen=True):
    """After `round` rounds, `agent` has new `priorities` or `parameters`, or else leaves.

    Only the parameters' names are here, since their values stay with the agent.
    """

    round: int
    agent: int
    priorities: Array | None
    parameters: tuple[str, ...] = ()

    @property
    def is_leaving(self) -> bool:
        return self.priorities is None and not self.parameters


class FrontRequest(Struct, frozen=True):
    """A sweep whose settings are chosen as it goes. `base` is the mean of the stated rows."""

    points: int
    base: Array
    between: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    fills: bool = False  # whether min-max may fill what weighted sums miss
    convex: bool = True  # if not, the search also chooses starts, within the scenario's bounds
    lower: Array | None = None
    upper: Array | None = None
    is_large: bool = False  # it then pays to try fewer settings, in more batches


class TeamPlan(Struct, frozen=True, kw_only=True):
    """What the orchestrator is given. It holds no objective, since those are private."""

    name: str
    seed: int
    agents: tuple[str, ...]
    variables: tuple[str, ...]
    edges: tuple[tuple[int, int], ...]
    algorithm: Algorithm
    network: Network
    steps: tuple[float | None, ...]
    changes: tuple[Change, ...] = ()  # in order of round
    settings: int = 1  # the rows in each agent's own `priorities`
    front: FrontRequest | None = None
    constrained: bool = False  # whether any agent has a bound or a constraint
    # Whether the problem is proven convex. None if no proof was tried, as in a single run or a
    # record from release 0.1.
    convex: bool | None = None
    shapes: Shapes = {}  # of the named arrays that make up `variables`, if shapes were given
    # Those of `objectives` that are maximized. Records hold what is minimized.
    maximizing: tuple[int, ...] = ()
    owners: dict[str, int] = {}  # for each of `shapes` that is an agent's own, named OWNER.NAME
    budgets: tuple[Budget, ...] = ()  # caps come last
    contributors: tuple[int, ...] = ()  # as in AgentSpec
    criteria: tuple[str, ...] = ()
    settable: dict[int, Settable] = {}  # by agent, with each name `concealed`
    targets: Array | None = None  # (objectives,) for min-max, in the sign of what is minimized

    @property
    def objectives(self) -> tuple[str, ...]:
        """The names of what priorities are stated over."""
        return self.criteria or self.agents

    @property
    def objective_noun(self) -> str:
        return "criterion" if self.criteria else "agent"


@dataclass(frozen=True)
class Team:
    plan: TeamPlan
    specs: tuple[AgentSpec, ...]
    warnings: tuple[str, ...] = ()
    shared_parameters: tuple[str, ...] = ()  # any other in a spec is that agent's own
    private_files: tuple[frozenset[Path], ...] = ()  # by agent: those of its own parameters
