"""Graphs written as rows: an edge list, or else an adjacency matrix."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, permutations, product
from typing import Any

from paretomesh.common.errors import InputError
from paretomesh.common.wording import counted, listed
from paretomesh.scenarios import limits
from paretomesh.scenarios.graphs.matrices import adjacency
from paretomesh.scenarios.graphs.raw_graph import RawGraph, from_ends
from paretomesh.scenarios.names import loose, tidy
from paretomesh.scenarios.readers.numerals import readings
from paretomesh.scenarios.readers.rows import (
    HEAD_ROWS,
    Block,
    Cell,
    Row,
    Sheet,
    cell_text,
    require_computed,
)
from paretomesh.scenarios.readers.tables import ROW_NUMBERS

_END_COLUMNS = (
    ("source", "target"),
    ("source", "destination"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
)
# Two headers name an edge's ends if they differ only by one of these pairs, as fbus and tbus do.
_END_MARKS: tuple[tuple[str, str], ...] = (
    *_END_COLUMNS,
    ("start", "end"),
    ("origin", "destination"),
    ("source", "dest"),
)
_END_MARKS += (("tail", "head"), ("parent", "child"))
_END_LETTERS = ("01", "12", "ab", "ij", "uv", "ft")
_HEADER_WORD = re.compile(
    r"\w*(node|agent|robot|vertex|site|id|end|neighbou?r)[12ab]?|[uvij]|start"
)
_COUNTS = "row {} is read as the counts of nodes and edges."
_WHOLE_FLOAT = re.compile(r"\d{1,15}(\.\d*)?([eE][-+]?\d\d?)?")


def graph_from_sheet(sheet: Sheet, agents: Collection[str], notes: list[str]) -> RawGraph:
    source = _Rows(sheet, {loose(name) for name in agents})
    rows, known = source.first, source.known
    for place, row in enumerate(rows[:HEAD_ROWS]):
        header = [loose(cell) for cell in row.cells]
        for ends in _END_COLUMNS:
            if set(ends) <= set(header) - known:
                columns = header.index(ends[0]), header.index(ends[1])
                return source.edge_list(rows[place + 1 :], columns, row)
    while len(rows) > 1 and len(rows[0].cells) == 1 and loose(rows[0].cells[0]) not in known:
        del rows[0]  # a title
    counts = _counts(rows[0])
    is_apart = counts and len(rows) > 2 and len(counts) != len(rows[1].cells)
    if is_apart and (source.is_long or len(rows) - 1 in counts):
        notes.append(_COUNTS.format(rows.pop(0).number))
    has_header, top = _is_header(rows, known), [loose(cell) for cell in rows[0].cells]
    is_list = has_header and known.isdisjoint(top) and _paired(top, _END_MARKS)
    if not (source.is_long or is_list) and (matrix := adjacency(rows, known, notes)):
        return matrix
    if has_header:
        if _is_header(rows[1:], known) and _paired(list(map(loose, rows[1].cells)), _END_MARKS):
            del rows[0]  # it only groups the columns
        return source.edge_list(rows[1:], _end_columns(rows, known, notes), rows[0])
    _refuse_neighbour_lists(rows)
    width = len(rows[0].cells)
    is_odd = len(rows) > 2 and all(len(row.cells) < width for row in rows[1:HEAD_ROWS])
    if is_odd or (len(rows) == 2 and width > 3):
        notes.append(
            f"row {rows[0].number} has {width} cells, and is read as one edge, between the first "
            "two. If it is something else, write a row for each edge and no other."
        )
    return _without_counts(source.edge_list(rows, (0, 1), None), rows[0], len(known), notes)


class _Rows:
    """A sheet's rows, without comments or a margin. Only the first are held, unless it is short."""

    def __init__(self, sheet: Sheet, known: set[str]) -> None:
        self._sheet, self.known, self._later, self._margin = sheet, known, sheet.later(), 0
        rows = self._cleaned(sheet.rows)
        # No adjacency matrix has more rows than that.
        while len(rows) <= limits.MAX_AGENTS + HEAD_ROWS and (block := next(self._later, None)):
            rows += self._cleaned(block.rows())
        if not rows:
            raise InputError("the file is empty. It needs a line per edge, or an adjacency matrix.")
        self.is_long = len(rows) > limits.MAX_AGENTS + HEAD_ROWS
        self._margin = min(next(i for i, c in enumerate(row.cells) if c != "") for row in rows)
        self.first = (
            [Row(row.number, row.cells[self._margin :]) for row in rows] if self._margin else rows
        )

    def _cleaned(self, rows: list[Row]) -> list[Row]:
        found = []
        for row in rows:
            if not self._sheet.delimiter or re.search("#|^%|^//", "".join(map(str, row.cells))):
                row = _without_comment(row, self.known)
            if len(row.cells) > self._margin:
                found.append(Row(row.number, row.cells[self._margin :]) if self._margin else row)
        return found

    def edge_list(self, rows: list[Row], columns: tuple[int, int], top: Row | None) -> RawGraph:
        """From `rows` and all later ones. `top` is the header."""
        header = [loose(cell) for cell in top.cells] if top else []
        if top and _has_row_names(rows, len(header), self._sheet):
            header, columns = ["", *header], (columns[0] + 1, columns[1] + 1)
        width = None if top else len(rows[0].cells)
        weight = header.index("weight") if "weight" in header else 2 if width == 3 else None
        kind = header.index("type") if "type" in header else None
        layout = _Layout(columns, width, weight, kind, self.known, set())
        later = chain.from_iterable(self._ends(block, layout) for block in self._later)
        found = _with_whole_numbers(from_ends(chain(layout.ends(rows), later)), self.known)
        return replace(found, directed="directed" in layout.kinds)

    def _ends(self, block: Block, layout: "_Layout") -> Iterator[str]:
        """Split by numpy, if the block has nothing that needs a closer look."""
        is_plain = not self._margin and not any(sign in block.text for sign in ("#", "%", "//"))
        cells = self._sheet.regular(block.text, dtype=object) if is_plain else None
        found = None if cells is None else layout.regular_ends(cells)
        return layout.ends(self._cleaned(block.rows())) if found is None else found


