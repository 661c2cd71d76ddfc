"""Finds the header of a table in a file, and fits the rows below to it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.names import loose, tidy
from paretomesh.scenarios.readers.files import read_unpacked
from paretomesh.scenarios.readers.numerals import readings
from paretomesh.scenarios.readers.rows import (
    HEAD_ROWS,
    Cell,
    Row,
    Sheet,
    cell_text,
    names_found,
    split_text,
)
from paretomesh.scenarios.readers.summaries import refuse_last_summary
from paretomesh.scenarios.readers.tables import MISSING, Table, unnamed_columns
from paretomesh.scenarios.readers.text import decode
from paretomesh.scenarios.readers.workbooks import is_workbook, read_workbook

_SHIFTED = "Spaces cannot show which is missing, so it is taken to be the last. Write NA for a gap."


def read_table(path: Path, expected: Collection[str]) -> Table:
    source = read_source(path, expected)
    with values.at(path):
        return table_of(source, expected)


def read_source(path: Path, expected: Collection[str]) -> str | Sheet:
    """A text file's text, or the sheet of a workbook."""
    data = read_unpacked(path, limits.MAX_TABLE_BYTES)
    with values.at(path):
        # A wrong guess at the code page changes no number, and a garbled name is reported as a
        # missing column, so the guess needs no warning.
        return read_workbook(data, expected) if is_workbook(data) else decode(data, expected)[0]


def table_of(
    source: str | Sheet, expected: Collection[str], names: Sequence[str] = (), remedy: str = ""
) -> Table:
    """The header is `names`, or else the first row with the most of the `expected` names.

    Above it is a title. `remedy` is the advice for a file that has no header.
    """
    sheet = split_text(source, expected) if isinstance(source, str) else source
    if not sheet.rows:
        raise InputError("the file is empty. It needs a header row and rows of numbers.")
    wanted, notes = {loose(name) for name in expected}, list(sheet.notes)
    if names:
        header, rows = list(names), _below_titles(sheet, names, notes)
    else:
        header, rows = _header_and_body(sheet, expected, remedy)
        if _has_row_names(sheet, header, rows, notes):
            header.insert(0, "")
    fitted = partial(_fitted, header, wanted, notes if sheet.delimiter == " " else [])
    rows = fitted(rows)
    if not sheet.most_later:
        refuse_last_summary(rows, wanted)
    return Table(header, replace(sheet, rows=rows), fitted, wanted, notes)


def _header_and_body(
    sheet: Sheet, expected: Collection[str], remedy: str
) -> tuple[list[str], list[Row]]:
    wanted = {loose(name) for name in expected}
    plain = (row for row in reversed(sheet.rows) if not cell_text(row.cells[0]).startswith("#"))
    width = len(next(plain, sheet.rows[0]).cells)
    head = [_uncommented(row, wanted, width) for row in sheet.rows[:HEAD_ROWS]]
    top = max(head, key=lambda row: (names_found(row, wanted), _words(row)))
    header = [tidy(cell_text(cell)) for cell in top.cells]
    if loose(header[0]) in ("unnamed:0", "rownames") and loose(header[0]) not in wanted:
        header[0] = ""  # as pandas and R call the rows' names
    if not names_found(top, wanted):
        raise InputError(
            f"no header row names the columns {wording.listed(expected)}. "
            f"Row {top.number} has {wording.listed([name for name in header if name])}.{remedy}"
        )
    rows = [
        row
        for row in sheet.rows
        if row.number > top.number and not _is_comment(row, len(header), wanted)
    ]
    if not rows:
        raise InputError(f"there are no rows below the header in row {top.number}.")
    return header, rows


