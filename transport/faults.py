"""Simulated bad links."""

from msgspec import Struct


class Faults(Struct, frozen=True):
    """The probability of each mishap per frame, and the mean added delay."""

    loss: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    delay_ms: float = 0.0
