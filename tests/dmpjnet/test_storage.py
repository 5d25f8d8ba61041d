import os
from pathlib import Path

import pytest

from dmpjnet.storage import atomic, remove_drafts, write_text


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "result.csv"
    write_text(path, "old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.csv", "old")]


def test_an_empty_folder_is_replaced_as_windows_allows_and_a_full_one_never(tmp_path, monkeypatch):
    def as_on_windows(source, target):
        if Path(target).is_dir():
            raise PermissionError(13, "Access is denied")
        os.rename(source, target)  # noqa: PTH104

    monkeypatch.setattr(Path, "replace", as_on_windows)
    (folder := tmp_path / "out").mkdir()
    with atomic(folder) as draft:
        write_text(draft / "frame", "first")
    with pytest.raises(OSError), atomic(folder) as draft:
        write_text(draft / "frame", "second")
    assert (folder / "frame").read_text() == "first" and list(tmp_path.iterdir()) == [folder]


def test_only_a_files_own_drafts_are_removed(tmp_path):
    with atomic(tmp_path / "b.csv") as other:
        other.touch()
        with pytest.raises(FileNotFoundError), atomic(tmp_path / "a[1].csv") as draft:
            draft.touch()
            remove_drafts(tmp_path / "a[1].csv")
    assert [path.name for path in tmp_path.iterdir()] == ["b.csv"]
