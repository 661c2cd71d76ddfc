"""Rows that sum up other rows, and so must not be read as data.

A label alone proves little: SD is also a state, and Max a name. So a row is refused where its
numbers are the sum or the mean of other rows. Otherwise it gets a warning, if its label or its
place suggests a summary.
"""

import string
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.common.wording import listed
from paretomesh.scenarios.names import loose
from paretomesh.scenarios.readers.rows import Row, cell_text

_TOTALS = {"total", "totals", "grandtotal", "subtotal", "sum", "summe", "gesamt", "somme", "totale"}
_TOTALS |= {"totaal", "suma", "итого", "合计", "合計"}
_MEANS = {"mean", "average"}
_SURE = _TOTALS | _MEANS | {"gesamtsumme", "gesamtergebnis", "insgesamt", "zwischensumme", "avg"}
_SURE |= {"median", "mittelwert", "durchschnitt", "moyenne", "promedio", "stdev", "stddev", "всего"}
_WORDS = _SURE | {"all", "overall", "sd", "std", "se", "sem", "deviation", "variance", "count"}
_WORDS |= {"min", "max", "minimum", "maximum", "totaux", "ergebnis", "media", "combined"}
_WORDS |= {"means", "averages", "summary", "range", "var", "dev", "cv", "σ"}
_NOT_LETTERS = str.maketrans(dict.fromkeys(string.digits + string.punctuation, " "))
_MAX_LABEL_WORDS = 4  # a longer text is a remark
_MAX_SUSPECTS = 1_000  # bounds the work where such a word is an ordinary category
_ROUNDING = 5e-3  # relative; a summary is often shown with three digits


class Suspect(NamedTuple):
    place: int  # among the rows that are read
    number: int  # in the file
    label: str  # empty for a row that lacks the label that the others have


def has_summary_word(text: str) -> bool:
    return not _WORDS.isdisjoint(_words(text))


def _words(text: str) -> list[str]:
    plain = text.lower().replace("s.d.", "sd ").replace("s.e.", "se ")
    return plain.translate(_NOT_LETTERS).split()


def refuse_last_summary(rows: list[Row], wanted: Collection[str]) -> None:
    for column, cell in enumerate(rows[-1].cells):
        key = loose(cell).rstrip(":")
        is_summary = key in _TOTALS | _MEANS and key not in wanted
        if is_summary and all(row.cells[column] != cell for row in rows[:-1]):
            raise InputError(f"row {rows[-1].number} looks like a summary ({cell!r}). Remove it.")


def suspects(
    rows: list[Row], columns: Sequence[int], above: int, wanted: Collection[str]
) -> Iterator[Suspect]:
    """The rows that a cell in `columns` may label as a summary. `above` rows were read before."""
    for order, column in enumerate(columns):
        cells = [row.cells[column] for row in rows]
        texts = {cell for cell in cells if isinstance(cell, str)}
        is_margin = order in (0, column)  # a subtotal lacks its label in any of the first columns
        labels = {""} if is_margin and 0 < 2 * cells.count("") < len(cells) else set()
        if has_summary_word(" ".join(texts)):
            short = (text for text in texts if len(_words(text)) <= _MAX_LABEL_WORDS)
            labels |= {t for t in short if has_summary_word(t) and loose(t) not in wanted}
        for place, cell in enumerate(cells if labels else ()):
            if cell in labels:
                yield Suspect(above + place, rows[place].number, cell_text(cell))


