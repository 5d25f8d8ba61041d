import inspect
import re

import pytest

from dmpjnet.formats.columns import thresholds as roles
from dmpjnet.restoring.thresholds import estimates, faults, suspects, verdicts, video
from tests.samples import ROOT

SOURCE = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "dmpjnet").rglob("*.py"))
RULES = [
    rule
    for module in (estimates, faults, roles, suspects, verdicts, video)
    for _, rule in inspect.getmembers(module, inspect.isclass)
]


@pytest.mark.parametrize("rule", RULES)
def test_every_threshold_has_a_unit_and_a_reason_and_is_used(rule):
    names = [name for name in vars(rule) if not name.startswith("_")]
    assert re.findall(r"^ +(\w+): \(.+?\) \S", rule.__doc__, re.MULTILINE) == names
    assert [name for name in names if f"{rule.__name__}.{name}" not in SOURCE] == []