@dataclass(frozen=True)
class _Layout:
    """Where an edge list has what."""

    columns: tuple[int, int]  # of the ends
    width: int | None  # of every row, if there is no header to say what other cells are
    weight: int | None
    kind: int | None  # Gephi's column Type
    known: Collection[str]
    kinds: set[str]  # those seen so far

    @property
    def _needed(self) -> int:
        return 1 + max(*self.columns, self.weight or 0, self.kind or 0)

    def ends(self, rows: list[Row]) -> Iterator[str]:
        spare = [""] * self._needed
        for row in rows:
            if self.width and len(row.cells) > 2:
                self._require_only_attributes(row)
            cells, place = row.cells + spare, f"row {row.number}"
            for column in self.columns:
                require_computed(cells[column], place)
                if not (name := tidy(cell_text(cells[column]))):
                    raise InputError(f"{place} names only one end of an edge. Add the other.")
                yield name
            if self.weight is not None and _is_zero(cells[self.weight]):
                raise InputError(
                    f"{place} has the weight 0, which may or may not mean an edge. Remove the "
                    "row, or give it another weight."
                )
            if self.kind is not None:
                self.kinds.add(loose(cells[self.kind]))

    def regular_ends(self, cells: Any) -> Iterator[str] | None:
        """The same from an array of cells, or None where `ends` may find a fault."""
        if cells.shape[1] < self._needed or self.width not in (None, cells.shape[1]):
            return None
        weighted = [*range(2, self.width)] if self.width else [self.weight] * bool(self.weight)
        try:
            if self.weight == 0 or not cells[:, weighted].astype(float).all():
                return None
        except ValueError:
            return None
        ends = cells[:, self.columns].ravel().tolist()
        names = {end: tidy(end) for end in set(ends)}
        if not all(names.values()) or any(name[0] in "\"'" for name in names.values()):
            return None
        self.kinds.update(map(loose, () if self.kind is None else set(cells[:, self.kind])))
        return map(names.__getitem__, ends)

    def _require_only_attributes(self, row: Row) -> None:
        """Further cells could be more neighbours, or the rest of a name with a space in it."""
        words = [cell for cell in row.cells[2:] if not _is_number(cell)]
        are_nodes = words and (not self.known or any(loose(word) in self.known for word in words))
        if are_nodes or len(row.cells) != self.width:
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells. An edge list has two names a row, "
                "and perhaps weights in every row, or else a header; put names with spaces in "
                "quotes. An adjacency matrix has as many rows as columns, with the same names on "
                "both."
            )


