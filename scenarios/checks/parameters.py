"""Named numbers and arrays, given in place or as files."""

import math
import os
import re
from collections.abc import Collection, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from paretomesh.agents.spec import Settable
from paretomesh.agents.variables import MAX_DIMENSIONS, MAX_ENTRIES, Shape
from paretomesh.common import wording
from paretomesh.common.codec import Array, Arrays
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.names import formula_names
from paretomesh.scenarios.readers.arrays import read_array
from paretomesh.scenarios.readers.columns import is_reordered
from paretomesh.scenarios.team import concealed


class Parameters(NamedTuple):
    arrays: Arrays
    files: frozenset[Path]  # those that were read


def checked_parameters(
    given: Any, taken: Mapping[str, Collection[str]], folder: Path, notes: list[str]
) -> Parameters:
    """`taken` has the names that are in use, under what they stand for, such as "a variable"."""
    example = '{ dt = 0.5, goal = [30, 5], prices = "prices.csv" }'
    given = values.by_name(given, f"by name, such as {example}")
    arrays, files = {}, set()
    for name, value in zip(formula_names(given), given.values(), strict=True):
        for meaning, names in taken.items():
            if name in names:
                raise InputError(f"{name!r} is also the name of {meaning}. Rename one of them.")
        with values.at(name):
            if isinstance(value, str | os.PathLike):
                path = _file(value, folder)
                files.add(path.resolve())
                found = read_array(path, notes)
                with values.at(path):
                    arrays[name] = _array(found)
            else:
                arrays[name] = _array(value)
    axes = [(name, labels) for name in given for labels in getattr(given[name], "axes", ())]
    for (one, first), (other, second) in combinations(axes, 2):
        if is_reordered(first, second):
            notes.append(
                f"The parameters {one} and {other} have the same labels in different orders. "
                "Formulas go by position, so put them in one order."
            )
    return Parameters(arrays, frozenset(files))


def new_values(given: Mapping[str, Any], settable: Settable, agent: str) -> Arrays:
    """For a change of an agent's own parameters."""
    if not given:
        raise InputError("no parameter is named. Give at least one, with its new value.")
    found = {}
    for name, value in given.items():
        shape = shape_of(name, settable, agent)
        with values.at(name):
            array = _array(value)
            if array.shape != shape and not array.size == math.prod(shape) == 1:
                raise InputError(
                    f"the new value has shape {list(array.shape)}, but the parameter has "
                    f"{list(shape)}, and a shape cannot change."
                )
        found[name] = array.reshape(shape)
    return found


def shape_of(name: str, settable: Settable, agent: str) -> Shape:
    """The names in `settable` may be concealed."""
    if (key := name if name in settable else concealed(name)) not in settable:
        raise InputError(
            f"{agent} has no parameter {wording.shown(name)} of its own."
            f"{wording.suggestion(name, settable)} Only those in its own parameters can change, "
            "and not the team's problem.parameters."
        )
    if (shape := settable[key]) is None:
        raise InputError(
            f"{name!r} is an index, an axis or an exponent in one of {agent}'s formulas, so it "
            "cannot change. Start another run with the new value."
        )
    return shape


def _file(given: Any, folder: Path) -> Path:
    path = values.path(given, folder)
    if not re.fullmatch(r"\.[A-Za-z]\w*", path.suffix) and not os.path.lexists(path):
        raise InputError(
            f"{wording.shown(given)} names no file. Give a table file's path, or write numbers "
            "without quotes: a parameter cannot be a formula."
        )
    return path


def _array(given: Any) -> Array:
    is_frame = hasattr(given, "select_dtypes")
    if is_frame and len(given.columns) > 1:
        first = given.iloc[:, 0]
        if first.dtype.kind == "M" or all(isinstance(cell, str) for cell in first):
            given = given.iloc[:, 1:]  # labels, as in a file
    # A sparse matrix or a broadcast view may stand for far more numbers than it holds.
    _require_size(getattr(given, "shape", ()))
    found = values.array(given)
    _require_size(found.shape)
    return found.ravel() if is_frame and 1 in found.shape else found


def _require_size(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise InputError("is empty. Give at least one number.")
    limits.within(len(shape), MAX_DIMENSIONS, "dimensions", "Reshape the array.")
    limits.within(math.prod(shape), MAX_ENTRIES, "numbers", "Make the array smaller.")
