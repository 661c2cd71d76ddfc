"""A file that holds one array: a table of numbers, perhaps with labels around it, or `.npy`.

No column is expected by name, so labels are told from numbers by their looks. Where that leaves a
doubt, the file is refused or a warning says how it was read.
"""

import io
import math
import re
from dataclasses import replace
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np

from paretomesh.agents.variables import MAX_ENTRIES
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.common.wording import counted
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.names import loose
from paretomesh.scenarios.readers.files import read_unpacked
from paretomesh.scenarios.readers.headers import is_datum
from paretomesh.scenarios.readers.numerals import readings
from paretomesh.scenarios.readers.rows import Cell, Row, Sheet, cell_text, split_text
from paretomesh.scenarios.readers.summaries import refuse_last_summary
from paretomesh.scenarios.readers.tables import MISSING, ROW_NUMBERS, Table
from paretomesh.scenarios.readers.text import decode
from paretomesh.scenarios.readers.workbooks import is_workbook, read_workbook

# Above a column of labels, even if they are numbers. pandas writes the first two.
_LABEL_HEADERS = {"", "unnamed:0", "date", *ROW_NUMBERS}
# What was meant as a number, and so is no label: $5, 5 kg, inf, true, or a spreadsheet's #REF!.
_FAILED_NUMBER = re.compile(
    r"[-+−(]?[$€£¥]?[-−]?\d[\d,]*(\.\d+)?\D{0,4}|[-+−]?(inf|infinity|∞)|true|false|#.*[!?]|\W+"
)
_ONE_COLUMN = (
    "If it is one column, with commas in its numbers, write them with a point and no commas."
)


def read_array(path: Path, notes: list[str]) -> Array:
    """A table of one row or one column gives a vector. `.npy` keeps its shape and its type."""
    data = read_unpacked(path, limits.MAX_TABLE_BYTES)
    with values.at(path):
        if data.startswith(np.lib.format.MAGIC_PREFIX):
            return _from_npy(data)
        sheet = read_workbook(data, ()) if is_workbook(data) else split_text(decode(data)[0], ())
        del data
        doubts = list(sheet.notes)
        found = _from_sheet(sheet, doubts)
    notes += (f"{path}: {doubt}" for doubt in doubts)
    return found.ravel() if 1 in found.shape else found


def _from_npy(data: bytes) -> Array:
    npy, file = np.lib.format, io.BytesIO(data)
    try:
        is_old = npy.read_magic(file) == (1, 0)
        shape, _, kind = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
        if kind.kind not in "iuf":
            raise InputError(f"it holds values of type {kind}. Save an array of real numbers.")
        # numpy allocates what the header claims before it reads.
        limits.within(math.prod(map(abs, shape)), MAX_ENTRIES, "numbers", "Make it smaller.")
        return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
    except InputError:
        raise
    except Exception as error:  # numpy lets through whatever parsing a damaged header causes
        raise InputError(f"this .npy file is damaged ({error}). Save it again.") from None


def _from_sheet(sheet: Sheet, notes: list[str]) -> Array:
    header, rows = _header_and_body(sheet)
    width = max(len(row.cells) for row in rows)
    may_be_one_column = _may_have_decimal_commas(sheet, header, rows)
    for row in rows:
        if len(row.cells) < width and may_be_one_column:
            raise InputError(f"row {row.number}, column 2 is empty. Fill it in. {_ONE_COLUMN}")
        row.cells.extend([""] * (width - len(row.cells)))
    names = [loose(cell_text(cell)) for cell in header.cells] if header else []
    first = 0
    while first < width - 1 and _holds_labels([row.cells[first] for row in rows]):
        first += 1
    if first == 0 and len(names) == width > 1 and names[0] in _LABEL_HEADERS:
        first = 1
    if header:
        _require_fit(header, rows, first, sheet.delimiter)
    if not sheet.most_later:
        refuse_last_summary(rows, ())
    is_column = width == 1 or (width - first == 1 and not any(row.cells[0] for row in rows))
    if is_column:
        _require_no_empty_row(sheet.rows, header or rows[0], rows[-1])
    if sheet.delimiter == ",":
        _require_whole_numbers(rows, first)

    def fitted(later: list[Row]) -> list[Row]:
        if is_column and later:
            _require_no_empty_row(later, later[0], later[-1])
        later = _without_comments(later, sheet.delimiter)
        for row in later:
            if len(row.cells) > width:
                raise InputError(f"row {row.number} has more cells than those above. Correct it.")
            row.cells.extend([""] * (width - len(row.cells)))
        return later

    table = Table(["#"] * width, replace(sheet, rows=rows), fitted, (), notes, is_numbered=True)
    table.require_at_most(
        MAX_ENTRIES // (width - first),
        f"rows of {counted(width - first, 'number')}",
        "Make it smaller.",
    )
    found = table.numbers(range(first, width))
    if may_be_one_column:
        notes.append(f"it is read as two columns; a header that names both says so. {_ONE_COLUMN}")
    top = found[0]
    are_years = (np.diff([1899, *top, 2200]) > 0).all() and not (top % 1).any()
    are_places = (first or top[0] == 0) and _counts_up(top, 2)  # as pandas numbers columns
    if min(found.shape) > 1 and (_counts_up(found[:, 0], 3) if header else are_years or are_places):
        part = f"column {first + 1}" if header else f"row {rows[0].number}"
        notes.insert(
            0, f"{part}, which counts up, is read as numbers. If it holds labels, remove it."
        )
    return found