@lru_cache(1024)
def _is_number(cell: Cell) -> bool:
    return bool(readings(cell))


@lru_cache(1024)
def _is_zero(cell: Cell) -> bool:
    return 0 in readings(cell).values()


def _without_comment(row: Row, known: Collection[str]) -> Row:
    for column, cell in enumerate(row.cells):
        text = cell_text(cell)
        starts = text.startswith(("#", "%", "//")) if column == 0 else text.startswith("#")
        if starts and loose(text) not in known and not re.match(r"#[A-Z/0]+[!?]?$", text):
            return Row(row.number, row.cells[:column] if any(row.cells[:column]) else [])
    return row


def _has_row_names(rows: list[Row], named: int, sheet: Sheet) -> bool:
    """As R writes them: counting from 1, with no cell in the header, and in quotes by default."""
    if not all(len(r.cells) == named + 1 and r.cells[0] == str(n) for n, r in enumerate(rows, 1)):
        return False
    return f"\n{sheet.quote}1{sheet.quote}" in sheet.head


def _is_header(rows: list[Row], known: Collection[str]) -> bool:
    """Whether the first row shares no node with the others. As an edge, it would be cut off."""
    first = [loose(cell_text(cell)) for cell in rows[0].cells]
    if first[:3] == ["", "0", "1"] and len(rows) > 1:  # pandas numbers both columns and rows
        return True
    cells = {cell for row in rows[1:] for cell in row.cells[:2]} - {""}
    later = {loose(cell_text(cell)) for cell in cells}
    if not later or len(first) < 2 or any(name in known or name in later for name in first[:2]):
        return False
    are_numbered = all(map(_is_number, later))
    if all(map(_is_number, first)):  # as pandas numbers columns
        return first[:2] == ["0", "1"] and not any(map(_is_number, later))
    if any(map(_is_number, first)):
        return False
    is_worded = len(first) > 2 or all(map(_HEADER_WORD.fullmatch, first))
    # In a long list, its nodes may come up again in rows that are not read yet.
    return (
        bool(known or are_numbered or is_worded or _paired(first, _END_MARKS))
        or 2 < len(rows) <= limits.MAX_AGENTS
    )


def _paired(header: list[str], marks: Iterable[Sequence[str]]) -> tuple[int, int] | None:
    for (a, b), ((i, one), (j, other)) in product(
        marks, permutations(enumerate(header[:HEAD_ROWS]), 2)
    ):
        starts = one.startswith(a) and other == b + one[len(a) :]
        if starts or (one.endswith(a) and other == one[: -len(a)] + b):
            return i, j
    return None


