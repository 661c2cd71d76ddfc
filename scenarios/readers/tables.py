"""Tables with named columns: the one way in which priority tables and data files are read."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from paretomesh.common import wording
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits
from paretomesh.scenarios.names import loose, tidy
from paretomesh.scenarios.readers import summaries
from paretomesh.scenarios.readers.numerals import Notation, readings
from paretomesh.scenarios.readers.rows import (
    UNCOMPUTED,
    Block,
    Cell,
    Row,
    Sheet,
    as_cell,
    cell_text,
    require_computed,
    without_unit,
)

ROW_NUMBERS = {"id", "index", "row", "no", "nr", "#"}  # headers of columns that only count
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "?"}
# As a class's label, these could be meant.
_GAPS = MISSING | {".", "..", "-", "--", "–", "nat", "n.a.", "\\n", "missing"}
_TRUTH = {"true": 1.0, "false": 0.0}
_ANSWERS = _TRUTH | {"yes": 1.0, "no": 0.0}
_INITIALS = ({"y": 1.0, "n": 0.0}, {"t": 1.0, "f": 0.0})
_FRAME_BLOCK_CELLS = 1 << 16  # about as many as in a block of text
_ROW_WITH_A_DIGIT = re.compile(r"(?m)^[^\d#\n]*\d")


class Labels(dict[Cell, float]):
    """Gives each spelling of a class's label the place of that label in `names`."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}

    def __missing__(self, cell: Cell) -> float:
        if not (name := label_of(cell)):
            raise ValueError(cell)
        self[cell] = self.names.setdefault(name, len(self.names))
        return self[cell]


def label_of(value: Any) -> str:
    """One spelling for 1, 1.0 and +1, and for Yes and yes. Empty if the value is missing."""
    cell = as_cell(value)
    numbers = set(readings(cell).values())
    text = cell_text(numbers.pop() + 0.0) if len(numbers) == 1 else tidy(cell).casefold()
    return "" if text in MISSING else text


@dataclass(frozen=True)
class Samples:
    """How a data file differs from other tables: it may have gaps, yes and no, and classes."""

    skip_missing: bool = False
    label_column: int | None = None  # its cells are read as their `labels`
    labels: Labels = field(default_factory=Labels)


