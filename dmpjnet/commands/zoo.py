"""`dmpjnet zoo`."""

import json
from fnmatch import fnmatch
from functools import partial

from dmpjnet.commands.parser import Parser
from dmpjnet.errors import DmpjnetError, check_name, suggestion
from dmpjnet.models import zoo
from dmpjnet.reports.console import headline, make_console, print_table

_FILTERS = ("model", "data", "task")


def run(arguments: list[str]) -> None:
    parser = Parser("zoo", "--data sst", "'*.video-*' --json")
    add = partial(parser.add_flag, group="what to list")
    add("pattern", nargs="?", default="*", metavar="PATTERN", help="part of a name, or a glob")
    for name in _FILTERS:
        add(f"--{name}", metavar="NAME", help=f"only entries of this {name}")
    add("--json", kind=bool, default=False, help="print the entries in full")
    values = parser.parse(arguments)
    entries, pattern = zoo.entries(), values["pattern"]
    names = [name for name in entries if pattern in name or fnmatch(name, pattern)]
    for key in _FILTERS:
        if (wanted := values[key]) is not None:
            check_name(f"--{key}", wanted, sorted({entry[key] for entry in entries.values()}))
            names = [n for n in names if entries[n][key] == wanted]
    chosen = {name: entries[name] for name in names}
    if not chosen:
        raise DmpjnetError(
            f"No entry matches.{suggestion(pattern, entries)} 'dmpjnet zoo' lists them all."
        )
    if values["json"]:
        print(json.dumps(chosen, indent=2))
        return
    rows = []
    for name, entry in chosen.items():
        metric = headline(entry["scores"]["test"])[0]
        scores = [f"{entry['scores'][part][metric]:.2f}" for part in ("input", "test")]
        sizes = f"{entry['sigma']:g}", f"{entry['parameters']:,}"
        rows.append([name, metric.upper(), *sizes, *scores])
    header = ["name", "metric", "σ", "parameters", "input (dB)", "test (dB)"]
    print_table(make_console(), header, rows, (0, 1))
