"""Flags made from the settings classes, on jsonargparse."""

import argparse
import re
import shutil
import textwrap
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from dmpjnet.commands import COMMANDS
from dmpjnet.config import read_config
from dmpjnet.errors import DmpjnetError, suggestion
from dmpjnet.settings import Options, flag, of_columns, of_reading, of_training

_METAVARS: dict[object, str] = {int: "N", int | None: "N", float | None: "X"}
_METAVARS[bool | None] = "true|false"
_KINDS: dict[object, str] = {int: "a whole number", float: "a number", bool: "true or false"}
_KINDS |= {kind | None: text for kind, text in _KINDS.items()}  # type: ignore[operator]
_HELP_INDENT = 28  # the column at which the text of each flag starts


class Parser(ArgumentParser):
    """A command's flags, with a plain help page and one short message for each mistake."""

    def __init__(self, command: str = "train", *examples: str, note: str = "") -> None:
        super().__init__(prog=f"dmpjnet {command}", allow_abbrev=False)
        about = COMMANDS[command]
        self._about, self._note = f"{about[0].upper()}{about[1:]}.", note
        self._examples = [f"{self.prog} {example}".strip() for example in examples]
        self._needed: list[str] = []
        self._help_lines: dict[str, list[str]] = defaultdict(list)
        self._width = min(100, max(60, shutil.get_terminal_size().columns))
        self._flags = ["--help"]
        self._listed: list[str] = []
        self._details: dict[str, dict[str, Any]] = {}

    def add_flag(
        self, *flags: str, group: str, help: str, listed: bool = False, **details: Any
    ) -> None:
        """Add a flag or an argument. With no `type` or `action`, it is taken as it is typed.

        A `listed` one may be repeated, and its values are joined by commas.
        """
        value = details.pop("metavar", "N" if details.get("type") is int else "VALUE")
        if "action" not in details:
            details.setdefault("type", _text)
        self.add_argument(*flags, **details)
        self._listed += flags * listed
        self._flags += flags
        self._details |= dict.fromkeys(flags, details)
        default = details.get("default")
        if isinstance(default, str | int | float) and not isinstance(default, bool):
            help += "" if "default" in help else f" (default: {default})"
        value += " …" if details.get("nargs") in ("*", "+") else ""
        spelling = ", ".join(flags) + ("" if "action" in details else f" {value}")
        if isinstance(default, dict):
            spelling = f"{flags[0]}.NAME VALUE"
        if not flags[0].startswith("-"):
            spelling = value
            self._needed.append(f"[{value}]" if details.get("nargs") == "?" else value)
        elif details.get("required"):
            self._needed.append(f"{flags[0]} {value}")
        self._help_lines[group].append(_help_line(spelling, help, self._width))

    def add_settings(
        self,
        kind: type[Options],
        names: Iterable[str] | None = None,
        skip: Iterable[str] = (),
        unset: Iterable[str] = (),
    ) -> None:
        """Add a flag for each field of `kind`, or for those in `names`. `unset` get no default."""
        defaults = kind()
        # The flags that describe a file are the least needed, so they come last.
        last = {of_columns.title: 1, of_reading.title: 2}
        for spec in sorted(fields(kind), key=lambda spec: last.get(spec.metadata["group"], 0)):
            if spec.name in skip or (names is not None and spec.name not in names):
                continue
            rules = spec.metadata
            default = None if spec.name in unset else getattr(defaults, spec.name)
            metavar = rules.get("metavar", _METAVARS.get(spec.type, spec.name.upper()))
            metavar = "|".join(rules.get("choices", ())) or metavar
            details: dict[str, Any] = {"type": spec.type, "default": default, "metavar": metavar}
            if spec.type is bool:
                details = {"action": "store_true"}
            elif rules.get("listed"):
                details |= {"type": _text, "metavar": "A,…"}
                self._listed.append(flag(spec.name))
            elif spec.type in (str, str | None):
                details["type"] = _text
            elif spec.type in (list[str], list[float] | None):
                details |= {"type": _text if spec.name == "exclude" else float, "nargs": "+"}
            elif spec.name in unset:
                details["type"] = spec.type | None  # type: ignore[operator]
            self.add_flag(flag(spec.name), group=rules["group"], help=rules["help"], **details)

    def add_config(self) -> None:
        """Add --config, whose values flags override wherever it stands among them."""
        add = partial(self.add_flag, group=of_training.title, metavar="FILE")
        add("--config", dest="config_file", help="a YAML file of settings, which flags override")

    def format_help(self, *_: Any, **__: Any) -> str:
        usage = " ".join([self.prog, *self._needed, "[flags]"])
        blocks = [f"usage: {usage}", self._about, "\n  ".join(["examples:", *self._examples])]
        blocks += ["\n".join([f"{group}:", *lines]) for group, lines in self._help_lines.items()]
        blocks.append(textwrap.fill(self._note, self._width))
        return "\n\n".join(filter(None, blocks)) + "\n"

    def parse(self, arguments: list[str], stored: Path | None = None) -> dict[str, Any]:
        """The defaults, overridden by the `stored` config, then --config, then the flags."""
        respelled = [word for argument in arguments for word in self._respelled(argument)]
        known, arguments = self._flags, self._with_lists_joined(self._with_numbers_apart(respelled))
        for argument in arguments:
            name = argument.split("=")[0].split(".")[0]
            if argument.startswith("--") and name not in known:
                self.error(f"Unknown flag '{argument}'.{suggestion(name, known)}")
        values = self.parse_args(arguments).as_dict()
        files = [path for path in (stored, values.get("config_file")) if path]
        if not files:
            return values
        merged: dict[str, Any] = {}
        for path in files:
            from_file = read_config(Path(path).expanduser())
            for key in from_file:
                if key.split(".")[0] not in values:
                    raise DmpjnetError(
                        f"{path} has an unknown setting '{key}'.{suggestion(key, values)} "
                        f"See '{self.prog} --help'."
                    )
                if from_file[key] is None and self.get_default(key) is not None:
                    raise DmpjnetError(
                        f"{path}: '{key}' has no value. Give it one, or delete the line."
                    )
            merged |= {key: value for key, value in from_file.items() if value is not None}
            if values.get("channel_sigmas"):
                merged.pop("sigma", None)  # or the file's would rescale those on the command line
            try:
                base = self.parse_object(merged)
            except DmpjnetError as error:
                raise DmpjnetError(f"{path}: {error}") from error
        return self.parse_args(arguments, namespace=base).as_dict()

    def _respelled(self, argument: str) -> list[str]:
        """Rewrite a flag from the way in which a W&B sweep sends the keys of config.yaml.

        That is --batch_size=8, --window=None, --zeros_missing=True or --faults=['stuck', 'gaps'].
        """
        key, joined, value = argument.partition("=")
        head, dot, tail = key.partition(".")
        if not key.startswith("--") or (name := head.replace("_", "-")) not in self._details:
            return [argument]
        details = {} if dot else self._details[name]
        if joined and details.get("action") == "store_true":
            if value.lower() not in ("true", "false"):
                self.error(f"{name} takes no value, or true or false; not '{value}'.")
            return [name] * (value.lower() == "true")
        if value in ("None", "null") and details.get("default", ...) is None:
            return []
        if value.startswith("[") and (name in self._listed or "nargs" in details):
            items = [item.strip(" '\"") for item in value.strip("[]").split(",") if item.strip()]
            words = [name, *items] if "nargs" in details else [f"{name}={','.join(items)}"]
            return words if items else []
        if name == "--options":  # of several --options.MODEL.NAME, jsonargparse keeps only the last
            tail = tail.replace(".", "/")
        return [f"{name}{dot}{tail}{joined}{value}"]

    def _with_numbers_apart(self, arguments: list[str]) -> list[str]:
        """Let a flag that takes several numbers have them with commas too."""
        words, numbers = [], False
        for word in arguments:
            if word.startswith("--"):
                name, _, value = word.partition("=")
                details = self._details.get(name, {})
                numbers = details.get("type") is float and "nargs" in details
                words += [name, *filter(None, value.split(","))] if numbers else [word]
            else:
                words += filter(None, word.split(",")) if numbers else [word]
        return words

    def _explained(self, message: str) -> str:
        """Reword jsonargparse's account of a value that does not fit its flag."""
        key = re.search(r'Parser key "(\w+)"|argument (--[\w-]+)', message)
        value = re.search(r"(?:Given|Got) value: (.*)|invalid \w+ value: '(.*)'", message)
        name = key and (key[2] or flag(key[1]))
        takes = _KINDS.get(self._details.get(name or "", {}).get("type"))
        if not (value and takes):
            return message
        given = (value[1] or value[2] or "").strip()
        several = ". For several, see --sweep in 'dmpjnet compare --help'" * ("," in given)
        return f"{name} takes {takes}, not '{given}'{several}"

    def _with_lists_joined(self, arguments: list[str]) -> list[str]:
        """Rewrite each list flag as one --name=a,b argument.

        That lets a list start with a minus, as -200,M does, and lets its flag be repeated.
        """
        others, lists, words = [], defaultdict(list), iter(arguments)
        listing = ""
        for word in words:
            name, joined, value = word.partition("=")
            if listing and joined and not word.startswith("-"):  # as in --sweep a=1 b=2
                lists[listing].append(word)
            elif not (listing := name * (name in self._listed)):
                others.append(word)
            elif joined or not (value := next(words, "--")).startswith("--"):
                lists[name].append(value)
            else:
                self.error(f"{name} needs a value.")
        return [*(f"{name}={','.join(values)}" for name, values in lists.items()), *others]

    def error(self, message: str, *_: Any, **__: Any) -> NoReturn:
        lines = [
            line.strip().removeprefix("- ")
            for line in self._explained(str(message)).splitlines()
            if line.strip()
        ]
        text = lines[0] if len(lines) == 1 else f"{lines[0]} {lines[-1]}"
        if "--help'" in text:
            raise DmpjnetError(text)
        raise DmpjnetError(f"{text}{'' if text[-1] in '.?' else '.'} See '{self.prog} --help'.")


def _help_line(spelling: str, text: str, width: int) -> str:
    """A flag with its wrapped text beside it, or below it if the flag is too long."""
    indent, head = " " * _HELP_INDENT, f"  {spelling}  "
    body = f"\n{indent}".join(textwrap.wrap(text, width - _HELP_INDENT, break_on_hyphens=False))
    fits = len(head) <= _HELP_INDENT
    return head.ljust(_HELP_INDENT) + body if fits else f"{head.rstrip()}\n{indent}{body}"


def _text(value: object) -> str:
    if isinstance(value, list):  # in YAML, the natural way to write --models a,b
        return ",".join(map(_text, value))
    if isinstance(value, dict | bool):
        raise argparse.ArgumentTypeError(f"expected text, got {value!r}")
    return str(value)
