"""The plain-data description of a model that its checkpoint carries."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from dmpjnet.media import SERIES, VIDEO, Medium
from dmpjnet.settings import CIRCUMSTANCES, Settings


@dataclass
class Card:
    """Everything about a model but its weights and its graph, in the form that is stored."""

    model: str
    options: dict[str, Any]
    video: bool
    #: The run's resolved `Settings`, as a dict.
    settings: dict[str, Any]
    #: Sensor ids in node order, if the data named its sensors.
    ids: list[str] | None = None
    #: The data module's `describe()`: steps, split and a fingerprint.
    data: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, run: Settings, medium: Medium, ids: list[str] | None, data: dict[str, Any]
    ) -> "Card":
        """The card of a run whose settings are resolved."""
        kept = {key: value for key, value in asdict(run).items() if key not in CIRCUMSTANCES}
        return cls(run.model, run.options, medium == VIDEO, kept, ids, data)

    @property
    def medium(self) -> Medium:
        """What the model restores."""
        return VIDEO if self.video else SERIES

    @property
    def level(self) -> float:
        """The deviation of the noise and the faults that it was trained on."""
        return self.data.get("level", self.run.sigma or 0.0)

    @cached_property
    def run(self) -> Settings:
        """The settings that the model was trained with."""
        return Settings.pick(self.settings)
