"""Names of agents and variables, and finding them again as other files spell them."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from paretomesh.agents.formula.syntax.lexer import tokens
from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values

# Control characters, lone surrogates, line separators, and bidirectional overrides.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\xad]")
_SPACES = re.compile("[\xa0\u2000-\u200a\u202f]")


def tidy(name: object) -> str:
    """The name without invisible differences: stripped, with plain spaces, in Unicode NFC."""
    if (text := str(name)).isascii():
        return text.strip()
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text))).strip()


def loose(name: object) -> str:
    """A key for lenient matching: `tidy`, and without letter case, underscores or white space."""
    return "".join(unicodedata.normalize("NFKC", tidy(name)).casefold().replace("_", " ").split())


def checked_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"a name must be text, not {wording.shown(value)}.")
    name = tidy(value)
    if not name:
        raise InputError("a name cannot be empty.")
    if _UNPRINTABLE.search(name):
        raise InputError(f"the name {wording.shown(name)} holds a control character. Remove it.")
    limits.within(len(name), limits.MAX_NAME_CHARACTERS, "characters in a name", "Shorten it.")
    return name


def distinct_names(given: Iterable[Any]) -> tuple[str, ...]:
    seen: dict[str, None] = {}
    for name in map(checked_name, given):
        if name in seen:
            raise InputError(f"the name {name!r} is repeated. Give each a name of its own.")
        seen[name] = None
    return tuple(seen)


def agent_names(given: Sequence[Any]) -> tuple[str, ...]:
    if not given:
        raise InputError(
            "there are none. Add [[agents]] tables, each with a name and an objective."
        )
    limits.within(len(given), limits.MAX_AGENTS, "agents", "Let one agent stand for several.")
    return ranked_names(given)


def ranked_names(given: Iterable[Any]) -> tuple[str, ...]:
    """Of agents or criteria, which priorities are stated over."""
    names = distinct_names(given)
    if "*" in names:
        raise InputError("the name '*' is kept for 'all the others' in priorities. Choose another.")
    return names


def variable_names(given: Any) -> tuple[str, ...]:
    if isinstance(given, numbers.Real):
        count = values.whole(given, 1, limits.MAX_VARIABLES)
        return tuple(f"x{place}" for place in range(1, count + 1))
    names = values.items(given, 'names such as ["x", "y"], a count, or a table of shapes')
    if not names:
        raise InputError('is empty. Give names such as ["x", "y"], or a count.')
    limits.within(len(names), limits.MAX_VARIABLES, "variables", "Make the problem smaller.")
    for name in names:
        # In a formula such a name would be read as arithmetic.
        if not isinstance(name, str) or re.fullmatch(r"[\d\s.+*/^-]+", name):
            raise InputError(f"{wording.shown(name)} is not a name. Give names, or only a count.")
    return distinct_names(names)


def formula_names(given: Iterable[Any]) -> tuple[str, ...]:
    """The keys of a table of variables or parameters."""
    names = distinct_names(given)
    for name in names:
        if next(tokens(name))[:2] != ("name", name) or "." in name:
            raise InputError(
                f"a formula could not mention {wording.shown(name)}. Use letters, digits and _, "
                "and start with a letter."
            )
    return names


class TeamNames:
    """The agents' names, in order. `objectives` has those that priorities are stated over."""

    def __init__(self, names: Sequence[str], criteria: Sequence[str] = ()) -> None:
        self.names, self.kind, self.kinds = tuple(names), "agent", "agents"
        self.objectives = self
        if criteria:
            self.objectives = TeamNames(criteria)
            self.objectives.kind, self.objectives.kinds = "criterion", "criteria"
        self._exact = {name: index for index, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _loose(self) -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for index, key in enumerate(map(loose, self.names)):
            found[key] = None if key in found else index
        return found

    def find(self, name: object) -> int | None:
        """For names from other programs' files, which may differ in letter case."""
        index = self._exact.get(tidy(name))
        return self._loose.get(loose(name)) if index is None else index

    def index(self, name: object) -> int:
        index = self._exact.get(name) if isinstance(name, str) else None
        if index is None and (index := self._exact.get(tidy(name))) is None:
            raise self.unknown(name)
        return index

    def unknown(self, name: object) -> InputError:
        return InputError(
            f"unknown {self.kind} {wording.shown(name)}.{wording.suggestion(name, self.names)} "
            f"The {self.kinds} are {wording.listed(self.names)}."
        )
