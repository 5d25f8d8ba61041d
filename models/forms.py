"""What a model's data decides about the form of its network."""

from typing import Any, NamedTuple, Self


class Form(NamedTuple):
    """It is fixed once the network is built.

    Attributes:
        horizon: The steps that it forecasts, or 0 if it restores.
        kriges: Whether it estimates nodes that are never seen.
        changes: Whether its graph changes over time.
    """

    horizon: int = 0
    kriges: bool = False
    changes: bool = False

    @classmethod
    def of(cls, horizon: int | None, record: dict[str, Any]) -> Self:
        """That for a run's --horizon, and what its data module `describe`s."""
        return cls(horizon or 0, "unseen_nodes" in record, "changing_graph" in record)

    def __str__(self) -> str:
        job = "estimating unseen nodes" if self.kriges else "restoring"
        job = f"forecasting {self.horizon} steps" if self.horizon else job
        return job + " on a changing graph" * self.changes
