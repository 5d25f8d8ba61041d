import pytest

import dmpjnet


@pytest.mark.parametrize("name", dmpjnet.__all__)
def test_a_public_name_is_imported_on_use(name):
    assert getattr(dmpjnet, name).__name__.removeprefix("dmpjnet.") == name


def test_other_names_are_absent():
    assert not hasattr(dmpjnet, "cleaned")
