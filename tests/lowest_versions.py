"""Print each dependency pinned to its lower bound, as constraints for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["blosc"], *extras["netcdf"]):
    name, bound = re.match(r"([\w-]+).*?>=([\d.]+)", requirement).groups()
    print(f"{name}=={bound}")
