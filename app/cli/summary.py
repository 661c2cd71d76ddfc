"""A result as a person wants to read it."""

import math
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from paretomesh.result import Point, Result
from paretomesh.transport.codec import Array

_MOST_ROWS = 50
_MOST_COLUMNS = 3  # of objectives, and of variables, in a sweep's table
_WIDE = 200  # when not on a terminal, so that nothing is cut short


def print_summary(result: Result, per_agent: bool) -> None:
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = _WIDE
    headline = Text(f"{result.status}", style="bold green" if result.ok else "bold red")
    console.print(
        headline,
        f"after {result.rounds:,} rounds of {result.method}",
        f"({len(result.agents):,} agents, {result.messages:,} messages, {result.seconds:,.2f} s)",
    )
    if len(result.points) == 1:
        _print_point(console, result, result.points[0], per_agent)
    elif result.points:
        _print_sweep(console, result, per_agent)
    if result.ok and result.message:
        console.print(f"Note: {result.message}")
    if result.folder and (report := result.folder / "report.html").exists():
        console.print(f"Report: {report}")


def _print_point(console: Console, result: Result, point: Point, per_agent: bool) -> None:
    reference = point.reference
    _print_table(
        console,
        ["variable", "x" if result.ok else "x so far", *(["central solve"] if reference else [])],
        zip(result.variables, point.x, *([reference.x] if reference else []), strict=True),
    )
    rows = []
    for name, priority, value in zip(
        result.agents, point.priorities, point.objectives, strict=True
    ):
        own = point.agents.get(name)
        extra = [_vector(own.x), _vector(own.x_average)] if own and per_agent else []
        rows.append([name, priority, value, *extra] if own else [name, "left"])
    headers = ["agent", "agreed priority", "objective at x"]
    _print_table(console, [*headers, *(["own x", "running average"] if per_agent else [])], rows)
    central = f" (central solve: {_number(reference.weighted_objective)})" if reference else ""
    console.print(f"Weighted objective: {_number(point.weighted_objective)}{central}")
    console.print(f"Disagreement: {point.disagreement:.2g} (the farthest that any agent is from x)")
    if reference:
        console.print(f"Distance from the central solve: {reference.distance:.2g}")


def _print_sweep(console: Console, result: Result, per_agent: bool) -> None:
    agents, variables = result.agents[:_MOST_COLUMNS], result.variables[:_MOST_COLUMNS]
    with_reference = any(point.reference for point in result.points)
    mixed = len({point.status for point in result.points}) > 1
    headers = ["#", "priorities", *variables, *agents, "weighted"]
    headers += ["off by"] * with_reference + ["status"] * mixed
    rows = []
    for number, point in enumerate(result.points, 1):
        row: list[object] = [str(number), _vector(point.priorities, 3), *point.x[: len(variables)]]
        row += [*point.objectives[: len(agents)], point.weighted_objective]
        if with_reference:
            row.append(f"{point.reference.distance:.2g}" if point.reference else "")
        rows.append(row + [point.status] * mixed)
    _print_table(console, headers, rows)
    if per_agent:
        own_rows = (
            [str(number), name, _vector(own.x), _vector(own.x_average)]
            for number, point in enumerate(result.points, 1)
            for name, own in point.agents.items()
        )
        _print_table(console, ["#", "agent", "own x", "running average"], own_rows)
    if max(len(result.agents), len(result.variables)) > _MOST_COLUMNS:
        console.print("front.csv has every variable and objective.")


def _print_table(console: Console, headers: list[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if position else "left", overflow="fold")
    listed = list(rows)
    for row in listed[:_MOST_ROWS]:
        table.add_row(*(Text(_number(c) if isinstance(c, float) else str(c)) for c in row))
    console.print()
    console.print(table, soft_wrap=False)
    if len(listed) > _MOST_ROWS:
        console.print(f"... and {len(listed) - _MOST_ROWS:,} more rows; --json gives them all")
    console.print()


def _number(value: float, digits: int = 7) -> str:
    return f"{value:.{digits}g}" if math.isfinite(value) else "undefined"


def _vector(values: Array, digits: int = 6) -> str:
    shown = ", ".join(_number(value, digits) for value in values[:_MOST_COLUMNS])
    return shown + (", ..." if len(values) > _MOST_COLUMNS else "")
