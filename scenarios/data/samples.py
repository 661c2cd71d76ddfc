"""One agent's samples, from a table, a file in LIBSVM's format, a data frame or arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from paretomesh.common import wording
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.names import distinct_names, loose
from paretomesh.scenarios.readers.columns import is_reordered, possible_ids, require_order, unclear
from paretomesh.scenarios.readers.headers import read_source, table_of
from paretomesh.scenarios.readers.libsvm import is_libsvm, read_libsvm
from paretomesh.scenarios.readers.rows import Row, as_cell
from paretomesh.scenarios.readers.summaries import check_summaries, suspects
from paretomesh.scenarios.readers.tables import Labels, Samples, Table

_NO_HEADER = ' If the file has no header, name its columns, as in columns = ["x", "y"].'
BLOCK_NUMBERS = 1 << 20


@dataclass(frozen=True)
class Request:
    """What an objective's table asks of its data."""

    given: Mapping[str, Any]
    weights: list[str]  # the variables that each need a column
    features: list[str] | None
    skip_missing: bool
    labels: Labels | None  # for a logistic target, which is read as places among them
    notes: list[str]
    first_order: list[str]  # the columns of the team's first file to be matched by position


def from_file(path: Path, request: Request) -> Array:
    """As from any source: a row for each sample, with its features and then its target."""
    given, names = request.given, tuple[str, ...]()
    with values.at("target"):
        target = [values.text(given["target"])] if "target" in given else []
    if "columns" in given:
        with values.at("columns"):
            names = distinct_names(values.items(given["columns"], "names, one for each column"))
    expected = [*target, *(request.features or request.weights)]
    source = read_source(path, expected)
    with values.at(path):
        if isinstance(source, str) and not names and is_libsvm(source):
            return _from_libsvm(source, request)
    if not target:
        raise InputError('target is missing. Name the column to predict, as in target = "y".')
    with values.at(path):
        return from_table(table_of(source, expected, names, _NO_HEADER), request)


def from_table(table: Table, request: Request) -> Array:
    target = table.column(request.given["target"])
    by_order: list[str] = []
    if request.features is not None:
        columns = [table.column(name) for name in request.features]
    else:
        others = [column for column, name in enumerate(table.header) if name and column != target]
        columns, by_order = _default_columns(table, others, request)
    if target in columns:
        raise InputError(f"{table.header[target]!r} is both the target and a feature. Drop one.")
    samples = Samples(request.skip_missing)
    if request.labels is not None:
        samples = Samples(request.skip_missing, target, request.labels)
    numbers = table.numbers([*columns, target], samples)
    request.notes.extend(table.notes + _id_warnings(by_order, numbers))
    return numbers


def _default_columns(
    table: Table, others: list[int], request: Request, *, strict: bool = True
) -> tuple[list[int], list[str]]:
    """Each variable's column among `others`, and their names if they go by order.

    With `strict`, that needs every agent to have the same columns, none of a variable's name.
    """
    weights = request.weights
    free = set(others)
    by_name = [
        column for column in map(table.find, weights) if column is not None and column in free
    ]
    if len(set(by_name)) == len(weights):
        return by_name, []
    names = [table.header[column] for column in others]
    is_exact = any(loose(table.header[column]) in map(loose, weights) for column in by_name)
    if len(others) != len(weights) or (strict and is_exact):
        raise unclear(names, weights)
    earlier, is_first = request.first_order, not request.first_order
    earlier += names * is_first
    first, here = (list(map(loose, order)) for order in (earlier, names))
    if first != here and sorted(first) == sorted(here):
        return [table.column(name) for name in earlier], earlier
    warning = require_order(names, weights)
    if first != here and strict:
        raise InputError(
            f"its columns ({wording.listed(names)}) differ from an earlier agent's "
            f"({wording.listed(earlier)}). List one per variable in features = […]."
        )
    request.notes.extend([warning] * bool(warning and is_first))
    return others, names


