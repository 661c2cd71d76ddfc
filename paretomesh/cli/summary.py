"""A result as a person wants to read it."""

import math
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from paretomesh.agents.variables import Block
from paretomesh.analysis.caveats import MINMAX_NOTE, WEIGHTED_NOTE
from paretomesh.analysis.space import front_axes
from paretomesh.analysis.values import (
    aim_label,
    budget_heading,
    budget_row,
    has_left,
    part_label,
    part_text,
    parts,
)
from paretomesh.common.codec import Array
from paretomesh.common.wording import counted, listed, number, shortened
from paretomesh.orchestrator.state.record import PointRecord
from paretomesh.orchestrator.state.snapshot import TRUSTED
from paretomesh.result import AgentResult, Point, Result

# Chosen to keep a summary readable. result.json and front.csv hold everything.
_MAX_ROWS = 50
_MAX_COLUMNS = 4  # of objectives, and of variables, in a sweep's table
_MAX_LISTED = 8
_HELD = ["own x", "running average"]
_PIPED_WIDTH = 200  # when not on a terminal, so that nothing is cut short


def print_summary(result: Result, per_agent: bool) -> None:
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    console.print(
        Text(result.status, style="bold green" if result.ok else "bold red"),
        f"after {counted(result.rounds, 'round')} of {result.method}",
        *([] if result._record.plan.algorithm.barrier else ["with no barrier"]),
        f"({counted(len(result.agents), 'agent')}, {counted(result.messages, 'message')},",
        *([] if result.bytes is None else [f"{counted(result.bytes, 'byte')},"]),
        f"{result.seconds:,.2f} s)\n",
    )
    if len(result.points) == 1:
        _print_point(console, result, result.points[0], per_agent)
    elif result.front:
        _print_sweep(console, result, result.front, per_agent)
    if result.points and result.maximizing:
        console.print(WEIGHTED_NOTE)
    if result.ok and result.message:
        console.print(f"Note: {result.message}")
    if result.folder and (report := result.folder / "report.html").exists():
        console.print(f"Report: {report}")


def _print_point(console: Console, result: Result, point: Point, per_agent: bool) -> None:
    # If the point has not converged, show a central solve even if it was made only for the report.
    unasked = None if point.status == "converged" else result._record.points[0].reference
    reference = point.reference or (unasked if point.status == "round-limit" else None)
    title = "x" if point.status in TRUSTED else "x so far"
    answers = {title: point.x} | ({"central solve": reference.x} if reference else {})
    _print_decision(console, result, answers)
    _print_budgets(console, result, result._record.points)
    _print_objectives(console, result, point, per_agent)
    central = f" (central solve: {_number(reference.weighted_objective)})" if reference else ""
    aim = aim_label(result._record.points[0])
    console.print(f"{aim}: {_number(point.weighted_objective)}{central}")
    console.print(
        f"Disagreement: {_number(point.disagreement, 2)} (the farthest that any agent is from x)"
    )
    if central_solve := reference or unasked:
        console.print(f"Distance from the central solve: {_number(central_solve.distance, 2)}")


def _print_objectives(console: Console, result: Result, point: Point, per_agent: bool) -> None:
    plan, rows = result._record.plan, list[list[object]]()
    beside = per_agent and not plan.criteria
    for name, priority, value, flag in zip(
        plan.objectives, point.priorities, point.objectives, result._maximized, strict=True
    ):
        if not priority:
            rows.append([name, "left"])
            continue
        target = [point.targets[name]] if point.targets else []
        better = ["higher" if flag else "lower"] if result.maximizing else []
        own = _held(point.agents[name]) if beside else []
        rows.append([name, _number(priority, 4), value, *target, *better, *own])
    headers = [plan.objective_noun, "agreed priority", "objective at x"]
    headers += ["target"] * bool(point.targets) + ["better"] * bool(result.maximizing)
    _print_table(console, headers + _HELD * beside, rows)
    if plan.criteria and per_agent:
        _print_table(console, ["agent", *_HELD], ([n, *_held(a)] for n, a in point.agents.items()))
    if plan.criteria and (gone := [name for name in plan.agents if name not in point.agents]):
        console.print(f"Left the team: {listed(gone)}")


