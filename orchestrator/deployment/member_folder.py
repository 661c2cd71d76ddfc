"""A member's folder: what it holds, and reading it back.

agent.json or orchestrator.json   the member's part of the scenario, and its peers
secret.key                        its secret, mode 0600
code/, transport/                 copies of the user's files; the JSON names them by relative path
state/                            an agent's checkpoints and log
"""

import dataclasses
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from paretomesh.agents.objectives.spec import CvxpyFunction, ObjectiveSpec, PythonFunction
from paretomesh.agents.spec import AgentSpec
from paretomesh.common.codec import from_json, to_json
from paretomesh.common.errors import InputError
from paretomesh.common.files import write_atomically
from paretomesh.scenarios.team import TeamPlan
from paretomesh.transport.wiring import NodeConfig, Secrets

FORMAT = 1
AGENT_FILE, ORCHESTRATOR_FILE, KEY_FILE = "agent.json", "orchestrator.json", "secret.key"
MANIFEST_FILE = "deployment.json"
STATE, TRANSPORT_FILES = "state", "transport"
# A heuristic: nobody reads a larger file by eye, and indenting would multiply its size.
_MAX_INDENTED_BYTES = 1 << 18
_DEPLOY_AGAIN = "Copy the whole folder again, or deploy again and hand out all the new folders."