def from_arrays(data: Any, request: Request) -> Array:
    targets, weights = request.given.get("target"), request.weights
    if targets is None and isinstance(data, tuple) and len(data) == 2:
        data, targets = data
    if (
        targets is None
        or isinstance(targets, str)
        or (request.features and not hasattr(data, "columns"))
    ):
        raise InputError("give a file and a target column's name, or a matrix and a target vector.")
    if (
        hasattr(data, "iloc")
        and hasattr(targets, "iloc")
        and is_reordered(data.index, targets.index)
    ):
        raise InputError(
            "the data and the target have the same index in different orders. Pass "
            "target.loc[data.index] to go by label, or target.to_numpy() to go by position."
        )
    by_order: list[str] = []
    if hasattr(data, "iloc") and all(
        isinstance(name, str) for name in getattr(data, "columns", [0])
    ):
        table = Table.of_frame(data.iloc[:1])
        if request.features:
            columns = [table.column(name) for name in request.features]
        else:
            every = list(range(len(table.header)))
            columns, by_order = _default_columns(table, every, request, strict=False)
        data = data.iloc[:, columns]
    labels = list(data.index) if has_labels(data) else []
    if request.skip_missing:
        data, targets = _complete_rows(data, targets, request.notes)
    features = values.array(data, truths=True)
    if features.ndim == 1 == len(weights):
        features = features[:, None]
    if features.ndim != 2 or features.shape[1] != len(weights) or not len(features):
        raise InputError(
            f"the data has shape {features.shape}, but needs a row per sample and a column for "
            f"each of {wording.listed(weights)}."
        )
    with values.at("target"):
        vector = (
            values.array(targets)
            if request.labels is None
            else _label_places(targets, request.labels)
        )
        if vector.shape not in ((len(features),), (len(features), 1)):
            raise InputError(f"has shape {vector.shape}, but the data has {len(features)} rows.")
    request.notes.extend(_id_warnings(by_order, features))
    numbers = np.column_stack([features, vector])
    if len(labels) == len(numbers):
        rows = [Row(number, [as_cell(label)]) for number, label in enumerate(labels, 1)]
        measured = numbers if request.labels is None else features
        found = list(suspects(rows, [0], 0, ()))
        request.notes.extend(check_summaries(measured, found, (1, len(rows))))
    return numbers


def has_labels(data: Any) -> bool:
    """Whether pandas names its rows with text, such as the "All" of a pivot table."""
    return hasattr(data, "iloc") and data.index.dtype.kind == "O"


def _id_warnings(by_order: list[str], features: Array) -> list[str]:
    return [
        f"the column {name!r} is read as a feature, but looks like an id that only names the row. "
        "List the features in features = […], and name any constant term as the intercept."
        for name in possible_ids(by_order, features)
    ]


def _from_libsvm(text: str, request: Request) -> Array:
    found, count = read_libsvm(text), len(request.weights)
    limits.within(
        len(found.targets) * count,
        limits.MAX_DATA_NUMBERS,
        "numbers (rows × variables)",
        "Use fewer.",
    )
    if request.features is not None:
        if not all(name.isdecimal() for name in request.features):
            raise InputError("LIBSVM's features go by index, as in features = [1, 4]. Write those.")
        wanted = np.array([int(name[:18]) for name in request.features])
    else:
        # LIBSVM counts from 1, and scikit-learn writes the format from 0.
        first, last = int(found.indices.min(initial=1)), int(found.indices.max(initial=0))
        wanted = np.arange(count) + min(first, 1)
        if last > count - (first == 0):
            raise InputError(
                f"it has features up to index {last}, but {wording.counted(count, 'variable')} for "
                "them. Give a variable for each, or list the indices to use in features = […]."
            )
        if first and last < count:
            request.notes.append(
                f"its indices end at {last}, with {count} variables, and are taken to start at 1. "
                "If they start at 0, list them in features = […]."
            )
    indices, places = np.unique(wanted, return_inverse=True)
    if len(indices) < count:
        raise InputError("features lists an index twice. Drop one.")
    numbers = np.zeros((len(found.targets), count + 1))
    for start in range(0, len(found.rows), BLOCK_NUMBERS):
        block = slice(start, start + BLOCK_NUMBERS)
        rows, at, entries = found.rows[block], found.indices[block], found.values[block]
        used = np.isin(at, indices)
        numbers[rows[used], np.argsort(places)[np.searchsorted(indices, at[used])]] = entries[used]
    labels = request.labels
    numbers[:, -1] = found.targets if labels is None else _label_places(found.targets, labels)
    return numbers


def _complete_rows(data: Any, targets: Any, notes: list[str]) -> tuple[Any, Any]:
    """Without the rows in which either has NaN, None or a masked entry."""
    data, targets = _unmasked(data), _unmasked(targets)
    if not data.ndim or not data.size or data.shape[:1] != targets.shape[:1]:
        return data, targets
    cells = np.column_stack([each.reshape(len(data), -1) for each in (data, targets)])
    kept = [not any(str(cell).lower() in ("nan", "none", "<na>") for cell in row) for row in cells]
    if skipped := kept.count(False):
        notes.append(f"skipped {wording.counted(skipped, 'row')} with gaps, of {len(kept):,}.")
    return data[kept], targets[kept]


def _unmasked(given: Any) -> Any:
    """An array of objects, with NaN for a masked entry."""
    return np.ma.filled(np.ma.asarray(given, dtype=object), np.nan)


def _label_places(targets: Any, labels: Labels) -> Array:
    cells = _unmasked(targets)
    places = np.empty(cells.size)
    for index, cell in enumerate(cells.ravel()):
        try:
            places[index] = labels[as_cell(cell)]
        except ValueError:
            raise InputError(f"has no label at index {index}.") from None
    return places.reshape(cells.shape)