def _end_columns(rows: list[Row], known: Collection[str], notes: list[str]) -> tuple[int, int]:
    """Under a header of the user's own: by its words, or by where the agents' names are."""
    top, header = rows[0], [loose(cell_text(cell)) for cell in rows[0].cells]
    if marked := _paired(header, _END_MARKS):
        return marked
    sample = [[loose(cell_text(cell)) for cell in row.cells] for row in rows[1:HEAD_ROWS]]
    agents = [c for c in range(len(header)) if all(r[c:] and r[c] in known for r in sample)]
    if len(agents) == 2 and not _is_number(sample[0][agents[0]]):
        return agents[0], agents[1]
    if len(header) == 2:
        is_clear = known or all(map(_HEADER_WORD.fullmatch, header)) or _is_number(sample[0][0])
        columns = 0, 1
    else:
        paired = _paired(header, _END_LETTERS)
        first = int(header[0] in ("", "unnamed:0", *ROW_NUMBERS))
        second = next((c for c in range(first + 1, len(header)) if header[c]), first + 1)
        columns = paired if paired and _are_ends(rows[1:], paired) else (first, second)
        is_clear = columns == (0, 1) and (
            paired == (0, 1) or all(map(_HEADER_WORD.fullmatch, header[:2]))
        )
        is_clear = is_clear or (not header[0] and len(header) == 3)
    if not is_clear:
        notes.append(
            f"row {top.number} is read as a header, with the ends of each edge under "
            f"{' and '.join(repr(cell_text(top.cells[column])) for column in columns)}. Call two "
            "columns source and target to choose for yourself."
        )
    return columns


def _are_ends(rows: list[Row], columns: tuple[int, int]) -> bool:
    """Whether two columns hold nodes, and not measurements such as x1 and x2."""
    cells = [cell for row in rows[:HEAD_ROWS] for c in columns for cell in row.cells[c : c + 1]]
    return not any(value % 1 for cell in cells for value in readings(cell).values())


def _refuse_neighbour_lists(rows: list[Row]) -> None:
    """A row for each node, with its neighbours, looks like edges with weights."""
    if len(rows) < 4 or len(rows[0].cells) < 3:
        return
    lists = {row.cells[0]: set(row.cells[1:]) for row in rows}
    is_mutual = all(node in lists.get(other, ()) for node in lists for other in lists[node])
    if (
        len(lists) == len(rows)
        and is_mutual
        and all(len(lists[r.cells[0]]) == len(r.cells) - 1 for r in rows)
    ):
        raise InputError(
            "each row seems to list a node and its neighbours. Write a row for each edge or, if "
            "these are edges with weights, add a header with source, target and weight."
        )


def _counts(row: Row) -> list[int]:
    """Its numbers, if it has the form `nodes edges`, or Matrix Market's `nodes nodes edges`."""
    texts = [cell_text(cell) for cell in row.cells]
    has_form = len(texts) == 2 or (len(texts) == 3 and texts[0] == texts[1])
    is_whole = has_form and all(re.fullmatch("[0-9]{1,9}", text) for text in texts)
    return list(map(int, texts)) if is_whole else []


def _without_counts(graph: RawGraph, first: Row, team_size: int, notes: list[str]) -> RawGraph:
    """Many formats open with the numbers of nodes and of edges, which look like one more edge."""
    if not (counts := _counts(first)) or len(graph.edges) < 2:
        return graph
    rest = from_ends(graph.ids[end] for edge in graph.edges[1:] for end in edge)
    nodes, edges = len(rest.ids), len(rest.edges)
    is_twice = {edge[::-1] for edge in rest.edges} == set(rest.edges)
    if counts[0] != nodes or counts[-1] not in (edges, edges // (1 + is_twice)):
        return graph
    added = len(graph.ids) - nodes
    if added and team_size and team_size != nodes:
        return graph
    if counts[0] != counts[1] and (added == 0 or (added == 1 and not team_size)):
        raise InputError(
            f"row {first.number} ({listed(counts)}) may be an edge, or the counts of the "
            f"{counted(nodes, 'node')} and {counted(edges, 'edge')} below. Remove it if it is the "
            "counts, and otherwise add a header with source and target."
        )
    notes.append(_COUNTS.format(first.number))
    return rest


def _with_whole_numbers(graph: RawGraph, known: Collection[str]) -> RawGraph:
    """numpy.savetxt writes node 1 as 1.000000000000000000e+00, and a spreadsheet may write 1.0."""
    floats = [name for name in graph.ids if not name.isdigit()]
    if not floats or any(loose(name) in known for name in floats):
        return graph
    if not all(_WHOLE_FLOAT.fullmatch(name) and float(name).is_integer() for name in graph.ids):
        return graph
    names = [str(int(float(name))) for name in graph.ids]
    return from_ends(names[end] for edge in graph.edges for end in edge)
