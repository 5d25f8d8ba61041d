"""`dmpjnet COMMAND`."""

import io
import sys
from importlib import import_module

from dmpjnet import __version__
from dmpjnet.commands import COMMANDS
from dmpjnet.errors import DmpjnetError, check_name, described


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
    try:
        check_name("command", name, COMMANDS)
        return import_module(f"dmpjnet.commands.{name}").run(rest) or 0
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
