"""Flags made from the settings classes, on jsonargparse."""

import textwrap
from argparse import ArgumentError, RawDescriptionHelpFormatter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from functools import cache, partial
from pathlib import Path
from types import UnionType
from typing import Any, get_args

from jsonargparse import ArgumentParser

from dmpjnet import parts
from dmpjnet.commands import COMMANDS
from dmpjnet.config import read_config
from dmpjnet.datamodules.catalogue import list_datasets
from dmpjnet.errors import DmpjnetError, suggestion
from dmpjnet.settings import Options, flag, listed, of_columns, of_reading, of_training

Values = dict[str, Any]
_LISTS = (list[str], list[float])
_METAVARS: dict[Any, str] = {int: "N", float: "X", bool: "true|false", Values: "{NAME: VALUE}"}
_METAVARS |= {list[str]: "A,…", list[float]: "X,…"}
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
#: The settings that may name the user's own code, as MODULE:NAME.
_OF_CODE = ("model", "models", "degrade", "loss", "metrics", "task", "options", "sweep")


class Parser:
    """A command's flags, with a plain help page and one short message for each mistake."""

    def __init__(self, command: str, *examples: str, note: str = "") -> None:
        prog, about = f"dmpjnet {command}", COMMANDS[command]
        shown = "".join(f"\n  {prog} {example}" for example in examples)
        self.flags = ArgumentParser(
            prog=prog,
            usage=f"{prog} [flags]",
            description=f"{about[0].upper()}{about[1:]}.\n\nexamples:{shown}",
            epilog=textwrap.fill(note, 78),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
            exit_on_error=False,
        )
        self.defaults: Values = {}
        self.given: Values = {}
        self._see_help = f"See '{prog} --help'."
        self._group = cache(self.flags.add_argument_group)
        self._kinds: Values = {"--help": (None, {"default": ""})}

    def add_flag(self, *flags: str, group: str, help: str, kind: Any = str, **details: Any) -> None:
        """Add a flag or an argument. `details` are argparse's.

        A bool that defaults to False needs no value. A list with the action "extend" may be
        repeated, and any other takes its items with spaces too.
        """
        default = details.get("default")
        if type(default) in (str, int, float) and "default" not in help:
            help += f" (default: {default})"
        details.setdefault("metavar", "" if default is False else _METAVARS.get(kind, "VALUE"))
        details.setdefault("type", kind if kind == Values else partial(converted, flags[0], kind))
        added = self._group(group).add_argument(*flags, help=help.replace("%", "%%"), **details)
        self.defaults[added.dest] = default
        self._kinds |= dict.fromkeys(flags, (kind, details))
        if details.get("required") or not flags[0].startswith("-"):
            needed = f"{flags[0]} " * flags[0].startswith("-") + details["metavar"]
            self.flags.usage = str(self.flags.usage).replace("[flags]", f"{needed} [flags]")

    def add_settings(
        self,
        settings: type[Options],
        names: Iterable[str] | None = None,
        skip: Iterable[str] = (),
        unset: Iterable[str] = (),
    ) -> None:
        """Add a flag for each field, or for those in `names`. `unset` get no default."""
        defaults = settings()
        # The flags that describe a file are the least needed, so they come last.
        last = {of_columns.title: 1, of_reading.title: 2}
        for spec in sorted(fields(settings), key=lambda spec: last.get(spec.metadata["group"], 0)):
            if spec.name in skip or (names is not None and spec.name not in names):
                continue
            rules, text = spec.metadata, spec.metadata["help"]
            details = {"default": None if spec.name in unset else getattr(defaults, spec.name)}
            if metavar := "|".join(rules.get("choices", ())) or rules.get("metavar"):
                details["metavar"] = metavar
            if rules.get("listed"):
                details["action"] = "extend"
            if spec.name == "data":
                text += f": {', '.join(list_datasets())}"
            kind = get_args(spec.type)[0] if isinstance(spec.type, UnionType) else spec.type
            self.add_flag(flag(spec.name), group=rules["group"], help=text, kind=kind, **details)

    def add_config(self) -> None:
        """Add --config, whose values flags override wherever it stands among them."""
        text = "a YAML file of settings, which flags override"
        self.add_flag("--config", group=of_training.title, help=text, metavar="FILE")

    def add_own_network(self, group: str) -> None:
        """Add the flags that name again the user's code that a checkpoint was made with."""
        add = partial(self.add_flag, group=group)
        add("--model", metavar="MODULE:NAME", help="the checkpoint's network, if it is your own")
        text = "an option of it that was your code too, as in --options.layer MODULE:NAME"
        add("--options", kind=Values, default={}, help=text)

    def parse(self, arguments: list[str]) -> Values:
        """The defaults, overridden by --config and then by the flags.

        It imports the code that those two name, and keeps what they hold as `given`.
        """
        try:
            typed = self.flags.parse_args(self._respelled(arguments), defaults=False).as_dict()
        except ArgumentError as error:
            raise DmpjnetError(f"{str(error).rstrip('.')}. {self._see_help}") from error
        config = typed.pop("config", None)
        self.given = merged(self.read(Path(config).expanduser(), True) if config else {}, typed)
        for name in _OF_CODE:
            import_references(self.given.get(name))
        return merged(self.defaults, self.given)

    def read(self, path: Path, trusted: bool = False) -> Values:
        """The settings in a YAML file.

        jsonargparse imports any `class_path` in a section, so it sees only `trusted` sections.
        """
        values, held = read_config(path), {}
        try:
            for key, value in values.items():
                if key not in self.defaults:
                    hint = suggestion(key, self.defaults)
                    raise DmpjnetError(f"Unknown setting '{key}'.{hint} {self._see_help}")
                if value is None and self.defaults[key] is not None:
                    raise DmpjnetError(f"'{key}' has no value. Give it one, or delete the line.")
                if self.defaults[key] == {} and not isinstance(value, dict):
                    raise DmpjnetError(f"'{key}' takes a section of 'name: value' lines.")
                if self.defaults[key] == {} and not trusted:
                    held[key] = value
            rest = {key: x for key, x in values.items() if key not in held and x is not None}
            return self.flags.parse_object(rest, defaults=False).as_dict() | held
        except (ArgumentError, DmpjnetError) as error:
            raise DmpjnetError(f"{path}: {error}") from error

    def _respelled(self, arguments: list[str]) -> list[str]:
        """Write each number, bool and list as one --name=value, so that it may start with a minus.

        A W&B sweep sends the keys of config.yaml: --batch_size=8, --window=None, --wandb=True or
        --faults=['stuck', 'gaps']. Only with the = do None and brackets mean that.
        """
        words: list[str] = []
        kind, details = None, {}
        for word in arguments:
            key, joined, value = word.partition("=")
            is_pair = joined and all(name.startswith("-") for name in self._kinds)  # else, a path
            if word.startswith("--"):
                head, dot, tail = key.partition(".")
                if (name := head.replace("_", "-")) not in self._kinds:
                    hint = suggestion(name, self._kinds)
                    raise DmpjnetError(f"Unknown flag '{word}'.{hint} {self._see_help}")
                kind, details = self._kinds[name]
                if dot and kind != Values:
                    raise DmpjnetError(f"{name} has no '{tail}'. {self._see_help}")
                if value in ("None", "null", "[]") and details.get("default") in (None, []):
                    kind = None
                    continue
                if kind in _LISTS and value.startswith("[") and value.endswith("]"):
                    value = ",".join(item.strip(" '\"") for item in value[1:-1].split(","))
                if details.get("default") is False and not joined:
                    joined, value = "=", "true"
                if name == "--options":  # of several MODEL.NAME, jsonargparse keeps only the last
                    tail = tail.replace(".", "/")
                words.append(name + dot + tail + joined + value)
            elif kind in (int, float, bool, *_LISTS) and "=" not in words[-1]:
                words[-1] += f"={word}"
            elif kind in _LISTS and word[:1] != "-" and (is_pair or "action" not in details):
                words[-1] += f",{word}"  # as in --sweep a=1 b=2, or --sigma-range 1 2
            else:
                kind = None
                words.append(word)
        return words


