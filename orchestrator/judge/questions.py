"""The judge is a generator: it yields a question for all agents, and is sent their answers."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from paretomesh.orchestrator.survey import Probe, Survey
from paretomesh.transport.codec import Array, Arrays

T = TypeVar("T")
Asking: TypeAlias = Generator[Probe, list[Arrays], T]


def figure(survey: Survey, name: str) -> Array:
    """One of the figures that every agent reported, with the agent as first axis."""
    return np.array([figures[name] for figures in survey.figures])


def recall(memory: Arrays, name: str, first: Array) -> Array:
    """What the judge noted under `name`, to be updated in place. Its first axis is the setting."""
    if name not in memory:
        memory[name] = np.array(first, dtype=np.float64)
    return memory[name]
