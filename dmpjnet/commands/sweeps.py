"""The list-valued flags that `compare` and `oracle` share."""

from contextlib import suppress
from functools import partial
from typing import Any

from dmpjnet.commands.parser import Parser
from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.settings import ALL_SHIFTS, SHIFTS, DataSettings

SWEPT = "what to compare"


def add_sweeps(parser: Parser) -> None:
    """Add --sigma and --gso as comma-separated lists."""
    add, shifts = partial(parser.add_flag, group=SWEPT), ", ".join(SHIFTS)
    text = "levels of noise to add to clean data (default: by data)"
    add("--sigma", kind=list[float], help=text)
    text = f"shift operators: {shifts}, all of those, or magnetic (default: lap)"
    add("--gso", kind=list[str], metavar="NAME,…", default=["lap"], help=text)


def distinct(names: list[str]) -> list[str]:
    """Each name once. An empty list gives the name "", which is then refused as unknown."""
    return list(dict.fromkeys(names or [""]))


def grid_parts(value: Any) -> list[str]:
    """--sweep, cut at its commas. In YAML it is more natural to map each name to a list."""
    if isinstance(value, dict):
        value = [f"{name}={','.join(grid_parts(values))}" for name, values in value.items()]
    return (",".join(map(str, value)) if isinstance(value, list) else str(value)).split(",")


def parse_grid(parts: list[str]) -> dict[str, list[Any]]:
    """The distinct values of each name in the `grid_parts` of "lr=0.01,0.001,window=12,24"."""
    grid: dict[str, list[Any]] = {}
    name = ""
    for part in filter(None, parts):
        new, _, value = (word.strip() for word in part.rpartition("="))
        if not ((name := new or name) and value):
            raise DmpjnetError(f"--sweep takes NAME=X,Y, as in lr=0.01,0.001; not '{part}'.")
        grid[name] = list(dict.fromkeys([*grid.get(name, []), _value(value)]))
    return grid


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def take_sweeps(values: dict[str, Any]) -> tuple[list[float], list[str]]:
    """Remove --sigma and --gso from parsed `values`, and return them checked."""
    sigmas, gso = sorted(set(values.pop("sigma") or ())), values.pop("gso")
    for level in sigmas:
        DataSettings(sigma=level)
    shifts = list(SHIFTS) if gso == ["all"] else distinct(gso)
    for shift in shifts:
        check_name("--gso", shift, ALL_SHIFTS)
    return sigmas, shifts
