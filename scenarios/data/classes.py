"""Which label of a logistic target is class 1. An agent may see only one, so the team decides."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from paretomesh.common import wording
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.scenarios.readers.numerals import readings

_CLASSES = {"1": 1, "true": 1, "yes": 1, "0": 0, "-1": 0, "false": 0, "no": 0}


@dataclass(frozen=True)
class _Labelled:
    agent: str
    labels: list[str]
    positive: str | None
    targets: Array  # places among `labels`, and then 0 or 1 once the whole team's are known


class Classes:
    def __init__(self, notes: list[str]) -> None:
        self._notes = notes
        self._labelled: list[_Labelled] = []

    def add(self, agent: str, labels: list[str], positive: str | None, targets: Array) -> None:
        self._labelled.append(_Labelled(agent, labels, positive, targets))
        if positive is None:
            _require_two(self._labelled[-1])

    def settle(self) -> None:
        """Turns every agent's targets into 0 and 1, in place."""
        classes = self._two_classes([data for data in self._labelled if data.positive is None])
        for data in self._labelled:
            if data.positive is None:
                chosen = [classes[label] for label in data.labels]
            else:
                self._check_positive(data, data.positive)
                chosen = [int(label == data.positive) for label in data.labels]
            data.targets[:] = np.array(chosen)[data.targets.astype(int)]

    def _two_classes(self, labelled: list[_Labelled]) -> Mapping[str, int]:
        each = {data.agent: set(data.labels) for data in labelled}
        if all(len({_CLASSES.get(x) for x in own} - {None}) == len(own) for own in each.values()):
            return _CLASSES
        labels = sorted(set().union(*each.values()), key=lambda text: (_numeric_value(text), text))
        if len(labels) != 2:
            seen = [f"{agent} has {' and '.join(sorted(own))}" for agent, own in each.items()]
            raise InputError(
                f"the logistic targets need the same two labels at every agent, but "
                f'{wording.listed(seen, 6)}. Use 0 and 1, or give each positive = "LABEL".'
            )
        self._notes.append(
            f"The logistic target {labels[1]!r} is read as 1 and {labels[0]!r} as 0. "
            'Add positive = "LABEL" to the objectives to choose for yourself.'
        )
        return {labels[0]: 0, labels[1]: 1}

    def _check_positive(self, data: _Labelled, positive: str) -> None:
        own = sorted(data.labels)
        if positive in own:
            rest = [label for label in own if label != positive]
            note = (
                f"The logistic target {positive!r} is read as 1, and the rest "
                f"({wording.listed(rest)}) as 0."
            )
            self._notes += [note] * (len(rest) > 1 and note not in self._notes)
        elif len(own) > 1 or wording.suggestion(positive, own):
            # An agent may lack that class, if another has it beside some of the same labels.
            if not any(positive in e.labels and set(own) & set(e.labels) for e in self._labelled):
                raise InputError(
                    f"agents[{data.agent!r}]: positive: {positive!r} is not one of "
                    f"{wording.listed(own)}.{wording.suggestion(positive, own)}"
                )
            self._notes.append(
                f"{data.agent} has no label {positive!r}, so all of its logistic targets "
                f"({wording.listed(own)}) are read as 0."
            )


def _numeric_value(label: str) -> float:
    return readings(label).get(".", 0.0)


def _require_two(data: _Labelled) -> None:
    if len(data.labels) > 2:
        counts = np.bincount(data.targets.astype(int))
        seen = [
            f"{label!r} in {wording.counted(n, 'row')}"
            for label, n in zip(data.labels, counts, strict=True)
        ]
        raise InputError(
            f"a logistic target has two labels, but this has {len(counts):,}: "
            f"{wording.listed(seen, 6)}. Correct any stray one, or fit one class against the rest "
            'with positive = "LABEL".'
        )
