"""Read the files that users have, and write them back in the same form."""

import lazy_loader

# __init__.pyi lists the readers. Each is imported on first use, so one format loads no other.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
