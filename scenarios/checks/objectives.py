"""Checks each agent's objective and constraints. Python code is located, and never run."""

import ast
import copy
import importlib.util
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from paretomesh.agents.formula.properties.convexity import (
    constraint_warning,
    convexity_warning,
    curves_downwards,
)
from paretomesh.agents.formula.syntax.folding import negate
from paretomesh.agents.formula.syntax.names import Scope
from paretomesh.agents.formula.syntax.parser import parse_constraint, parse_formula
from paretomesh.agents.objectives.arguments import argument_name
from paretomesh.agents.objectives.spec import (
    CvxpyFunction,
    Formula,
    InMemory,
    ObjectiveSpec,
    PythonFunction,
    Quadratic,
)
from paretomesh.agents.spec import Ownership
from paretomesh.agents.variables import Shapes, blocks
from paretomesh.common import wording
from paretomesh.common.codec import Array, Arrays
from paretomesh.common.errors import InputError, missing_extra
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.checks.datasets import Datasets
from paretomesh.scenarios.checks.ownership import View
from paretomesh.scenarios.checks.variables import per_variable
from paretomesh.scenarios.readers.columns import in_order
from paretomesh.scenarios.readers.files import read_bytes

_DATA_KEYS = ("target", "features", "intercept", "l1", "l2", "columns", "skip_missing")
# Each kind of objective, with the other keys of its table.
_KINDS = {
    "quadratic": ("linear", "constant"),
    "least_squares": _DATA_KEYS,
    "logistic": (*_DATA_KEYS, "positive"),
    "python": ("gradient",),
    "cvxpy": (),
}
_HINTS = values.meant(
    quadratic="q p h a matrix hessian",
    linear="b c vector",
    constant="offset const r",
    least_squares="lstsq ols regression linear_regression mse",
    logistic="logit logistic_regression classification",
    python="function callable module py",
    gradient="grad jac jacobian derivative",
    target="y label labels response targets outcome",
    features="x inputs predictors",
    columns="names header headers column_names",
    skip_missing="dropna drop_na drop_missing skip_na skipna skip_gaps missing na_action",
    intercept="bias fit_intercept",
    l1="lasso",
    l2="ridge lambda alpha regularization",
)
_EXAMPLES = (
    'Write a formula such as "(x - 1)^2", or one of { quadratic = [[2, 0], [0, 2]] }, '
    '{ least_squares = "data.csv", target = "y" }, { logistic = "data.csv", target = "y" }, '
    '{ python = "file.py:name" } and { cvxpy = "file.py:name" }.'
)
_DIVISION = re.compile(r"[/÷⁻]|rac|div|sec|csc|cot|(\^|\*\*|,)[\s({]*[-−]")  # or a negative power
_NONCONVEX_CAVEAT = "The answer is an optimum only if the team's weighted sum is convex."


def sense_of(objective: Any, maximize: Any) -> str:
    """Which of the two keys an agent has. It must have exactly one."""
    if objective is None and maximize is None:
        raise InputError(
            'objective is missing. Add objective = "(x - 1)^2" or the like, or maximize = "…".'
        )
    if objective is not None and maximize is not None:
        raise InputError(
            "objective and maximize are both given. Keep one: objective is what to minimize, and "
            "maximize takes its place, with what to maximize."
        )
    return "objective" if maximize is None else "maximize"


def constraint_texts(given: Any) -> tuple[str, ...]:
    return tuple(values.texts(given, 'formulas such as "x + y <= 4"'))


