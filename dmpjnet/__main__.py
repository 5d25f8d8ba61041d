"""`python -m dmpjnet`."""

import sys

from dmpjnet.commands.main import main

if __name__ == "__main__":
    sys.exit(main())
