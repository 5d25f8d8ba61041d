"""`restore` on many files, and how it fails."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import dmpjnet
from dmpjnet.commands.main import main
from dmpjnet.errors import described
from dmpjnet.restoring import many, parallel, trained
from dmpjnet.storage import atomic
from tests.samples import loopback, python, sensor_series, write_csv

NAMES = ["a.csv", "b.csv", "c.csv"]
QUICK = ["--only", "gaps", "--checkpoint", "none"]


@pytest.fixture
def files():
    for shift, name in enumerate(NAMES):
        values = sensor_series(60, 3) + shift
        values[20 : 21 + shift, 1] = np.nan
        write_csv(name, values, "xyz")
    return NAMES


def contents(folder):
    return {
        path.name: path.read_bytes() for path in Path(folder).glob("*") if path.suffix != ".json"
    }


def test_each_file_is_restored_as_it_would_be_alone_and_a_bad_one_stops_no_other(
    files, run, capsys
):
    Path("bad.csv").write_text("x,y\n")
    command = [
        "restore",
        "bad.csv",
        *files,
        "-o",
        "out",
        "--events",
        "events",
        "--jobs",
        "1",
        *QUICK,
    ]
    assert main(command) == 1
    *rows, total = capsys.readouterr().out.splitlines()[-5:]
    assert [row.split()[:2] for row in rows] == [
        ["bad.csv", "failed"],
        *([x, "restored"] for x in files),
    ]
    assert "3 gaps" in rows[-1] and total == "1 failed, 3 restored"
    for name in files:
        run(f"restore {name} -o alone/{name}", *QUICK)
    assert contents("out") == contents("alone") and len(contents("events")) == 3
    Path("out/b.csv").unlink()
    assert run("restore", *files, "-o", "out", *QUICK).endswith("2 skipped, 1 restored\n")


def test_only_what_this_input_and_these_flags_made_is_skipped(files, capsys):
    def again(*flags, source="a.csv"):
        before = contents("out")
        status = main(["restore", source, "-o", "out/", *QUICK, *flags])
        printed = " ".join(capsys.readouterr().out.split())
        assert contents("out") == before and status == ("--overwrite." in printed)
        return printed

    Path("ids.txt").write_text("p\nq\nr\n")
    assert main(["restore", "a.csv", "-o", "out/", "--ids", "ids.txt", *QUICK]) == 0
    assert str(Path.cwd()) not in Path("out/.a.csv.dmpjnet.json").read_text()
    shutil.copytree(".", "moved", copy_function=shutil.copy)
    assert "1 skipped" in again("--ids", "moved/ids.txt", "--jobs", "1", source="moved/a.csv")
    for flags in (["--max-gap", "5"], ["--checkpoint", "universal.corpus"]):
        assert "other flags or another checkpoint" in again("--ids", "ids.txt", *flags)
    assert "--events is missing" in again("--ids", "ids.txt", "--events", "events")
    Path("moved/ids.txt").write_text("q\np\nr\n")
    assert "other flags" in again("--ids", "moved/ids.txt")
    shutil.copy("b.csv", "moved/a.csv")
    os.utime("moved/a.csv", (0, 0))
    assert "another input" in again("--ids", "ids.txt", source="moved/a.csv")
    shutil.copy("b.csv", "out/a.csv")
    assert "has been changed" in again("--ids", "ids.txt")
    Path("out/.a.csv.dmpjnet.json").write_bytes(b"\xff[")
    assert "nothing tells" in again("--ids", "ids.txt")
    assert main(["restore", "a.csv", "-o", "out/", "--overwrite", *QUICK]) == 0
    assert "1 skipped" in again()


def test_what_would_spoil_the_whole_run_is_refused_first(files, refused):
    Path("sub").mkdir()
    shutil.copy("a.csv", "sub/A.csv")
    assert "would have one name" in refused("restore a.csv sub/A.csv -o out")
    assert "holds the inputs" in refused("restore a.csv b.csv -o . --overwrite")
    assert "is for one file" in refused("restore a.csv b.csv -o out --decisions c.csv")
    assert not Path("out").exists()


def test_the_model_is_loaded_once(files, run, monkeypatch):
    loads, load = [], trained.load_universal
    monkeypatch.setattr(trained, "load_universal", lambda *x: loads.append(x) or load(*x))
    trained._loaded.cache_clear()
    run("restore", *files, "-o", "out", "--jobs", "1", "--only", "gaps")
    assert len(loads) == 1


@pytest.mark.slow
def test_workers_and_ranks_write_what_one_process_does(files, run):
    run("restore", *files, "-o", "one", "--jobs", "1", *QUICK)
    run("restore", *files, "-o", "workers", "--jobs", "2", *QUICK)
    environment = loopback()
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-port {environment['MASTER_PORT']}"
    )
    launch += " --master-addr 127.0.0.1 --local-addr 127.0.0.1 -m dmpjnet restore -o ranks"
    printed = python(*launch.split(), *files, *QUICK, **environment)
    assert contents("one") == contents("workers") == contents("ranks")
    assert printed.count("3 restored") == 1
    for folder in ("workers", "ranks"):
        assert run("restore", *files, "-o", folder, *QUICK).endswith("3 skipped\n")


def _worker_that_dies_on_a(scratch, job):
    if job.source.name != "a.csv":
        return many._attempt(job)
    with atomic(Path(job.output)) as draft:
        draft.write_text("half")
        os._exit(9)


@pytest.mark.slow
def test_a_worker_that_dies_leaves_nothing_and_stops_no_other_file(files, capsys, monkeypatch):
    monkeypatch.setattr(many, "_work", _worker_that_dies_on_a)
    assert main(["restore", *files, "-o", "out", "--jobs", "2", *QUICK]) == 1
    assert "its process died with status 9" in capsys.readouterr().out
    assert sorted(contents("out")) == ["b.csv", "c.csv"]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs process groups")
def test_ctrl_c_leaves_no_worker_and_no_output():
    for name in NAMES:
        np.save(name[0], np.random.default_rng(0).normal(size=(3000, 200)).cumsum(0))
    Path("tmp").mkdir()
    words = [
        sys.executable,
        "-m",
        "dmpjnet",
        "restore",
        "a.npy",
        "b.npy",
        "-o",
        "out",
        "--jobs",
        "2",
    ]
    settings = {"env": os.environ | {"TMPDIR": "tmp"}, "stderr": subprocess.PIPE, "text": True}
    # A shell has its background jobs ignore Ctrl-C, and their children would inherit that.
    settings["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([*words, "--sigma", "1"], start_new_session=True, **settings) as process:
        while len(list(Path("tmp").glob("*/dmpjnet-*"))) < 2 and process.poll() is None:
            time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        assert process.stderr.read() == "interrupted\n"  # it ends when no worker holds the pipe
    assert process.returncode == 130 and not [*Path().glob("out/*"), *Path().glob("tmp/dmpjnet-*")]


def test_a_failure_ends_the_work_in_the_other_threads():
    started = threading.Event()

    def work(endless):
        if not endless:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        while True:
            time.sleep(0.01)

    with parallel.threads(2), pytest.raises(KeyboardInterrupt):
        parallel.run_all(work, [False, True])


def test_a_full_temporary_folder_and_an_unwritable_output_are_named(files, refused, monkeypatch):
    assert "a.csv/y.csv cannot be written" in refused("restore b.csv -o a.csv/y.csv")
    assert "cannot be written" in refused("restore b.csv -o y.csv --report a.csv/r.html")
    usage = shutil.disk_usage(".")._replace(free=10_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "set TMPDIR" in refused("restore a.csv -o y.csv", *QUICK)
    assert not Path("y.csv").exists()


def test_a_full_disk_is_reported_with_the_outputs_name():
    with pytest.raises(OSError) as caught, atomic(Path("y.csv")):
        raise OSError(errno.ENOSPC, "No space left")
    assert described(caught.value).startswith("y.csv: No space left")


def test_an_escape_code_in_a_name_does_not_reach_the_terminal(refused):
    write_csv("x.csv", sensor_series(60, 2), ["\x1b[2Jb", "c"])
    assert "\x1b" not in refused("restore x.csv -o y.csv --columns d")


def test_threads_may_run_the_command_and_leave_warnings_and_randomness_alone(files):
    times = pd.date_range("2025-01-01", periods=60, freq="h").astype(str)
    frame = pd.read_csv("a.csv").assign(time=times)
    dmpjnet.clean(frame, only="gaps")  # libraries add filters when they are imported
    trained._loaded.cache_clear()
    filters, state = list(warnings.filters), torch.get_rng_state()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: dmpjnet.clean(frame, only="gaps"), range(4)))
        assert pool.submit(main, ["restore", "a.csv", "-o", "y.csv", *QUICK]).result() == 0
    assert warnings.filters == filters and torch.equal(torch.get_rng_state(), state)


def test_video_is_restored_the_same_under_a_default_dtype_of_float64():
    video = np.random.default_rng(0).normal(128, 20, (3, 64, 64, 3)).astype(np.float32)
    usual = dmpjnet.restore(video)
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_allclose(dmpjnet.restore(video), usual, atol=1)
    finally:
        torch.set_default_dtype(torch.float32)
