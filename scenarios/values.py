"""Checks of single values, with messages that are the same for a file and for the Python API."""

import math
import numbers
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.common.wording import shown, suggestion


@contextmanager
def at(place: object) -> Iterator[None]:
    """Puts `place`, a file or a key, before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def table(value: Any, known: Collection[str], hints: Mapping[str, str] = {}) -> dict[str, Any]:
    """`value` as a dict with only `known` keys. `hints` has the remedy for foreseen wrong keys."""
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table with the keys {', '.join(known)}, not {shown(value)}.")
    for key in value:
        if key not in known:
            hint = hints.get(str(key).lower())
            remedy = f" {hint}" if hint else suggestion(key, known)
            raise InputError(
                f"unknown key {shown(key)}.{remedy} The keys here are {', '.join(known)}."
            )
    return dict(value)


def by_name(value: Any, what: str) -> Mapping[Any, Any]:
    """A table whose keys are the user's own. `what` completes "must be a table …"."""
    if not isinstance(value, Mapping | None):
        raise InputError(f"must be a table {what}, not {shown(value)}.")
    return {} if value is None else value


def meant(**wrong_keys: str) -> dict[str, str]:
    """Hints for `table`, from each right key's wrong spellings, separated by spaces."""
    return {
        wrong: f"Did you mean {right!r}?"
        for right, spellings in wrong_keys.items()
        for wrong in spellings.split()
    }


def items(value: Any, what: str) -> list[Any]:
    if isinstance(value, np.ndarray) and value.ndim:
        return list(value.tolist())
    if isinstance(value, str | bytes | dict | np.ndarray) or not isinstance(value, Iterable):
        raise InputError(f"must be a list of {what}, not {shown(value)}.")
    return list(value)


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be some text in quotes, not {shown(value)}.")
    return value.strip()


def texts(value: Any, what: str) -> list[str]:
    """From a list, a single text, or None."""
    value = [] if value is None else [value] if isinstance(value, str) else value
    return list(map(text, items(value, what)))


def flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"must be true or false, without quotes, not {shown(value)}.")
    return bool(value)


def choice(value: Any, options: Collection[str]) -> str:
    """One of `options`, whatever the letter case, and with `_` or a space in place of `-`."""
    word = text(value).lower().replace("_", "-").replace(" ", "-")
    if word not in options:
        raise InputError(
            f"{shown(value)} is not known.{suggestion(word, options)} "
            f"Choose from {', '.join(options)}."
        )
    return word


def path(value: Any, folder: Path) -> Path:
    """An absolute path. A scenario written on Windows may separate folders with backslashes."""
    name = text(os.fspath(value) if isinstance(value, os.PathLike) else value)
    if any(character < " " for character in name):
        raise InputError(f"the path {shown(name)} holds a control character. Write / for \\.")
    written = folder / os.path.expanduser(name)  # noqa: PTH111 (Path's raises for an unknown user)
    if "\\" in name and not os.path.lexists(written):
        written = folder / name.replace("\\", "/")
    return written.absolute()


def number(value: Any, *, infinite: bool = False) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        remedy = " Write it in digits, without quotes." if isinstance(value, str) else ""
        raise InputError(f"must be a number, not {shown(value)}.{remedy}")
    try:
        result = float(value)
    except OverflowError:
        result = math.nan
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"must be a finite number, not {shown(value)}.")
    return result


def positive(value: Any) -> float:
    if (result := number(value)) <= 0:
        raise InputError(f"must be greater than 0, not {shown(value)}.")
    return result


def not_negative(value: Any) -> float:
    if (result := number(value)) < 0:
        raise InputError(f"must be 0 or more, not {shown(value)}.")
    return result


def whole(value: Any, minimum: int, maximum: int) -> int:
    """An integer. 1e5 counts as one, although TOML and Python make it a float."""
    if not number(value).is_integer() or value < minimum:
        raise InputError(f"must be a whole number, {minimum} or more, not {shown(value)}.")
    if value > maximum:
        raise InputError(f"{float(value):,.16g} is more than the limit of {maximum:,}.")
    return int(value)


def array(value: Any, *, infinite: bool = False, truths: bool = False) -> Array:
    """A fresh array of floats, of any shape. True and false are numbers only with `truths`."""
    rows = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(row, np.ndarray) and np.ma.is_masked(row) for row in rows):
        raise InputError("has masked entries. Fill them in, or leave out their rows.")
    try:
        found = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise InputError(f"the rows of {shown(value)} differ in length.") from None
    if found.dtype.kind in "mM":  # numpy would make numbers of them
        raise InputError("must hold numbers, not dates or durations.")
    plain_list = isinstance(value, list | tuple) and found.ndim == 1
    if found.dtype.kind not in "iuf" or (plain_list and bool in map(type, value)):
        for entry in np.asarray(value, dtype=object).ravel():
            if not (truths and isinstance(entry, bool | np.bool_)):
                number(entry, infinite=infinite)
    result = np.array(found, dtype=np.float64, order="C")
    bad = np.isnan(result) if infinite else ~np.isfinite(result)
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if result.ndim else ""
        raise InputError(f"must hold finite numbers, not {result[bad][0]}{place}.")
    return result
