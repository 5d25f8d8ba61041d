"""Tasks: which cells a network sees, which are scored, by what, and against what trivial answer."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any


class Task:
    """Restore every cell from a damaged copy."""

    loss: str | Callable[..., Any] = "mse"
    metrics: Mapping[str, Any] = MappingProxyType({})
    fills_gaps = False


class Impute(Task):
    """Fill in hidden readings."""

    loss, fills_gaps = "mae", True