def _below_titles(sheet: Sheet, names: Sequence[str], notes: list[str]) -> list[Row]:
    """The rows of a file whose columns the user has named."""
    rows = [row for row in sheet.rows if not _is_comment(row, len(names), ())]
    titles = list(takewhile(lambda row: not any(map(is_datum, row.cells)), rows[:HEAD_ROWS]))
    if len(titles) == len(rows[:HEAD_ROWS]):  # all words, such as yes and no
        titles = []
    if not rows:
        raise InputError("the file has only comments. It needs rows of numbers.")
    keys = [loose(name) for name in names]
    for row in titles[-1:]:
        own = [loose(cell_text(cell)) for cell in row.cells]
        if any(key in keys and keys[place : place + 1] != [key] for place, key in enumerate(own)):
            raise InputError(
                f"columns names the columns of a file without a header, but row {row.number} is "
                "a header with other names or another order. To choose columns, use features = […]."
            )
        if own != keys:
            notes.append(f"row {row.number} has no number, so it is left out as a heading.")
    rows = rows[len(titles) :]
    if len(names) > 1 and rows[0].cells == list(map(str, range(len(names)))) and not titles:
        notes.append(
            f"row {rows[0].number} counts from 0, as pandas numbers columns, and is read as data. "
            "If it is a header, remove it."
        )
    margin = min(len(list(takewhile(lambda cell: cell == "", row.cells))) for row in rows)
    if margin and not sheet.delimiter:  # a workbook's table need not start in column A
        rows = [Row(row.number, row.cells[margin:]) for row in rows]
    if (width := max(len(row.cells) for row in rows[:HEAD_ROWS])) != len(names):
        raise InputError(
            f"columns has {wording.counted(len(names), 'name')}, but the rows have "
            f"{wording.counted(width, 'cell')}. Name every column of the file, in its order."
        )
    return rows


def is_datum(cell: Cell) -> bool:
    return bool(readings(cell)) or loose(cell) in MISSING - {""}


def _has_row_names(sheet: Sheet, header: list[str], rows: list[Row], notes: list[str]) -> bool:
    """Whether each row starts with a name that the header has no cell for, as R writes tables."""
    names = [cell_text(row.cells[0]) for row in rows]
    if not sheet.delimiter or not header[0] or len(set(names) - {""}) < len(names):
        return False
    if max(len(row.cells) for row in rows) != len(header) + 1:
        return False
    if any(len(row.cells) <= len(header) for row in rows[:1] + rows[-1:]):
        return False
    is_quoted = f"\n{sheet.quote}{names[0]}{sheet.quote}" in sheet.head
    if sheet.delimiter == ",":  # a decimal comma would also add a cell
        lasts = (cell_text(row.cells[-1]) for row in rows)
        return is_quoted and (names[0].isdigit() or not all(map(str.isdigit, lasts)))
    is_count = all(map(str.isdigit, names))
    if not is_count and any(map(readings, names)):
        return False
    if is_count and not is_quoted:
        notes.append(
            "the rows have one cell more than the header, so the first is read as the row's name. "
            "If the header lacks another name, add it."
        )
    return True


def _fitted(
    header: list[str], wanted: Collection[str], notes: list[str], rows: list[Row]
) -> list[Row]:
    """The rows without comments, each as wide as the header. `notes` is told of a short one."""
    width, unnamed = len(header), unnamed_columns(header)
    rows = [row for row in rows if not _is_comment(row, width, wanted)]
    for row in rows:
        if len(row.cells) < width:
            if not any(note.endswith(_SHIFTED) for note in notes):
                notes.append(f"row {row.number} has fewer cells than the header. {_SHIFTED}")
            row.cells.extend([""] * (width - len(row.cells)))
        if len(row.cells) > width or (unnamed and any(row.cells[c] != "" for c in unnamed)):
            raise InputError(
                f"row {row.number} has a cell in a column that the header does not name. Name "
                "the column or, if a comma in a number has split it, write the number with a point."
            )
    return rows


def _words(row: Row) -> int:
    return sum(cell_text(cell)[:1].isalpha() for cell in row.cells)


def _uncommented(row: Row, wanted: Collection[str], width: int) -> Row:
    """The row without a leading #, since numpy.savetxt writes the header as a comment.

    A lone # is a column's name if the data's `width` has room for it.
    """
    first = cell_text(row.cells[0])
    is_name = loose(first) in wanted or (first == "#" and len(row.cells) == width)
    if not first.startswith("#") or is_name:
        return row
    cells: list[Cell] = [first[1:].strip(), *row.cells[1:]]
    return Row(row.number, cells[1:] if first == "#" and len(cells) > 1 else cells)


def _is_comment(row: Row, width: int, wanted: Collection[str]) -> bool:
    """Whether the row is a comment. A spreadsheet's #N/A, or a row labelled #1, is not."""
    first = cell_text(row.cells[0])
    if not first.startswith("#") or loose(first) in wanted:
        return False
    return first.startswith("# ") or (len(row.cells) == 1 < width and not first.isupper())