def _held(own: AgentResult) -> list[str]:
    """Its iterate and running average, without the entries that it does not hold."""
    held = ~np.isnan(own.x) | np.isnan(own.x).all()
    return [_vector(own.x[held]), _vector(own.x_average[held])]


def _print_budgets(console: Console, result: Result, points: Sequence[PointRecord]) -> None:
    if points and (budgets := result._record.plan.budgets):
        rows = (budget_row(budget, points) for budget in budgets)
        _print_table(
            console, [budget_heading(result._record.plan), "limit", "total", "price"], rows
        )


def _print_decision(console: Console, result: Result, answers: dict[str, Array]) -> None:
    """A row for each scalar, and for each array its first entries and its range."""
    plan = result._record.plan

    def cell(x: Array, name: str, block: Block) -> object:
        if has_left(plan, result._record.points[0], name):
            return "left"
        if not block.shape:
            return x[block.first]
        return f"{_vector(x[block.entries], 4)} ({part_text(x, block)})"

    rows = (
        [part_label(name, block, 80), *(cell(x, name, block) for x in answers.values())]
        for name, block in parts(plan).items()
    )
    _print_table(console, ["variable", *answers], rows)


def _print_sweep(console: Console, result: Result, front: dict[str, Any], per_agent: bool) -> None:
    points, plan = result.points, result._record.plan
    named = {
        n: b for n, b in parts(plan).items() if not has_left(plan, result._record.points[0], n)
    }
    flags = [_flag(point, index, front) for index, point in enumerate(points)]
    # Rows are spread over the whole front, and the knee is always among them.
    shown = set(np.linspace(0, len(points) - 1, _MAX_ROWS - 1).round().astype(int).tolist())
    shown |= set(range(len(points))) if len(points) <= _MAX_ROWS else {front["knee"] or 0}
    for max_columns in range(_MAX_COLUMNS, 0, -1):
        columns = _sweep_columns(result, named, front, sorted(shown), flags, max_columns)
        if sum(2 + max(map(len, column)) for column in columns) <= console.width:
            break
    headers, *rows = zip(*columns, strict=True)
    _print_table(console, headers, rows)
    _print_budgets(console, result, [p for p in result._record.points if p.status in TRUSTED])
    if per_agent:
        own_rows = (
            [str(index), name, *_held(own)]
            for index, point in enumerate(points, 1)
            for name, own in point.agents.items()
        )
        _print_table(console, ["#", "agent", *_HELD], own_rows)
    objectives = sum(header.startswith(("f(", "max f(", "min f(")) for header in headers)
    if (
        len(shown) < len(points)
        or objectives < len(plan.objectives)
        or min(max_columns, len(named)) < len(result.variables)
    ):
        console.print("The table is shortened; front.csv has every point, objective and variable.")
    for note in front_axes(result._record).notes:
        console.print(note)
    if any(point.targets for point in points):
        console.print(MINMAX_NOTE)
    for line in _front_lines(points, front, bool(result._record.plan.convex)):
        console.print(line)
    if result.folder:
        where = shlex.quote(str(result.folder))
        console.print(f"To get point N again: paretomesh run SCENARIO --point {where} N")


