"""Checks the keys of least-squares and logistic objectives, and gives them their data."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from paretomesh.agents.objectives.spec import LeastSquares, Logistic
from paretomesh.common import wording
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.scenarios import values
from paretomesh.scenarios.data.classes import Classes
from paretomesh.scenarios.data.samples import (
    BLOCK_NUMBERS,
    Request,
    from_arrays,
    from_file,
    from_table,
    has_labels,
)
from paretomesh.scenarios.names import tidy
from paretomesh.scenarios.readers.tables import Labels, Table, label_of


class Datasets:
    """Reads each agent's data in turn. Call `classes.settle` after the last."""

    def __init__(self, variables: Sequence[str], folder: Path, notes: list[str]) -> None:
        self._variables = variables
        self._folder = folder
        self._notes = notes
        self.classes = Classes(notes)
        self._first_orders: dict[tuple[str, ...], list[str]] = {}

    def over(self, variables: Sequence[str]) -> "Datasets":
        """For an agent with other variables. Labels are still settled for the whole team."""
        seen = copy.copy(self)
        seen._variables = variables
        return seen

    def objective(self, kind: str, given: Mapping[str, Any], agent: str) -> LeastSquares | Logistic:
        penalties = {}
        for key in ("l1", "l2"):
            with values.at(key):
                penalties[key] = values.not_negative(given.get(key, 0))
        with values.at("intercept"):
            intercept = self._intercept(given.get("intercept"))
        weights = [name for place, name in enumerate(self._variables) if place != intercept]
        with values.at("features"):
            names = _feature_names(given.get("features"), weights)
        with values.at("skip_missing"):
            skip_missing = values.flag(given.get("skip_missing", False))
        data, labels = given[kind], Labels() if kind == "logistic" else None
        order = self._first_orders.setdefault(tuple(self._variables), [])
        request = Request(given, weights, names, skip_missing, labels, [], order)
        source = f"The data of {agent}"
        if isinstance(data, str | os.PathLike):
            path = values.path(data, self._folder)
            numbers, source = from_file(path, request), str(path)
        elif "columns" in given:
            raise InputError("columns names the columns of a file. For other data, remove it.")
        elif hasattr(data, "columns") and isinstance(given.get("target"), str):
            numbers = from_table(Table.of_frame(data, has_labels(data)), request)
        else:
            numbers = from_arrays(data, request)
        self._notes += (
            n for note in request.notes if (n := f"{source}: {note}") not in self._notes
        )
        targets = numbers[:, -1].copy()
        features = _features(numbers, intercept)
        if labels is None:
            return LeastSquares(features, targets, intercept=intercept, **penalties)
        positive = None if given.get("positive") is None else label_of(given["positive"])
        self.classes.add(agent, list(labels.names), positive, targets)
        return Logistic(features, targets, intercept=intercept, **penalties)

    def _intercept(self, name: Any) -> int | None:
        if name is None or name is False:
            return None
        if tidy(name) not in self._variables:
            raise InputError(
                f"must be the name of the variable that serves as the intercept, not "
                f"{wording.shown(name)}.{wording.suggestion(name, self._variables)} "
                f"The variables are {wording.listed(self._variables)}."
            )
        return self._variables.index(tidy(name))


def _feature_names(given: Any, weights: list[str]) -> list[str] | None:
    if given is None:
        return None
    names = [
        str(name) if type(name) is int else values.text(name)
        for name in values.items(given, "columns' names")
    ]
    if len(names) != len(weights):
        raise InputError(
            f"lists {len(names)} columns, but needs {len(weights)}: one for each of "
            f"{wording.listed(weights)}."
            + ' If one of those is the constant term, add intercept = "ITS NAME".'
            * (len(names) + 1 == len(weights))
        )
    return names


def _features(numbers: Array, intercept: int | None) -> Array:
    """All but the last column, with ones at `intercept`, in the memory of `numbers`."""
    width = numbers.shape[1] - (intercept is None)
    flat, step = numbers.reshape(-1), 1 + BLOCK_NUMBERS // numbers.shape[1]
    for start in range(0, len(numbers), step):
        block = numbers[start : start + step, :-1]
        block = block if intercept is None else np.insert(block, intercept, 1.0, axis=1)
        flat[start * width : start * width + block.size] = block.ravel()
    return flat[: len(numbers) * width].reshape(len(numbers), width)
