"""`dmpjnet COMMAND`."""

import io
import sys
from importlib import import_module

from dmpjnet import __version__, parts
from dmpjnet.commands import COMMANDS
from dmpjnet.errors import DmpjnetError, check_name, described, printable

_WITH_LIGHTNING = ("train", "evaluate", "compare")


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status. Bad input gets one message and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every console can show σ, or a user's ids
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        listing = "\n".join(f"  {command:<10}{text}" for command, text in COMMANDS.items())
        print(f"usage: dmpjnet COMMAND [flags]\n\n{listing}\n\nEach command has its own --help.")
        return 0
    if name == "--version":
        print(f"dmpjnet {__version__}")
        return 0
    parts.IMPORTED.clear()  # what an earlier call was given, a stored file may not use
    try:
        check_name("command", name, COMMANDS)
        return _run_until_stopped(name, rest) if name in _WITH_LIGHTNING else _run(name, rest)
    except DmpjnetError as error:
        print(f"error: {error}", file=sys.stderr)
    except BrokenPipeError:
        return 0
    except OSError as error:
        print(f"error: {described(error)}", file=sys.stderr)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 2


def _run(name: str, arguments: list[str]) -> int:
    return import_module(f"dmpjnet.commands.{name}").run(arguments) or 0


def _run_until_stopped(name: str, arguments: list[str]) -> int:
    from dmpjnet.training import slurm
    from dmpjnet.training.folder import is_first_process
    from dmpjnet.training.signals import Stopped, requests

    with requests.handled():
        try:
            return _run(name, arguments)
        except Stopped as stop:
            if is_first_process():
                print(printable(str(stop)), file=sys.stderr, flush=True)
                if stop.number == requests.requeue_signal:
                    print(slurm.requeue(), file=sys.stderr)
            return stop.status