def _may_have_decimal_commas(sheet: Sheet, header: Row | None, rows: list[Row]) -> bool:
    """Whether two columns without names could be one of numbers such as 1,5 or 1,200."""
    if (
        sheet.delimiter != ","
        or (header and len(header.cells) > 1)
        or re.search(r'\d(, |",)', sheet.head)
    ):
        return False
    lines = [",".join(map(cell_text, row.cells)) for row in rows]
    return "," in "".join(lines) and all("," in readings(line) for line in lines)


def _require_whole_numbers(rows: list[Row], first: int) -> None:
    for row in rows:
        for column, cell in enumerate(map(str, row.cells[first + 1 :]), first + 2):
            if cell[:1] == "0" and cell[1:].isdigit():
                raise InputError(
                    f"row {row.number}, column {column} holds {cell!r}, so a comma seems to have "
                    "split a number. Write numbers with a decimal point and no commas."
                )


def _without_comments(rows: list[Row], delimiter: str) -> list[Row]:
    comment = re.compile("#( |$)" if delimiter == " " else "# ")
    return [row for row in rows if not comment.match(cell_text(row.cells[0]))]


def _header_and_body(sheet: Sheet) -> tuple[Row | None, list[Row]]:
    rows = _without_comments(sheet.rows, sheet.delimiter)
    head = list(takewhile(_is_heading, rows))
    if not (body := rows[len(head) :]):
        raise InputError("it has no row of numbers. Save a table of numbers, without units.")
    # Below a full header, a lone label is a row whose numbers are missing.
    full = [place for place, row in enumerate(head) if len(row.cells) >= len(body[0].cells)]
    if full:
        return head[full[-1]], rows[full[-1] + 1 :]
    # An empty corner shows that a row of numbers is a header, if it counts or has labels below.
    corner, *others = body[0].cells
    if corner == "" and any(row.cells[0] != "" for row in body):
        numbers = np.array([readings(cell).get(".", np.nan) for cell in others])
        is_from_pandas = np.array_equal(numbers, np.arange(len(numbers)))
        if (
            is_from_pandas
            or _counts_up(numbers, 2)
            or _holds_labels([r.cells[0] for r in body[1:]])
        ):
            return body[0], body[1:]
    return head[-1] if head else None, body


def _is_label(cell: Cell) -> bool:
    text = loose(cell_text(cell))
    return not (readings(cell) or text in MISSING or _FAILED_NUMBER.fullmatch(text))


def _is_heading(row: Row) -> bool:
    return not any(map(is_datum, row.cells)) and any(map(_is_label, row.cells))


def _holds_labels(column: list[Cell]) -> bool:
    """Whether the column is empty, or has labels and no number. One empty cell may be a gap."""
    is_margin = len(column) > 1 and not any(column)
    return not any(map(readings, column)) and (is_margin or any(map(_is_label, column)))


def _counts_up(numbers: Array, at_least: int) -> bool:
    return len(numbers) >= at_least and bool((np.diff(numbers) == 1).all())


def _require_fit(header: Row, rows: list[Row], first: int, delimiter: str) -> None:
    named, width = len(header.cells), len(rows[0].cells)
    if delimiter == " ":  # spaces also split a name into words
        fits = named != width - 1 or first > 0
    elif named == 1:  # a title, unless it names one column that decimal commas have split
        fits = delimiter != "," or width != 2 or not all(str(r.cells[1]).isdigit() for r in rows)
    else:
        fits = width - first <= named <= width
    if not fits:
        raise InputError(
            f"the header in row {header.number} has {counted(named, 'cell')}, and the rows below "
            f"have {width}. Name every column and fill it in or, if commas have split the "
            "numbers, write them with a point."
        )


def _require_no_empty_row(rows: list[Row], top: Row, bottom: Row) -> None:
    """In a single column, an empty row is a gap, and skipping it would shift the rest."""
    for above, below in pairwise(row.number for row in rows):
        if below > above + 1 and top.number <= above < bottom.number:
            raise InputError(f"row {above + 1} is empty. Put a number there, or remove the row.")