class Problem:
    """The variables, parameters and bounds against which objectives and constraints are checked."""

    def __init__(
        self,
        variables: Sequence[str],
        shapes: Shapes,
        parameters: Arrays,
        bounds: tuple[Array, Array],
        folder: Path,
        notes: list[str],
    ) -> None:
        self.variables, self.shapes, self.parameters = variables, shapes, parameters
        self.lower, self.upper = bounds
        self.ownership: Ownership | None = None
        self._owner = ""
        self.scope = Scope(variables, shapes, parameters)
        self.datasets = Datasets(variables, folder, notes)
        self._folder = folder
        self._notes = notes
        # Cached by formula, since a large team repeats them.
        self._convexity_warnings: dict[tuple[str, bool, bytes], str | None] = {}
        self._located: set[tuple[str, str]] = set()

    def within(self, view: View, owner: str = "") -> "Problem":
        """The problem as an agent that has only some of the team's variables sees it."""
        seen = copy.copy(self)
        seen.variables, seen.shapes, seen.ownership = view[:3]
        seen.lower, seen.upper = self.lower[view.places], self.upper[view.places]
        seen.scope, seen._owner = Scope(view.variables, view.shapes, self.parameters, owner), owner
        seen.datasets = self.datasets.over(view.variables[: view.ownership.uses_end])
        seen._convexity_warnings = {}
        return seen

    def with_parameters(self, own: Arrays) -> "Problem":
        """The problem as an agent with parameters of its own sees it."""
        if not own:
            return self
        seen = copy.copy(self)
        seen.parameters = self.parameters | own
        seen.scope = Scope(self.variables, self.shapes, seen.parameters, self._owner)
        seen._convexity_warnings = {}
        return seen

    def constraints(self, given: Any, owner: str, start: Array | float = 0.0) -> tuple[str, ...]:
        texts = constraint_texts(given)
        for text in texts:
            relations = parse_constraint(text, self.scope, doubts := list[str]())
            self.note_doubts(f"{owner} constraint {wording.shown(text)}", doubts)
            for relation in relations:
                if warning := constraint_warning(relation, self.lower, self.upper, start):
                    self._notes.append(f"{owner} constraint {wording.shown(text)} {warning}.")
                    break
        return texts

    def objective(
        self, given: Any, gradient: Any, agent: str, start: Array, maximize: bool
    ) -> ObjectiveSpec:
        if callable(given):
            given = {"python": given}
        if gradient is not None:
            if not isinstance(given, Mapping) or "python" not in given:
                raise InputError("only a Python function takes a gradient. Remove it.")
            given = {**given, "gradient": gradient}
        if isinstance(given, Mapping):
            return self._from_table(given, agent, maximize)
        if isinstance(given, int | float) and not isinstance(given, bool):
            if given:  # 0 is the usual objective of an agent that only passes messages on
                self._notes.append(
                    f"The objective of {agent} is the constant {wording.shown(given)}, so it has "
                    "no effect. For a function, pass f and not f(x). For no objective, write 0."
                )
            given = repr(values.number(given))
        if not isinstance(given, str):
            raise InputError(f"{wording.shown(given)} is not an objective. {_EXAMPLES}")
        if ".py:" in given or given.endswith((".py", ".csv", ".xlsx")):
            raise InputError(f"{wording.shown(given)} is a file, not a formula. {_EXAMPLES}")
        # The start tells which side of a pole counts, so it matters only where there is a division.
        key = given, maximize, start.tobytes() if _DIVISION.search(given) else b""
        if key not in self._convexity_warnings:
            sense, doubts = "maximize" if maximize else "minimize", list[str]()
            expression = parse_formula(given, self.scope, doubts, sense)
            self.note_doubts(f"The objective of {agent}", doubts)
            self._convexity_warnings[key] = convexity_warning(
                negate(expression) if maximize else expression, self.lower, self.upper, start
            )
        if warning := self._convexity_warnings[key]:
            self._warn(agent, maximize, warning)
        return Formula(given)

    def note_doubts(self, formula: str, doubts: list[str]) -> None:
        self._notes += [f"{formula} {doubt}." for doubt in doubts]

    def _warn(self, agent: str, maximize: bool, not_convex: str = "") -> None:
        problem = "is maximized, but is not concave" if maximize else not_convex
        self._notes.append(f"The objective of {agent} {problem}. {_NONCONVEX_CAVEAT}")

    def _from_table(self, given: Mapping[str, Any], agent: str, maximize: bool) -> ObjectiveSpec:
        kinds = [kind for kind in _KINDS if kind in given]
        if len(kinds) > 1:
            raise InputError(f"{' and '.join(kinds)} are different kinds of objective. Keep one.")
        if not kinds:
            raise InputError(
                f"the table names no kind of objective.{_suggest_kind(given)} {_EXAMPLES}"
            )
        if self.ownership and not self.ownership.uses_end:
            raise InputError(
                "it would be given no variable. Give the agent variables of its own, or name "
                'the others\' that it needs, as in uses = ["drone.p"].'
            )
        (kind,) = kinds
        keys = (kind, *_KINDS[kind])
        hints = {wrong: hint for wrong, hint in _HINTS.items() if hint.split("'")[1] in keys[1:]}
        table = values.table(given, keys, hints)
        if kind == "quadratic":
            return self._quadratic(table, agent, maximize)
        if kind == "cvxpy" and not importlib.util.find_spec("cvxpy"):
            # Only a warning, since the agent may be deployed to a machine that has it.
            self._notes.append(str(missing_extra(f"The CVXPY objective of {agent}", "cvxpy")))
        if kind in ("python", "cvxpy"):
            self._require_distinct_arguments()
            return self._code(table[kind], table.get("gradient"), cvxpy=kind == "cvxpy")
        if maximize:  # a loss is convex
            self._warn(agent, maximize)
        return self.datasets.objective(kind, table, agent)

    def _quadratic(self, table: Mapping[str, Any], agent: str, maximize: bool) -> Quadratic:
        size = self.ownership.uses_end if self.ownership else len(self.variables)
        with values.at("quadratic"):
            matrix = values.array(in_order(table["quadratic"], self.variables[:size]))
            if matrix.shape not in ((), (size,), (size, size)):
                raise InputError(
                    f"has shape {matrix.shape}. For {size} variables, give {size} rows of {size} "
                    f"numbers, or one list of {size} for a diagonal."
                )
        if matrix.ndim == 0:
            matrix = np.full(size, matrix)
        elif matrix.ndim == 2 and not np.array_equal(matrix, matrix.T):
            # The same quadratic form; the gradient assumes symmetry.
            matrix = matrix / 2 + matrix.T / 2
        if curves_downwards(-matrix if maximize else matrix):
            self._warn(agent, maximize, "is not convex: its matrix has a negative eigenvalue")
        with values.at("linear"):
            vector = per_variable(table.get("linear"), self.variables, self.shapes, end=size)
        with values.at("constant"):
            return Quadratic(matrix, vector, values.number(table.get("constant", 0)))

    def _require_distinct_arguments(self) -> None:
        end = self.ownership.uses_end if self.ownership else 0
        meanings: dict[str, str] = {}
        given = [name for name, block in blocks((), self.shapes).items() if block.first < end]
        for name in (*self.parameters, *given):
            if (argument := argument_name(name)) in meanings:
                raise InputError(
                    f"the function's argument {argument!r} could mean {meanings[argument]} or "
                    f"{name}. Rename one of them."
                )
            meanings[argument] = name

    def _code(self, function: Any, gradient: Any, *, cvxpy: bool) -> ObjectiveSpec:
        # As SciPy's jac=True. It is not needed: a returned (value, gradient) pair is detected.
        if isinstance(gradient, bool):
            gradient = None
        if gradient is not None and callable(gradient) != callable(function):
            raise InputError(
                'give the function and its gradient both as callables or as "file.py:name".'
            )
        if callable(function):
            return InMemory(function, gradient, cvxpy)
        file, name = self._locate(function)
        if cvxpy:
            return CvxpyFunction(file, name)
        if gradient is None:
            return PythonFunction(file, name)
        with values.at("gradient"):
            beside = isinstance(gradient, str) and gradient.isidentifier()
            gradient_location = self._locate(f"{file}:{gradient}" if beside else gradient)
        return PythonFunction(file, name, *gradient_location)

    def _locate(self, reference: Any) -> tuple[str, str]:
        file, _, name = values.text(reference).rpartition(":")
        if not file or not name.strip().isidentifier():
            raise InputError(
                f'{wording.shown(reference)} must name a file and a function, as in "file.py:name".'
            )
        path = values.path(file, self._folder)
        if (found := (str(path), name.strip())) not in self._located:
            _require_name(path, name.strip())
            self._located.add(found)
        return found