def _sweep_columns(
    result: Result,
    named: dict[str, Block],
    front: dict[str, Any],
    shown: list[int],
    flags: list[str],
    max_columns: int,
) -> list[list[str]]:
    """The columns, header first, for at most `max_columns` objectives (or 2) and variables."""
    points = [result.points[index] for index in shown]
    names = result._record.plan.objectives
    ranked = [k for k in range(len(names)) if any(point.priorities[k] for point in points)]
    traded = [k for k in ranked if names[k] in front["objectives"]]
    objectives = (traded if len(traded) > 1 else ranked)[: max(max_columns, 2)]
    columns = [
        ["#", *(str(index + 1) for index in shown)],
        ["priorities", *(_priorities(point.priorities[objectives]) for point in points)],
    ]

    def column(header: str, values: Iterable[float | str]) -> list[str]:
        texts = (value if isinstance(value, str) else _number(value, 6) for value in values)
        cells = zip(points, texts, strict=True)
        return [header, *("" if p.status == "diverged" else text for p, text in cells)]

    if any(point.targets for point in result.points):
        columns.append(["by", *("min-max" if point.targets else "sum" for point in points)])
    for k in objectives:
        name = shortened(names[k], 24)
        aim = "max " if result._maximized[k] else "min " * bool(result.maximizing)
        columns.append(column(f"{aim}f({name})", (point.objectives[k] for point in points)))
    for name, block in islice(named.items(), max_columns):
        cells = (part_text(p.x, block) if block.shape else p.x[block.first] for p in points)
        columns.append(column(part_label(name, block, 24), cells))
    columns.append(column("weighted", (point.weighted_objective for point in points)))
    if any(point.reference for point in points):
        distances = (_number(p.reference.distance, 2) if p.reference else "" for p in points)
        columns.append(["off by", *distances])
    return [*columns, ["", *(flags[index] for index in shown)]]


def _flag(point: Point, index: int, front: dict[str, Any]) -> str:
    if point.status not in TRUSTED:
        return point.status
    return "dominated" if front["dominated"][index] else "knee" * (front["knee"] == index)


def _front_lines(points: list[Point], front: dict[str, Any], convex: bool) -> list[str]:
    lines = []
    if (knee := front["knee"]) is not None:
        lines.append(
            f"Knee: point {knee + 1}, with priorities {_vector(points[knee].priorities, 4)}"
        )
    if (share := front["hypervolume_share"]) is not None:
        about = "" if front["hypervolume_exact"] else "about "
        volume = "" if front["hypervolume"] is None else f"{_number(front['hypervolume'], 5)}, "
        corner = _vector(np.array(front["reference_point"]), 4)
        to = "out to" if "maximizing" in front else "up to"
        lines.append(
            f"Hypervolume: {about}{volume}{number(100 * share, 3)}% of the box {to} ({corner})"
        )
    if front["bound"] is not None and convex:
        proviso = "" if front["bound_proven"] else ", if each point is optimal"
        lines.append(
            f"Bound: the true front is within {number(100 * front['bound'], 2)}% of the line "
            f"through these points{proviso}"
        )
    counts = Counter(point.status for point in points)
    tally = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    unchecked = " (no tolerance was set, so nothing checked that they are optimal)"
    lines.append(f"Points: {tally}{unchecked if 'completed' in counts else ''}")
    dominated = [index for index, flag in enumerate(front["dominated"], 1) if flag]
    return [*lines, f"Dominated: {listed(dominated, _MAX_LISTED) or 'none'}"]


def _print_table(
    console: Console, headers: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        justify: Any = "right" if position and header else "left"
        table.add_column(Text(header), justify=justify, overflow="fold")
    rows = list(rows)
    for row in rows[:_MAX_ROWS]:
        table.add_row(*(Text(_number(c) if isinstance(c, float) else str(c)) for c in row))
    console.print(table, soft_wrap=False)
    if len(rows) > _MAX_ROWS:
        console.print(f"... and {len(rows) - _MAX_ROWS:,} more rows; --json gives them all")
    console.print()


def _number(value: float, digits: int = 7) -> str:
    return number(value, digits) if math.isfinite(value) else "undefined"


def _priorities(row: Array) -> str:
    return " ".join(f"{p:.3f}" if p >= 0.01 or not p else f"{p:.1e}" for p in row)


def _vector(values: Array, digits: int = 6) -> str:
    shown = ", ".join(_number(value, digits) for value in values[:_MAX_COLUMNS])
    return shown + (", ..." if len(values) > _MAX_COLUMNS else "")
