"""Settings as YAML."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.formats.containers.encoding import encoding_of
from dmpjnet.formats.containers.packing import Packing
from dmpjnet.settings import Settings, migrated
from dmpjnet.storage import write_text

VERSION = 1


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, where YAML parsers silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value in keys[:position]:
                problem = f"'{key.value}' is set twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a YAML file. Keys may be spelled like flags, as in batch-size."""
    if not path.is_file():
        raise DmpjnetError(f"There is no config file {path}. Check the path.")
    text = path.read_bytes().decode(encoding_of(Packing(path)), "replace").strip("\ufeff\x1a\0")
    try:
        values = yaml.load(text.replace("\xa0", " ").expandtabs(2), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or first_line(error)
        where = f", line {mark.line + 1}" if mark else ""
        raise DmpjnetError(f"{path}{where}: {problem}. Write one 'name: value' a line.") from error
    if not isinstance(values, dict):
        raise DmpjnetError(f"{path} holds no settings. Write one 'name: value' a line.")
    if (version := values.pop("version", VERSION)) != VERSION:
        raise DmpjnetError(
            f"{path} has config version {version}, and this dmpjnet reads {VERSION}. Upgrade it."
        )
    return migrated({str(key).lower().replace("-", "_"): value for key, value in values.items()})


def write_config(path: Path, settings: Settings) -> None:
    """Store the settings that --config needs to repeat a run."""
    values = {k: v for k, v in asdict(settings).items() if k not in ("out", "resume", "overwrite")}
    text = yaml.safe_dump({"version": VERSION} | values, sort_keys=False, allow_unicode=True)
    write_text(path, text)
