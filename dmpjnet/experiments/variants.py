"""The settings that `compare` tries for each model, from --sweep and --options.MODEL.NAME."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from dmpjnet.errors import DmpjnetError, check_name, suggestion
from dmpjnet.media import Medium
from dmpjnet.models.registry import recipe_for
from dmpjnet.settings import BASICTS, REPEATING, Settings

#: The settings that may differ between the runs of one table, beside a model's own options.
TUNABLE = ("window", "lr", "epochs", "batch_size", "loss", "weight_decay", "part_size")
Grid = dict[str, list[Any]]


def variants(
    base: Settings, models: Sequence[str], sweep: Grid, medium: Medium
) -> dict[str, list[tuple[Settings, dict[str, Any]]]]:
    """For each model, its settings under every combination of the `sweep`, with the swept values.

    A name, in the sweep or among the options, may begin with a model's, and is then for that model
    alone. Otherwise a swept name is for the models that have a use for it.
    """
    options = dict(_flat(base.options))
    shared = {name: value for name, value in options.items() if "." not in name}
    own = {name: [value] for name, value in options.items() if name not in shared}
    swept = {name.removeprefix("options."): values for name, values in sweep.items()}
    grids: dict[str, Grid] = {model: {} for model in models}
    # Last come the names for one model, which override those for all.
    for name, values in sorted((own | swept).items(), key=lambda item: "." in item[0]):
        for model in _users(name, models, medium):
            grids[model][_setting(name)] = values
    if any("window" in grid for grid in grids.values()):
        _refuse_other_windows(base)
    found: dict[str, list[tuple[Settings, dict[str, Any]]]] = {model: [] for model in models}
    for model, grid in grids.items():
        for chosen in (dict(zip(grid, x, strict=True)) for x in product(*grid.values())):
            settings: dict[str, Any] = {k: x for k, x in chosen.items() if k in TUNABLE}
            more = {k: x for k, x in chosen.items() if k not in TUNABLE}
            if more:
                recipe_for(model).on(medium).check(model, more)
            run = replace(base, model=model, options=shared | more, **settings)
            found[model].append((run, {k: x for k, x in chosen.items() if grid[k][1:]}))
    return found


def _flat(options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Spell a model's own options MODEL.NAME. YAML nests them, and the parser writes MODEL/NAME."""
    for name, value in options.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{inner}", x) for inner, x in value.items())
        else:
            yield name.replace("/", "."), value


def _setting(name: str) -> str:
    return name.rpartition(".")[2].replace("-", "_")


def _users(name: str, models: Sequence[str], medium: Medium) -> list[str]:
    """The models that a name is for. There must be one."""
    if only := name.rpartition(".")[0]:
        check_name(f"model in '{name}', among those compared:", only, models)
    known = {model: _names(model, medium) for model in ([only] if only else models)}
    if users := [model for model in known if _setting(name) in known[model]]:
        return users
    names = list(dict.fromkeys(each for own in known.values() for each in own))
    raise DmpjnetError(
        f"{only or 'No model here'} has {'no ' * bool(only)}use for '{_setting(name)}'."
        f"{suggestion(_setting(name), names)} Choose from: {', '.join(names)}. --sigma, --gso and "
        "--seeds have flags of their own."
    )


def _names(model: str, medium: Medium) -> list[str]:
    recipe = recipe_for(model).on(medium)
    options = (name for form in recipe.variants() for name in form.complete(model, {}))
    return [*(TUNABLE if recipe.trains else ["window", "part_size"]), *dict.fromkeys(options)]


def _refuse_other_windows(base: Settings) -> None:
    if base.protocol not in ("default", BASICTS) or base.interference in REPEATING:
        cause = f"--protocol {base.protocol}" if base.protocol != "default" else base.interference
        raise DmpjnetError(
            f"Under {cause}, the window decides what is tested, so all runs need the same one. "
            "Give one --window."
        )