def check_summaries(numbers: Array, found: list[Suspect], ends: Sequence[int]) -> list[str]:
    """Refuses a row that is surely a summary, and returns warnings about those that may be.

    `ends` has the numbers in the file of the first and the last row.
    """
    by_label: dict[str, list[Suspect]] = {}
    for suspect in found:
        by_label.setdefault(suspect.label, []).append(suspect)
    places = np.unique([suspect.place for suspect in found]).astype(int)
    with np.errstate(all="ignore"):
        total = numbers.sum(axis=0)
        groups = _Groups(numbers, places, total)
        doubtful = []
        for label, same in list(by_label.items())[:_MAX_SUSPECTS]:
            if all(groups.sums_up(suspect.place) for suspect in same[:_MAX_SUSPECTS]):
                named = repr(label) if label else "no label"
                raise InputError(
                    f"row {same[0].number} ({named}) is a summary: its numbers are the sum or the "
                    "mean of other rows. Remove it, and any others like it."
                )
            if _is_doubtful(same, len(numbers), places):
                doubtful += same
        if doubtful:
            rows = [f"{each.number} ({each.label!r})" for each in sorted(doubtful)]
            return [
                f"a summary may have been read as data, in row{'s' * (len(rows) > 1)} "
                f"{listed(rows, 6)}. If so, remove it."
            ]
        return _unlabelled(numbers, total, ends)


def _unlabelled(numbers: Array, total: Array, ends: Sequence[int]) -> list[str]:
    """A warning about a first or last row whose numbers alone mark it as a summary."""
    count, close = len(numbers), partial(np.isclose, rtol=_ROUNDING / 5, atol=0)
    # Two small rows often add up to a third by chance.
    for place, number in zip((0, -1), ends, strict=True) if count > 3 else ():
        row, beside = numbers[place], numbers[1 if place == 0 else -2]
        is_total = close(row, total - row) & (row != 0)
        if is_total.all() or (is_total.sum() > 1 and 2 * is_total.sum() > len(row)):
            what = "the sum of the other rows"
        elif (~close(row, beside) & (row != 0)).sum() < 2:  # by chance, or as constants do
            continue
        elif close(row, (total - row) / (count - 1)).all():
            what = "the mean of the other rows"
        elif close(row + beside, (total - row - beside) * (1 + 1 / (count - 2))).all():
            what = "one of two rows with the sum and the mean of the others"
        else:
            continue
        return [f"row {number} is {what}, and is read as data. If it is a summary, remove it."]
    return []


def _is_doubtful(same: list[Suspect], rows: int, places: NDArray[np.intp]) -> bool:
    """Whether rows with one label look like summaries, rather than a category or a name."""
    words, place = set(_words(same[0].label)), same[0].place
    if words & _TOTALS:
        return len(same) < rows
    if len(same) > 1 or not words:
        return False
    # Statistics stand together, at the top or the bottom.
    is_at_an_end = (places <= place).sum() == place + 1 or (places >= place).sum() == rows - place
    is_statistic = words <= _WORDS | {"standard", "st"} or words & {"all", "overall"}
    return bool(words & _SURE or (is_statistic and is_at_an_end))


class _Groups:
    """The groups of rows that a suspect may sum up: all the others, or those next to it."""

    def __init__(self, numbers: Array, suspects: NDArray[np.intp], total: Array) -> None:
        self._numbers, self._suspects, self._total = numbers, suspects, total
        self._unsuspected = total - numbers[suspects].sum(axis=0), len(numbers) - len(suspects)

    def sums_up(self, place: int) -> bool:
        row, at = self._numbers[place], int(np.searchsorted(self._suspects, place))
        start = self._suspects[at - 1] + 1 if at else 0
        stop = self._suspects[at + 1] if at + 1 < len(self._suspects) else None
        beside = self._numbers[start:place], self._numbers[place + 1 : stop]
        groups = [(self._total - row, len(self._numbers) - 1), self._unsuspected]
        for total, count in groups + [(rows.sum(axis=0), len(rows)) for rows in beside]:
            is_sum, is_mean = (
                np.isclose(row, each, rtol=_ROUNDING, atol=0) for each in (total, total / count)
            )
            # Where numbers vary little, as years do, any row is near the mean.
            near = np.isclose(row, self._numbers[[0, -1, place - 1]], rtol=_ROUNDING, atol=0)
            if count > 1 and (is_sum | is_mean).all() and not near.all():
                return True
        return False
