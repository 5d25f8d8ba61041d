"""Flags made from the settings classes, on jsonargparse."""

import argparse
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from dmpjnet.commands.main import COMMANDS
from dmpjnet.config import read_config
from dmpjnet.errors import DmpjnetError, suggestion
from dmpjnet.settings import Options, flag


class Parser(ArgumentParser):
    """Raises one short message on a mistake, in place of the whole usage text."""

    def __init__(self, command: str = "train", **arguments: Any) -> None:
        defaults: dict[str, Any] = {
            "prog": f"dmpjnet {command}",
            "description": COMMANDS[command].capitalize() + ".",
        }
        super().__init__(allow_abbrev=False, **defaults, **arguments)

    def add_settings(
        self, kind: type[Options], names: Iterable[str] | None = None, skip: Iterable[str] = ()
    ) -> None:
        """Add a flag for each field of `kind`, or for those in `names`."""
        blank = kind()
        for spec in fields(kind):
            if spec.name in skip or (names is not None and spec.name not in names):
                continue
            details: dict[str, Any] = {"type": spec.type, "default": getattr(blank, spec.name)}
            if spec.type is bool:
                details = {"action": "store_true"}
            elif spec.type in (str, str | None):
                details |= {
                    "type": _text,
                    "metavar": "|".join(spec.metadata.get("choices", [spec.name.upper()])),
                }
            elif spec.name in ("exclude", "sigma_range"):
                details |= {"type": _text if spec.name == "exclude" else float, "nargs": "+"}
            self.add_argument(flag(spec.name), help=spec.metadata["help"], **details)

    def add_text(self, *flags: str, **details: Any) -> None:
        """Add an argument whose value is taken as it is typed, never as YAML."""
        self.add_argument(*flags, type=_text, **details)

    def add_config(self) -> None:
        """Add --config, whose values flags override wherever it stands among them."""
        self.add_text(
            "--config", dest="config_file", metavar="FILE", help="a YAML file of settings"
        )

    def parse(self, arguments: list[str], stored: Path | None = None) -> dict[str, Any]:
        """The defaults, overridden by the `stored` config, then --config, then the flags."""
        known = list(self._option_string_actions)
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
            try:
                base = self.parse_object(merged)
            except DmpjnetError as error:
                raise DmpjnetError(f"{path}: {error}") from error
        return self.parse_args(arguments, namespace=base).as_dict()

    def error(self, message: str, *_: Any, **__: Any) -> NoReturn:
        lines = [line.strip(" -") for line in str(message).splitlines() if line.strip()]
        text = lines[0] if len(lines) == 1 else f"{lines[0]} {lines[-1]}"
        if "--help'" in text:
            raise DmpjnetError(text)
        raise DmpjnetError(f"{text}{'' if text[-1] in '.?' else '.'} See '{self.prog} --help'.")


def _text(value: object) -> str:
    if isinstance(value, list):  # in YAML, the natural way to write --models a,b
        return ",".join(map(_text, value))
    if isinstance(value, dict | bool):
        raise argparse.ArgumentTypeError(f"expected text, got {value!r}")
    return str(value)
