"""Words that look like a sweep's spelling, or like a list's next item, and are neither."""

import pytest

from dmpjnet.commands.parser import Parser
from dmpjnet.settings import Reading


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        ("a.csv --missing None", {"missing": ["None"]}),
        ("a.csv --missing=None", {"missing": None}),
        ("a.csv --columns [NO2],[O3]", {"columns": ["[NO2]", "[O3]"]}),
        ("a.csv --columns=['NO2','O3']", {"columns": ["NO2", "O3"]}),
        ("--missing -200 site=1/a.csv b.csv", {"input": ["site=1/a.csv", "b.csv"]}),
    ],
)
def test_a_value_is_taken_as_it_was_typed(words, wanted):
    parser = Parser("restore")
    parser.add_flag("input", nargs="+", group="files", help="the files")
    parser.add_settings(Reading)
    values = parser.parse(words.split())
    assert {name: values[name] for name in wanted} == wanted
