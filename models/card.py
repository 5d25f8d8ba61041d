"""The plain-data description of a model that its checkpoint carries."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Card:
    """Everything about a model but its weights and its graph."""

    model: str
    options: dict[str, Any]
    video: bool
    #: The run's resolved `Settings`, as a dict.
    settings: dict[str, Any]
    #: Sensor ids in node order, if the data named its sensors.
    ids: list[str] | None = None
    #: The data module's `describe()`: steps, split and a fingerprint.
    data: dict[str, Any] = field(default_factory=dict)
