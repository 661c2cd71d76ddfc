"""Deciding whether a setting is finished, and how it ended."""

from collections.abc import Generator

from paretomesh.orchestrator.survey import Probe, Survey, Verdict
from paretomesh.scenarios.team import TeamPlan
from paretomesh.transport.codec import Arrays


def judge(
    survey: Survey, memory: Arrays, plan: TeamPlan, last: bool
) -> Generator[Probe, list[Arrays], list[Verdict | None]]:
    yield from ()
    status = "completed" if plan.algorithm.tolerance is None else "round-limit"
    return [Verdict(status) if last else None for _ in survey.x]
