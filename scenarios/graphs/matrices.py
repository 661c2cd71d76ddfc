"""Graphs written as an adjacency matrix, and telling one from an edge list."""

import re
from collections.abc import Collection
from functools import lru_cache

import numpy as np

from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits
from paretomesh.scenarios.graphs.raw_graph import RawGraph
from paretomesh.scenarios.names import loose, tidy
from paretomesh.scenarios.readers.numerals import readings
from paretomesh.scenarios.readers.rows import Cell, Row, cell_text, require_computed


def adjacency(rows: list[Row], known: Collection[str], notes: list[str]) -> RawGraph | None:
    """The adjacency matrix, with names on the top, the left, both or neither; or None."""
    size = len(rows) - 1
    top = [tidy(cell_text(cell)) for cell in rows[0].cells[-size:]]
    left = [tidy(cell_text(row.cells[0])) for row in rows[1:]]
    corner = rows[0].cells[0] if len(rows[0].cells) > size else ""
    inner = [Row(row.number, row.cells[1:]) for row in rows]
    if size > 1 and max(len(row.cells) for row in rows) == size + 1 and not readings(corner):
        for key in (loose, _as_r_names):
            by_name = dict(zip(map(key, left), inner[1:], strict=True))
            if len(by_name) == size and sorted(map(key, top)) == sorted(by_name):
                names = dict(zip(map(key, left), left, strict=True))
                ordered = [by_name[key(name)] for name in top]
                return _from_matrix(top if key is loose else [names[key(n)] for n in top], ordered)
        # R and pandas number a side that has no names.
        if (
            len(top) == size
            and (_counts(top) or _counts(left))
            and _is_matrix(inner[1:], inner[1:], notes)
        ):
            by_top = not _counts(top) or (loose(top[0]) in known and loose(left[0]) not in known)
            return _from_matrix(top if by_top else left, inner[1:])
    _refuse_unpaired_names(rows[0], left)
    if _is_matrix(rows, rows, notes):
        return _from_matrix([str(place) for place in range(len(rows))], rows, named=False)
    # Other words than the agents' names are the header of an edge list.
    are_nodes = not known or _counts(top) or any(loose(name) in known for name in top)
    if len(rows[0].cells) == size and are_nodes and _is_matrix(rows[1:], rows[1:], notes):
        is_numbered = known and _counts(top) and loose(top[0]) not in known
        return _from_matrix([name.lstrip("VX") for name in top] if is_numbered else top, rows[1:])
    if _is_matrix(inner, rows, notes):
        return _from_matrix([tidy(cell_text(row.cells[0])) for row in rows], inner)
    return None


def _as_r_names(name: str) -> str:
    """R turns New York into New.York and 7 into X7 when they head a column."""
    return re.sub(r"^x(?=\d)|\W", "", loose(name))


def _counts(names: list[str]) -> bool:
    numbers = [name.lstrip("VX") for name in names]
    return any(numbers == [str(first + n) for n in range(len(names))] for first in (0, 1))


def _refuse_unpaired_names(header: Row, left: list[str]) -> None:
    """Raises if the rows are clearly a labelled matrix, but a name is on only one of its sides."""
    columns = {loose(cell): cell for cell in header.cells[1:] if cell != "" and not readings(cell)}
    rows = {loose(name): name for name in left}
    if len(columns.keys() & rows.keys()) < 2:
        return
    for own, other, problem in (
        (rows, columns, "a row but no column"),
        (columns, rows, "a column but no row"),
    ):
        if stray := [name for key, name in own.items() if key not in other]:
            raise InputError(
                f"the adjacency matrix has {problem} for {wording.shown(stray[0])}. Give it the "
                "same names on the top as in the first column."
            )


def _is_matrix(rows: list[Row], whole_rows: list[Row], notes: list[str]) -> bool:
    """Whether the rows are an adjacency matrix without names. `whole_rows` have any on their left.

    A square could be an edge list of numbered nodes, with weights. It is a matrix if all is from
    0 to 1, or it is symmetric with a zero diagonal. From four rows on, one of those last two is
    enough, or that its first two columns make no edge list.
    """
    size = len(rows)
    if size < 2 or any(len(row.cells) != size for row in rows[: -1 if size > 3 else None]):
        return False
    if size > 3:
        if not all(readings(cell) or cell == "" for cell in rows[0].cells[1:]):
            return False
        ends = [[_entry(cell) for cell in row.cells[:2]] for row in whole_rows]
        are_ends = all(len(set(pair)) == 2 and not pair[0] % 1 + pair[1] % 1 for pair in ends)
        if not are_ends or len(rows[-1].cells) != size or len(np.unique(ends)) > size + 1:
            return True
    square = np.array([[_entry(cell) for cell in row.cells] for row in rows])
    signs = (square == square.T).all(), not square.diagonal().any()
    if ((square >= 0) & (square <= 1)).all() or (any(signs) if size > 3 else all(signs)):
        return True
    if size > 3 and (square >= 0).all() and ((square > 0) == (square.T > 0)).all():
        notes.append(
            "it is read as an edge list, with the ends in its first two columns. A header with "
            "source and target says so. If it is an adjacency matrix, name its rows and columns."
        )
    return False


@lru_cache(1024)  # a large matrix has few different entries
def _entry(cell: Cell) -> float:
    truth = {"true": 1.0, "false": 0.0}.get(str(cell).lower(), np.nan)
    return next(iter(readings(cell).values()), truth)


def _from_matrix(names: list[str], rows: list[Row], *, named: bool = True) -> RawGraph:
    edges = []
    for place, row in enumerate(rows):
        if len(row.cells) > len(names):
            raise InputError(f"row {row.number} has more cells than the matrix has rows.")
        for column, cell in enumerate(row.cells + [""] * (len(names) - len(row.cells))):
            entry = 0.0 if column == place and cell in ("", "-") else _entry(cell)
            if not entry >= 0:
                require_computed(cell, f"row {row.number}")
                problem = "is empty" if cell == "" else f"holds {wording.shown(cell)}"
                raise InputError(
                    f"row {row.number}, column {repr(names[column]) if named else column + 1} "
                    f"{problem}. Write 1 for an edge and 0 for none."
                )
            if entry:
                edges.append((place, column))
        if len(edges) > 2 * limits.MAX_EDGES + len(names):
            raise limits.exceeded(limits.MAX_EDGES, "edges", "Use a sparser network.")
    return RawGraph(names, edges, directed=True)
