"""From an agent's name, which may hold any character, to the names of its folder and service."""

import re
import unicodedata
from collections.abc import Sequence

# What parts a path or a Compose mount, and what would hide a folder or read as an option.
_UNSAFE_IN_FOLDER = re.compile(r"[/\\:]|^[.-]|\.$")
_LONGEST_FOLDER_BYTES = 200
_LONGEST_SERVICE = 30  # a container's name holds the project's too, and must fit a DNS label


def folder_names(agents: Sequence[str]) -> list[str]:
    """The agent's own name wherever it can be one folder's."""
    return _distinct(agents, [_folder_name(name) for name in agents], "_")


def service_names(agents: Sequence[str]) -> list[str]:
    """Each is also a host name."""
    wanted = [f"agent-{_slug(name) or number}" for number, name in enumerate(agents, 1)]
    return _distinct([f"agent-{name}" for name in agents], wanted, "-")


def _folder_name(name: str) -> str:
    name = name.encode()[:_LONGEST_FOLDER_BYTES].decode(errors="ignore")
    printable = "".join(character if character.isprintable() else "_" for character in name)
    return _UNSAFE_IN_FOLDER.sub("_", printable)


def _slug(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return "-".join(re.findall("[a-z0-9]+", plain))[:_LONGEST_SERVICE].rstrip("-")


def _distinct(given: Sequence[str], wanted: Sequence[str], joint: str) -> list[str]:
    """Also where letter case does not count. Names that needed no change have the first pick."""
    chosen, taken = list(wanted), set()
    for index in sorted(range(len(wanted)), key=lambda index: given[index] != wanted[index]):
        attempt = 1
        while chosen[index].casefold() in taken:
            attempt += 1
            chosen[index] = f"{wanted[index]}{joint}{attempt}"
        taken.add(chosen[index].casefold())
    return chosen