def parse_python(path: Path, source: bytes) -> ast.Module:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, path.name)
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid Python: {error}. Correct it.") from None


def _require_name(path: Path, name: str) -> None:
    """Refuses a file that plainly cannot define `name`, from its syntax alone."""
    source = read_bytes(path, limits.MAX_TEXT_BYTES)
    module = parse_python(path, source)
    indirect = any(sign in source for sign in (b"import *", b"globals(", b"__getattr__", b"exec("))
    if name.isascii() and not indirect and not re.search(rb"\b%b\b" % name.encode(), source):
        defined = [node.name for node in module.body if isinstance(node, ast.FunctionDef)]
        raise InputError(
            f"{path} defines no function {name!r}.{wording.suggestion(name, defined)} "
            f"It has: {wording.listed(defined) or 'none'}."
        )


def _suggest_kind(given: Mapping[str, Any]) -> str:
    """The kind that a table such as { type = "logistic" } or { leastsquares = … } may mean."""
    words = [given[key] for key in ("type", "kind") if key in given] or list(given)
    for word in (str(word).lower() for word in words):
        hint = _HINTS.get(word, "")
        if guess := f" {hint}" if hint and hint.split("'")[1] in _KINDS else "":
            return guess
        if guess := wording.suggestion(word, _KINDS):
            return guess
    return ""
