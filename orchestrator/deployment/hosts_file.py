"""The hosts file: where each member of a deployment runs, and its transport's options there."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import values
from paretomesh.scenarios.checks.network import OPTION_TABLES, option_table
from paretomesh.scenarios.names import TeamNames
from paretomesh.scenarios.readers.toml import read_toml
from paretomesh.transport.builtin.lookups import ip_address
from paretomesh.transport.wiring import Address

FORMAT = 1
# The orchestrator's default port; the agents' follow in order. It is arbitrary, but low enough that
# the largest team stays below Linux's ephemeral ports, which start at 32,768.
FIRST_PORT = 17_400
_HINTS = values.meant(address="host hostname ip advertise connect", bind="listen", agents="agent")
_HINTS["port"] = 'Write address = "HOST:PORT".'
_HOST_NAME = re.compile(r"(?!-)[\w-]{1,63}(\.[\w-]{1,63})*\.?", re.ASCII)
_FORMS = 'Write "HOST" or "HOST:PORT", with an IPv6 address in square brackets.'


@dataclass(frozen=True)
class HostsFile:
    """Each list has the orchestrator first, then the agents in order."""

    addresses: list[Address] | None  # None if the transport needs none
    shared_options: dict[str, Any]
    own_options: list[dict[str, Any]]


def read_hosts_file(
    path: Path, agents: Sequence[str], transport: str, needs_addresses: bool, notes: list[str]
) -> HostsFile:
    document = read_toml(path, notes)
    with values.at(path):
        values.table(document, ("format", "orchestrator", "agents", *OPTION_TABLES), _HINTS)
        if document.get("format", FORMAT) != FORMAT:
            raise InputError(
                f"format: {wording.shown(document['format'])} is not known. This paretomesh reads "
                f"format {FORMAT}; upgrade it."
            )
        entries = {"orchestrator": document.get("orchestrator")}
        with values.at("agents"):
            entries |= _agent_entries(document.get("agents", {}), TeamNames(agents))
        addresses, own_options = {}, []
        for position, (key, entry) in enumerate(entries.items()):
            with values.at(key):
                given = {"address": entry} if isinstance(entry, str) else entry
                keys = ("address", "bind", *OPTION_TABLES)
                table = values.table({} if given is None else given, keys, _HINTS)
                own_options.append(_options(table, transport, path.parent))
                if needs_addresses:
                    addresses[key] = _address(table, FIRST_PORT + position)
        _check_conflicts(addresses, notes)
        shared_options = _options(document, transport, path.parent)
    return HostsFile(list(addresses.values()) or None, shared_options, own_options)


def _is_loopback(host: str) -> bool:
    ip = ip_address(host)
    return ip.is_loopback if ip else host.lower().rstrip(".") == "localhost"


def _agent_entries(given: Any, team: TeamNames) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError('must be a table. Write [agents], then NAME = "HOST:PORT" for each.')
    found: dict[int, Any] = {}
    for name, entry in given.items():
        index = team.find(name)
        if index is None:
            raise team.unknown(name)
        if index in found:
            raise InputError(f"{team.names[index]!r} is given twice. Keep one.")
        found[index] = entry
    return {f"agents[{name!r}]": found.get(index) for index, name in enumerate(team.names)}


def _options(table: Mapping[str, Any], transport: str, folder: Path) -> dict[str, Any]:
    name = transport if transport in (*OPTION_TABLES, "zeromq") else "options"
    return option_table(table.get(name, {}), name, folder)


def _address(table: Mapping[str, Any], default_port: int) -> Address:
    if "address" not in table:
        raise InputError('has no address. Add address = "HOST:PORT", where its peers reach it.')
    with values.at("address"):
        host, port = _host_and_port(table["address"], default_port)
        if (ip := ip_address(host)) and ip.is_unspecified:
            raise InputError(f"peers cannot dial {host}. Give that as bind, and the real one here.")
    with values.at("bind"):
        anywhere = "::" if ":" in host else "0.0.0.0"
        bind = _host_and_port(table["bind"], port, anywhere) if "bind" in table else (host, port)
        # A socket on :: takes IPv4 as well.
        if ip and (own := ip_address(bind[0])) and own.version != ip.version and str(own) != "::":
            raise InputError(
                f"{bind[0]} is an IPv{own.version} address, but peers will dial {host}, which is "
                f'IPv{ip.version}. Write bind = "{anywhere}".'
            )
    return Address(host, port, *bind)


def _host_and_port(value: Any, default_port: int, anywhere: str = "0.0.0.0") -> tuple[str, int]:
    text = values.text(value).removeprefix("tcp://")
    parts = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::([0-9]{1,9}))?", text)
    host = (parts[1] or parts[2]) if parts else text
    host = anywhere if host == "*" else host
    is_name = _HOST_NAME.fullmatch(host) and not re.fullmatch(r"[\d.]+", host)
    if not (ip_address(host) or is_name):
        raise InputError(f"{wording.shown(value)} is not an address. {_FORMS}")
    port = int(parts[3]) if parts and parts[3] else default_port
    if not 0 < port < 1 << 16:
        raise InputError(f"there is no port {port}. Choose one from 1 to 65535.")
    return host, port


def _check_conflicts(addresses: Mapping[str, Address], notes: list[str]) -> None:
    owners: dict[tuple[str, int], str] = {}
    for key, address in addresses.items():
        owner = owners.setdefault((address.host.lower(), address.port), key)
        if owner != key:
            raise InputError(
                f"{owner} and {key} both have the address {address.host}:{address.port}. "
                "Give one of them another port."
            )
    local = [key for key, address in addresses.items() if _is_loopback(address.host)]
    if 0 < len(local) < len(addresses):
        notes.append(
            f"In the hosts file, {wording.listed(local)} can be reached only from the same "
            "machine: the address is a loopback address."
        )
