"""What a name in a formula stands for."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from paretomesh.agents.formula import entries
from paretomesh.agents.formula.parameters import Derived, Parameter
from paretomesh.agents.formula.syntax.calls import RESERVED, SIGNATURES
from paretomesh.agents.formula.syntax.lexer import MODULE
from paretomesh.agents.formula.syntax.shaped import Shaped
from paretomesh.agents.formula.tree import Constant, Variable
from paretomesh.agents.variables import Block, Shape, blocks
from paretomesh.common.codec import Array
from paretomesh.common.wording import suggestion

CONSTANTS = {"e": math.e, "pi": math.pi, "π": math.pi}
_SYNONYMS = {
    "ln": "log",
    **{f"arc{name}{h}": f"a{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")},
    "fabs": "abs",
    "power": "pow",
    "relu": "pos",
    "sum_squares": "sumsq",
    "log_sum_exp": "logsumexp",
    "absolute": "abs",
    "amax": "max",
    "amin": "min",
    "asarray": "array",
    "average": "mean",
    "expit": "sigmoid",
    "ramp": "pos",
    "sumproduct": "dot",
    "total": "sum",
}
_MODULE = re.compile(f"^{MODULE}")
_SHORT_NAME = re.compile(r"[^\W\d_]\d*")


def function_named(name: str) -> str | None:
    plain = _MODULE.sub("", name).lower()
    plain = _SYNONYMS.get(plain, plain)
    return plain if plain in SIGNATURES else None


def is_reserved(name: str) -> bool:
    """Whether a call of it is a function even beside a variable of that name."""
    return function_named(name) in RESERVED and name.lower() not in ("absolute", "amax", "amin")


def constant_named(name: str) -> float | None:
    return CONSTANTS.get(unicodedata.normalize("NFKC", _MODULE.sub("", name)))


def unknown_function(name: str) -> str:
    guess = suggestion(name[:40], [*SIGNATURES, *_SYNONYMS])
    return f"unknown function {name[:40]!r}.{guess} The functions are {', '.join(SIGNATURES)}."


def _plain(name: str) -> str:
    """One spelling for x1, x_1, x_{1} and x₁."""
    return re.sub(r"[_{} ]", "", unicodedata.normalize("NFKC", name))


def letters(name: str) -> list[str]:
    """The different one-letter names that `xy` or `x1x2` runs together, if it does.

    A repeat (`xx`) is more likely a slip, and so is an `e` (`xe`, `ex`).
    """
    plain = _plain(name)
    parts = _SHORT_NAME.findall(plain)
    whole = "".join(parts) == plain and len(set(parts)) == len(parts)
    return parts if whole and "e" not in parts else []


class _Spellings:
    """Finds a name as it is written, or else by its plain spelling if only one has that."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    @cached_property
    def _by_plain_spelling(self) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for name in self._names:
            plain = _plain(name)
            found[plain] = None if plain in found else name
        return found

    def find(self, name: str) -> str | None:
        return name if name in self._names else self._by_plain_spelling.get(_plain(name))


@lru_cache(maxsize=2)
def _scalars(names: tuple[str, ...]) -> tuple[dict[str, Block], _Spellings]:
    """Cached, since a whole team's formulas share one list, which may be long."""
    named = blocks(names, {})
    return named, _Spellings(named)


class Scope:
    """The variables and parameters that an agent's formulas may mention.

    Formulas that are parsed in one scope share its `parameters`, and follow their changes.
    """

    def __init__(
        self,
        variables: Sequence[str],
        shapes: Mapping[str, Shape] = {},
        parameters: Mapping[str, Array] = {},
        owner: str = "",
    ) -> None:
        self._prefix = f"{owner}."  # an agent may write its own variables as the others do
        self._blocks, self._variables = _scalars(() if shapes else tuple(variables))
        if shapes:
            self._blocks = blocks(variables, shapes)
            self._variables = _Spellings(self._blocks)
        self.parameters = {name: Parameter(np.asarray(each)) for name, each in parameters.items()}
        self._parameters = _Spellings(self.parameters)
        self.has_arrays = any(shapes.values()) or any(map(np.ndim, parameters.values()))

    def __contains__(self, name: str) -> bool:
        return name in self._blocks or name in self.parameters

    def find(self, name: str) -> Shaped | None:
        name = name if name in self else name.removeprefix(self._prefix)
        if name not in self.parameters and (found := self._variables.find(name)) is not None:
            first, shape = self._blocks[found]
            if not shape:
                return Shaped(Variable(first))
            return Shaped(entries.variables(first + np.arange(math.prod(shape))), shape)
        if (found := self._parameters.find(name)) is None:
            return None
        parameter = self.parameters[found]
        values = Derived(lambda: np.ravel(parameter.value).astype(float, copy=False), [parameter])
        return Shaped(Constant(values), parameter.value.shape)

    def knows(self, name: str) -> bool:
        """Whether it is a variable or a parameter, or several run together."""
        return bool(self.find(name)) or all(map(self.find, letters(name) or [""]))

    def unknown(self, name: str) -> str:
        name, variables = name[:40], list(self._blocks)
        guess = suggestion(name, [*self.parameters, *variables])
        known = f"The variables are {_listed(variables)}."
        if not self.parameters:
            return f"unknown variable {name!r}.{guess} {known}"
        parameters = f"The parameters are {_listed(list(self.parameters))}."
        return f"unknown variable or parameter {name!r}.{guess} {known} {parameters}"


def _listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 10 else (*names[:3], "…", names[-1]))