def converted(name: str, kind: Any, value: Any) -> Any:
    """The value of a flag or of a YAML key, as its `kind`. A list may be a,b."""
    if kind in _LISTS:
        if not isinstance(value, list):
            value = [item.strip() for item in converted(name, str, value).split(",")]
        return [converted(name, get_args(kind)[0], item) for item in value if item != ""]
    if kind is str and isinstance(value, list):  # in YAML, the natural way to write a,b
        return ",".join(converted(name, str, item) for item in value)
    with suppress(ValueError, KeyError):
        if kind is bool:
            return {"true": True, "yes": True, "false": False, "no": False}[str(value).lower()]
        if not isinstance(value, dict | bool):
            return kind(str(value))
    several = ". For several, see --sweep of compare" * ("," in str(value) and kind is not str)
    raise ArgumentError(None, f"{name} takes {_NOUNS[kind]}, not '{value}'{several}")


def merged(base: Values, given: Values) -> Values:
    """`base` with the `given` values in place of its own. Sections are merged key by key."""
    if given.get("channel_sigmas") and "sigma" in base:
        base = base | {"sigma": None}  # or it would rescale the given levels
    sections = {k: base[k] | x for k, x in given.items() if isinstance(base.get(k), dict)}
    return base | given | sections


def import_references(given: Any) -> None:
    """Import each MODULE:NAME or LABEL=MODULE:NAME, at any depth of what the user has given."""
    if isinstance(given, dict | list):
        for item in given.values() if isinstance(given, dict) else given:
            import_references(item)
    elif isinstance(given, str):
        names = (item.rpartition("=")[2] for item in listed(given))
        for name in filter(parts.is_reference, names):
            parts.import_named(name)


def own_network(values: Values) -> Values:
    """The keywords of `load_pretrained` that the flags of `add_own_network` stand for."""
    for name in filter(None, [values["model"], *map(str, values["options"].values())]):
        if not parts.is_reference(name):
            raise DmpjnetError(
                f"The checkpoint fixes its network, so drop '{name}'. "
                "--model and --options only name your own code again, as MODULE:NAME."
            )
    return {"model": values["model"]} if values["model"] else {}