class MemberPart(Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    node: NodeConfig = field(name="station")
    # The same, with the addresses that hold under Compose.
    compose_node: NodeConfig = field(name="compose_station")
    wait_s: float  # for the others to start


class AgentPart(MemberPart, frozen=True, kw_only=True):
    spec: AgentSpec
    timeout_s: float
    follow: bool = False  # it matters only to an agent that runs with no orchestrator


class OrchestratorPart(MemberPart, frozen=True, kw_only=True):
    plan: TeamPlan
    follow: bool
    checkpoint_every_s: float


class Manifest(Struct, frozen=True):
    """deployment.json. It is beside the members' folders, to detect one from another deployment."""

    format: int
    deployment: str
    transport: str


class _Key(Struct, frozen=True):
    format: int
    deployment: str
    node: str = field(name="station")
    secrets: Secrets


class _FormatOnly(Struct):
    """Decoded first, since a newer format may not decode as this one."""

    format: int


Part = TypeVar("Part", bound=MemberPart)
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class MemberFolder(Generic[Part]):
    """A member that is ready to run. Every path in it is absolute."""

    path: Path
    part: Part
    node: NodeConfig  # `part.node`, or under Compose `part.compose_node`
    secrets: Secrets
    warnings: tuple[str, ...]


def write_folder(path: Path, part: MemberPart, secrets: Secrets) -> None:
    key = _Key(FORMAT, part.node.run_id, part.node.name, secrets)
    write_json(path / (AGENT_FILE if isinstance(part, AgentPart) else ORCHESTRATOR_FILE), part)
    write_json(path / KEY_FILE, key, 0o600)


def write_json(path: Path, value: object, mode: int = 0o666) -> None:
    data = to_json(value)
    if len(data) < _MAX_INDENTED_BYTES:
        data = msgspec.json.format(data)
    write_atomically(path, data + b"\n", mode)


def read_agent_folder(path: Path, compose: bool = False) -> MemberFolder[AgentPart]:
    """Raises InputError. None of the user's code is run."""
    folder = _read_folder(path, AGENT_FILE, AgentPart, compose, depth=2)
    spec = with_files(folder.part.spec, lambda file: str(folder.path / file))
    return dataclasses.replace(folder, part=replace(folder.part, spec=spec))


def read_orchestrator_folder(path: Path, compose: bool = False) -> MemberFolder[OrchestratorPart]:
    return _read_folder(path, ORCHESTRATOR_FILE, OrchestratorPart, compose, depth=1)


def add_transport_to_path(folder: MemberFolder[Any]) -> None:
    """Let a user's own transport be imported from its copy in the folder."""
    copies = folder.path / TRANSPORT_FILES
    if copies.is_dir() and str(copies) not in sys.path:
        sys.path.append(str(copies))


def with_files(spec: AgentSpec, moved: Callable[[str], str]) -> AgentSpec:
    """The spec with `moved` applied to the path of each file of code."""

    def change(objective: ObjectiveSpec) -> ObjectiveSpec:
        if isinstance(objective, PythonFunction) and objective.gradient_file:
            objective = replace(objective, gradient_file=moved(objective.gradient_file))
        if isinstance(objective, PythonFunction | CvxpyFunction):
            return replace(objective, file=moved(objective.file))
        return objective

    return spec.with_objectives(change)


def _read_folder(
    path: Path, file: str, kind: type[Part], compose: bool, depth: int
) -> MemberFolder[Part]:
    _check_kind(path, file)
    part = _read(path / file, kind)
    node = part.compose_node if compose else part.node
    secrets = _read_key(path / KEY_FILE, node)
    absolute = path.resolve()
    options = {
        key: str(absolute / value) if key.endswith("_file") else value
        for key, value in node.options.items()
    }
    warnings = _manifest_warnings(absolute, depth, node)
    if (path / KEY_FILE).stat().st_mode & 0o077:
        warnings.append(f"Other users may be able to read {path / KEY_FILE}. Give it mode 600.")
    return MemberFolder(absolute, part, replace(node, options=options), secrets, tuple(warnings))


def _check_kind(path: Path, file: str) -> None:
    try:
        found = os.listdir(path)  # noqa: PTH208 (only the names are wanted)
    except OSError as error:
        raise _unreadable(path, error) from error
    if file in found:
        return
    whose = "an agent's" if file == AGENT_FILE else "the orchestrator's"
    remedies = {
        AGENT_FILE: "It is an agent's: run it with `paretomesh agent`.",
        ORCHESTRATOR_FILE: "It is the orchestrator's: run it with `paretomesh orchestrator`.",
        MANIFEST_FILE: "It is a whole deployment: name agents/NAME or orchestrator in it.",
    }
    remedy = next((text for name, text in remedies.items() if name in found), None)
    raise InputError(
        f"{path} is not {whose} folder: it has no {file}. "
        + (remedy or "Give a folder that `paretomesh deploy` wrote.")
    )


def _read(path: Path, kind: type[T]) -> T:
    try:
        data = path.read_bytes()
        found = from_json(data, _FormatOnly).format
        if found == FORMAT:
            return from_json(data, kind)
    except OSError as error:
        raise _unreadable(path, error) from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. {_DEPLOY_AGAIN}") from None
    raise InputError(
        f"{path} has format {found}, and this paretomesh reads format {FORMAT}. Upgrade paretomesh."
    )


def _unreadable(path: Path, error: OSError) -> InputError:
    remedy = "Check the path, and that the folder from `paretomesh deploy` was copied whole."
    if isinstance(error, PermissionError):
        remedy = "Run as the folder's owner; under Compose, set PARETOMESH_USER to its UID:GID."
    return InputError(f"Cannot read {path}: {error.strerror}. {remedy}")


def _read_key(path: Path, node: NodeConfig) -> Secrets:
    key = _read(path, _Key)
    if key.deployment != node.run_id:
        cause = "it is from another deployment"
    elif key.node != node.name:
        cause = "it belongs to another member of the team"
    elif (node.transport == "zeromq") != (key.secrets.secret_key is not None):
        cause = f"it was made for another transport than {node.transport}"
    elif not _secrets_match(key.secrets, node):
        cause = "it is not the one that this member's peers expect"
    else:
        return key.secrets
    raise InputError(f"{path} is the wrong key for its folder: {cause}. {_DEPLOY_AGAIN}")


def _secrets_match(secrets: Secrets, node: NodeConfig) -> bool:
    if secrets.secret_key is None:
        keys = secrets.link_keys or {}  # each is 32 bytes, for HMAC-SHA-256
        try:
            return all(len(bytes.fromhex(keys.get(peer, ""))) == 32 for peer in node.peers)
        except ValueError:
            return False
    import zmq

    try:
        return zmq.curve_public(secrets.secret_key.encode()).decode() == node.public_key
    except (ValueError, zmq.ZMQError):
        return False


def _manifest_warnings(path: Path, depth: int, node: NodeConfig) -> list[str]:
    """Warn if the manifest, `depth` levels up, is of another deployment.

    Two deployments use different ports, so their members would wait for each other with no error.
    """
    try:
        manifest = _read(path.parents[depth - 1] / MANIFEST_FILE, Manifest)
    except (InputError, IndexError):
        return []
    if manifest.deployment == node.run_id and manifest.transport == node.transport:
        return []
    text = "This folder is from another deployment than the folders around it"
    if manifest.transport != node.transport:
        text += f": it uses the {node.transport} transport, and they use {manifest.transport}"
    return [f"{text}. They cannot work together."]