@dataclass(frozen=True)
class Table:
    header: list[str]  # "" for a column without a name, which holds nothing of use
    body: Sheet  # each row of its first block is as wide as the header
    fitted: Callable[[list[Row]], list[Row]] = list  # makes a later block's rows so, or refuses
    wanted: Collection[str] = ()  # names, in their loose form, that label no summary
    notes: list[str] = field(default_factory=list)  # warnings from reading it
    is_numbered: bool = False  # whether the header only counts the columns

    @classmethod
    def of_frame(cls, frame: Any, with_index: bool = False) -> "Table":
        """From a pandas data frame. Its index may come first, as a column without a name."""
        if not len(frame):
            raise InputError("the data frame has no rows.")
        step = 1 + _FRAME_BLOCK_CELLS // max(1, len(frame.columns))

        def rows(start: int) -> list[Row]:
            part = frame.iloc[start : start + step]
            records = part.to_numpy(dtype=object).tolist()
            if with_index:
                records = [[label, *each] for label, each in zip(part.index, records, strict=True)]
            return [Row(n, list(map(as_cell, cells))) for n, cells in enumerate(records, start + 1)]

        def later() -> Iterator[Block]:
            return (Block(partial(rows, start)) for start in range(step, len(frame), step))

        body = Sheet(rows(0), "", later, max(0, len(frame) - step))
        return cls([""] * with_index + [tidy(name) for name in frame.columns], body)

    def each_row(self) -> Iterator[Row]:
        yield from self.body.rows
        for block in self.body.later():
            yield from self.fitted(block.rows())

    @cached_property
    def rows(self) -> list[Row]:
        """All at once, which takes many times the file's size."""
        return list(self.each_row())

    def rows_with(self, sign: str) -> Iterator[Row]:
        """The rows of every block that may hold `sign`."""
        yield from self.body.rows
        for block in self.body.later():
            yield from self.fitted(block.rows()) if sign in block.text or not block.text else ()

    def require_at_most(self, limit: int, things: str, remedy: str) -> None:
        """Refuses more rows than `limit`, without reading their numbers."""
        count = len(self.body.rows)
        for block in self.body.later() if count + self.body.most_later > limit else ():
            if count > limit:
                break
            count += len(_ROW_WITH_A_DIGIT.findall(block.text) if block.text else block.rows())
        if count > limit:
            raise limits.exceeded(limit, things, remedy)

    @cached_property
    def _columns(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """By name, and by name without its unit."""
        found: tuple[dict[str, list[int]], dict[str, list[int]]] = {}, {}
        for column, key in enumerate(map(loose, self.header)):
            found[0].setdefault(key, []).append(column)
            found[1].setdefault(without_unit(key), []).append(column)
        return found

    def find(self, name: str) -> int | None:
        """The column of that name. Letter case and units count only where they tell two apart."""
        found = self._columns[0].get(loose(name)) or self._columns[1].get(loose(name), [])
        if len(found) > 1:
            found = [column for column in found if self.header[column] == tidy(name)] or found
        if len(found) > 1:
            names = wording.listed([self.header[column] for column in found])
            raise InputError(
                f"{len(found)} columns are named {name!r} ({names}). Rename or remove one."
            )
        return found[0] if found else None

    def column(self, name: str) -> int:
        if (column := self.find(name)) is None:
            named = [name for name in self.header if name]
            raise InputError(
                f"no column is named {name!r}.{wording.suggestion(name, named)} "
                f"The header has {wording.listed(named)}."
            )
        return column

    def place(self, row: int, column: int) -> str:
        return self._place(next(islice(self.each_row(), row, None)), column)

    def _place(self, row: Row, column: int) -> str:
        name = column + 1 if self.is_numbered else repr(self.header[column])
        return f"row {row.number}, column {name}"

    def is_text(self, column: int) -> bool:
        """Whether the column has no number at all, as a column of remarks."""
        return not any(readings(row.cells[column]) for row in self.each_row())

    def texts(self, column: int) -> list[str]:
        found = []
        for row in self.each_row():
            if (cell := row.cells[column]) in ("", UNCOMPUTED):
                require_computed(cell, self._place(row, column))
                raise InputError(f"{self._place(row, column)} is empty. Fill it in.")
            found.append(tidy(cell_text(cell)))
        return found

    def numbers(self, columns: Sequence[int], samples: Samples | None = None) -> Array:
        """A row for each of the table's. Summaries among them are refused, or put in `notes`."""
        return _Reader(self, list(columns), samples).read()


class _Reader:
    """Reads some columns of a table into one array, a block at a time.

    numpy reads a block in which every row is regular. Any other block goes cell by cell, which
    knows every spelling of a number and can say what is wrong. So do the first block, which shows
    the notation, and the last, where a total may stand.
    """

    def __init__(self, table: Table, columns: list[int], samples: Samples | None) -> None:
        self._table, self._columns, self._samples = table, columns, samples
        self._label = samples.label_column if samples else None
        self._numeric = [place for place, column in enumerate(columns) if column != self._label]
        read = {columns[place] for place in self._numeric}
        self._others = [column for column in range(len(table.header)) if column not in read]
        self._notation = Notation(table.body.delimiter)
        self._words: dict[int, dict[str, float]] = {}  # for each column of yes and no
        self._suspects: list[summaries.Suspect] = []
        self._ends: list[int] = []
        self._count = self._skipped = 0
        self._first_gap = ""

    def read(self) -> Array:
        table, body = self._table, self._table.body
        first = self._by_cell(body.rows)
        found = first
        if body.most_later:
            found = np.empty((len(first) + self._most_later(), len(self._columns)))
            found[: len(first)] = first
        self._count = len(first)
        for block in body.later():
            part = None if block.is_last else self._at_once(block.text)
            part = self._by_cell(table.fitted(block.rows())) if part is None else part
            found[self._count : self._count + len(part)] = part
            self._count += len(part)
        if not self._count:
            raise InputError(f"every row has a gap: {self._first_gap}. Leave that column out.")
        if self._skipped:
            table.notes.append(
                f"skipped {wording.counted(self._skipped, 'row')} with gaps, of "
                f"{self._skipped + self._count:,}. The first: {self._first_gap}."
            )
        found = found[: self._count]
        if self._numeric:
            # The column of labels comes first or last, or else costs a copy.
            is_run = self._numeric[-1] - self._numeric[0] == len(self._numeric) - 1
            part = found[
                :, slice(self._numeric[0], self._numeric[-1] + 1) if is_run else self._numeric
            ]
            table.notes.extend(summaries.check_summaries(part, self._suspects, self._ends))
        return found

    def _most_later(self) -> int:
        """Lines may be empty, but a row takes about two characters for each of its numbers."""
        body = self._table.body
        size = sum(len(block.text) for block in body.later())
        return min(body.most_later, size // (2 * len(set(self._columns))) + 1 if size else 2**62)

    def _at_once(self, text: str) -> Array | None:
        body, header = self._table.body, self._table.header
        if "#" in text or summaries.has_summary_word(text) or not self._notation.is_settled(text):
            return None
        if (width := body.width(text)) < len(header):
            return None
        # Once a row has been skipped, gaps are expected. They are read as NaN.
        has_gaps = bool(self._skipped) and "_" not in text  # float() would skip underscores
        text, converters = self._notation.with_points(text), self._converters(width, has_gaps)
        are_whole = not converters and not any(sign in text for sign in (".", "e", "E", "-0"))
        kind = np.int64 if are_whole else np.float64  # numpy reads whole numbers twice as fast
        found = body.regular(text, dtype=kind, converters=converters or None)
        if found is None or found[:, [*unnamed_columns(header), *range(len(header), width)]].any():
            return None
        numbers: Array = found[:, self._columns]
        kept = numbers[~np.isnan(numbers).any(axis=1)] if has_gaps else numbers
        if not np.isfinite(kept).all():
            return None
        self._skipped += len(numbers) - len(kept)
        return kept

    def _converters(self, width: int, has_gaps: bool) -> dict[int, Callable[[str], float]]:
        found: dict[int, Callable[[str], float]] = {}
        found |= dict.fromkeys(self._columns if has_gaps else (), _number_or_nan)
        # `len` makes a number of a cell that is not needed.
        found |= dict.fromkeys((*self._others, *range(len(self._table.header), width)), len)
        found |= {column: words.__getitem__ for column, words in self._words.items() if words}
        if self._samples and self._label is not None:
            labels, swapped = self._samples.labels, self._notation.with_points
            # A new label is left to the slow way, as its row may yet be skipped.
            found[self._label] = lambda cell: labels.get(swapped(cell), math.inf)
        return found

    def _by_cell(self, rows: list[Row]) -> Array:
        table, width = self._table, len(self._columns)
        cells = [row.cells[column] for row in rows for column in self._columns]
        if self._samples:
            rows, cells = self._without_gaps(rows, cells, self._samples)
            for place, column in enumerate(self._columns):
                cells[place::width] = self._decoded(rows, cells[place::width], column)
        found = self._notation.read(
            cells, lambda index: table._place(rows[index // width], self._columns[index % width])
        )
        self._suspects += summaries.suspects(rows, self._others, self._count, table.wanted)
        if rows:
            self._ends = [self._ends[0] if self._ends else rows[0].number, rows[-1].number]
        return found.reshape(len(rows), width)

    def _without_gaps(
        self, rows: list[Row], cells: list[Cell], samples: Samples
    ) -> tuple[list[Row], list[Cell]]:
        width, columns = len(self._columns), self._columns
        if not (gaps := {cell for cell in set(cells) if _is_gap(cell)}):
            return rows, cells
        holes = [
            divmod(index, width)
            for index, cell in enumerate(cells)
            if cell in gaps and (columns[index % width] != self._label or not label_of(cell))
        ]
        for row, place in holes[: not self._first_gap]:
            cell = rows[row].cells[columns[place]]
            problem = "is empty" if cell == "" else f"holds {wording.shown(cell)}"
            self._first_gap = f"{self._table._place(rows[row], columns[place])} {problem}"
            if not samples.skip_missing:
                what = "label" if columns[place] == self._label else "number"
                raise InputError(
                    f"{self._first_gap}, so a {what} is missing. Fill it in, or leave out such "
                    "rows with skip_missing = true."
                )
        skipped = {row for row, _ in holes}
        self._skipped += len(skipped)
        rows = [row for place, row in enumerate(rows) if place not in skipped]
        return rows, [row.cells[column] for row in rows for column in columns]

    def _decoded(self, rows: list[Row], cells: list[Cell], column: int) -> list[Cell]:
        """A column's labels as their places, and its yes and no as 1 and 0."""
        if self._samples and column == self._label:
            if UNCOMPUTED in cells:
                place = self._table._place(rows[cells.index(UNCOMPUTED)], column)
                require_computed(UNCOMPUTED, place)
            return [self._samples.labels[cell] for cell in cells]
        words = {cell for cell in set(cells) if isinstance(cell, str) and cell[0].isalpha()}
        if not words and not self._words.get(column):
            return cells
        known = self._words.setdefault(column, {})
        # F may be female and N north, so an initial counts only beside its opposite.
        seen = {word.lower() for word in (*words, *known)}
        meanings = next((each for each in _INITIALS if each.keys() == seen), _ANSWERS)
        known |= {word: meanings[word.lower()] for word in words if word.lower() in meanings}
        if len(words - known.keys()) > 1 and not any(map(readings, set(cells))):
            raise InputError(
                f"{self._table._place(rows[0], column)} holds {wording.shown(cells[0])}, which is "
                "not a number. Write a column of categories as a column of 0 and 1 for each, or "
                "leave it out of features = […]."
            )
        answers = [word for word in known if word.lower() not in _TRUTH]
        for row, cell in zip(rows, cells, strict=True) if answers else ():
            if cell not in words and readings(cell).get(".", 0) not in (0, 1):
                raise InputError(
                    f"{self._table._place(row, column)} holds {wording.shown(cell)}, but the "
                    f"column also holds {min(answers)!r}. Write numbers, or only yes and no."
                )
        return [known.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]


def _is_gap(cell: Cell) -> bool:
    return cell.lower() in _GAPS if isinstance(cell, str) else math.isnan(cell)


def _number_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if _is_gap(cell):
            return math.nan
        raise


def unnamed_columns(header: list[str]) -> list[int]:
    """Those that must be empty. Columns to the left of all names may hold the rows' names."""
    first_named = next((column for column, name in enumerate(header) if name), 0)
    return [column for column, name in enumerate(header) if not name and column > first_named]
