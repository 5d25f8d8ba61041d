"""The same entry point as `dmpjnet train`."""

import sys

from dmpjnet.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
