"""Matching a table's columns, or a pandas object's labels, with variables."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.common.wording import listed
from paretomesh.scenarios.names import loose, tidy
from paretomesh.scenarios.readers.tables import ROW_NUMBERS

_ID_WORDS = {"id", "idx", "uuid", "identifier", "rownames", "rowid"}
_MAYBE_ID_WORDS = {"no", "nr", "num", "number", "index", "code", "key", "row", "record", "serial"}
_MAYBE_ID_WORDS |= {"obs", "case", "sample", "subject", "patient", "customer", "person", "unit"}
_NAMELESS = re.compile(r".|.*[\d\]]")  # such as b, w1 or w[0], which say nothing of their column
_SHORTEST_STEM = 4  # temp is like temperature, but a or in is like nothing


def unclear(columns: Sequence[str], weights: Sequence[str], cause: str = "") -> InputError:
    spare = ' A variable without a column can be the intercept = "NAME".'
    spare *= len(columns) < len(weights) or "an id" in cause
    return InputError(
        f"it is unclear which of the columns ({listed(columns)}) goes with which variable "
        f"({listed(weights)}){cause and ': '}{cause}. Name the columns like the variables, or list "
        f"one per variable in features = […].{spare}"
    )


def require_order(columns: Sequence[str], weights: Sequence[str]) -> str:
    """Refuses to pair columns with variables in order if their names speak against it.

    Returns a warning if the variables' names mean something that the columns' do not confirm.
    """
    words = [_words(name) for name in columns]
    is_unconfirmed = _is_shuffled(columns, weights)
    for place, (column, weight) in enumerate(zip(columns, weights, strict=True)):
        if loose(column) == loose(weight):
            continue
        ends = {*words[place][:1], *words[place][-1:]}
        if loose(column) in ROW_NUMBERS or ends & _ID_WORDS - set(_words(weight)):
            raise unclear(columns, weights, f"{column!r} looks like an id that only names the row")
        if _NAMELESS.fullmatch(weight) and loose(weight) not in map(loose, columns[:1000]):
            continue
        own = _words(weight)
        likeness = [
            np.inf if loose(name) == loose(weight) else _likeness(own, each)
            for name, each in zip(columns, words, strict=True)
        ]
        if max(likeness) > likeness[place]:
            other = columns[int(np.argmax(likeness))]
            raise unclear(
                columns, weights, f"by order {weight} would take {column!r}, and not {other!r}"
            )
        is_unconfirmed |= not likeness[place]
    if not is_unconfirmed or len(weights) < 2:
        return ""
    pairs = [f"{weight} takes {column!r}" for weight, column in zip(weights, columns, strict=True)]
    return (
        f"the columns are not named like the variables, so they are taken in order: "
        f"{listed(pairs, 6)}. List them in features = […] to choose for yourself."
    )


def _is_shuffled(columns: Sequence[str], weights: Sequence[str]) -> bool:
    """Whether letters or numbers pair the names in another order, as x, y with pos_y, pos_x."""

    def places(names: Sequence[str]) -> dict[str, int]:
        """Of each part that only one name has."""
        parts = [{*_words(name), *re.findall(r"\d+", tidy(name))} for name in names]
        counts = Counter(part for own in parts for part in own)
        return {part: k for k, own in enumerate(parts) for part in own if counts[part] == 1}

    own, other = places(weights), places(columns)
    pairs = {(own[part], other[part]) for part in own.keys() & other.keys()}
    moved = [(a, b) for a, b in pairs if (a, a) not in pairs]
    return bool(moved) and {a for a, _ in moved} == {b for _, b in moved}


def possible_ids(columns: Sequence[str], features: Array) -> list[str]:
    """The columns, taken only for their place, whose numbers look as if they named the rows."""
    found = []
    for name, numbers in zip(columns, features[:1000].T, strict=False):
        steps = np.diff(numbers)
        if len(steps) < 2 or (numbers % 1).any():
            continue
        is_named_so = _MAYBE_ID_WORDS & set(_words(name)) or name.lower().endswith("id")
        counts = len(columns) > 1 and len(steps) > 2 and (steps == 1).all() and len(name) > 2
        if counts or (is_named_so and len(set(numbers)) == len(numbers)):
            found.append(name)
    return found


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name)).casefold())


def _likeness(own: list[str], other: list[str]) -> int:
    return sum(
        a == b or (min(len(a), len(b)) >= _SHORTEST_STEM and (a in b or b in a))
        for a in own
        for b in other
        if len(a) > 1
    )


def by_label(given: Any, names: Collection[str], entries: Sequence[str] = ()) -> Any:
    """A pandas Series as a dict by name, if its labels mention any of `names`.

    If they are all of `entries`, it stays a Series, in that order. Anything else is left as it is.
    """
    if getattr(given, "ndim", 0) != 1 or not hasattr(given, "iloc"):
        return given
    if places := _places(given.index, entries):
        return given.iloc[places]
    known = {loose(name): name for name in names}
    if not any(isinstance(label, str) and loose(label) in known for label in given.index):
        return given
    labels = [label if label in names else known.get(loose(label), label) for label in given.index]
    if len(set(labels)) < len(labels):
        raise InputError(f"a label is repeated among {listed(labels)}. Give each once.")
    return dict(zip(labels, given.tolist(), strict=True))


def in_order(given: Any, names: Sequence[str]) -> Any:
    """A pandas Series or square frame, with its rows and columns in the order of `names`."""
    if not hasattr(given, "iloc"):
        return given
    found = [_places(labels, names) for labels in given.axes]
    for labels, places in zip(given.axes, found, strict=True):
        keys = [loose(label) for label in labels if isinstance(label, str)]
        if not places and any(
            k != loose(n) and k in map(loose, names) for k, n in zip(keys, names, strict=False)
        ):
            raise InputError(
                f"its labels ({listed(labels)}) are not the variables ({listed(names)}). "
                "Rename them."
            )
    # A symmetric matrix with labels on one side has the same order on the other.
    either = next(filter(None, found), None)
    if not either or any(len(labels) != len(names) for labels in given.axes):
        return given
    return given.iloc[tuple(places or either for places in found)]


def _places(labels: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Where each name is among the labels, if the two are the same but for their order."""
    if len(labels) != len(names) or not all(isinstance(label, str) for label in labels):
        return []
    for key in (tidy, loose):
        places = {key(label): place for place, label in enumerate(labels)}
        if len(places) == len(names) and places.keys() == set(map(key, names)):
            return [places[key(name)] for name in names]
    return []


def is_reordered(one: Any, other: Any) -> bool:
    """Whether two pandas indexes have the same labels in different orders."""
    return bool(len(one) == len(other) and not one.equals(other) and set(one) == set(other))
