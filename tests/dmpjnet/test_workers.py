"""The pool of processes behind `compare` and `restore`."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from filelock import FileLock

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="it sends signals")]

# A program of its own, since a process has only one fork server, and these need no torch.
PROGRAM = """
import os, signal, sys, time
from pathlib import Path
from filelock import FileLock
from dmpjnet import parts
from dmpjnet.workers import Workers

def work(job):
    if job == "dies":
        os.kill(os.getpid(), signal.SIGKILL)
    if job == "waits":
        with FileLock("lock"):
            Path("begun").touch()
            time.sleep(600)
    return parts.imported("mine:VALUE", "--flag") if job == "mine" else os.getpid()

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have had it ignored
    parts.import_named("mine:VALUE")
    try:
        with Workers(1, sys.argv[1].split(), reused=not sys.argv[1]) as workers:
            for job, result in workers.run(work, sys.argv[2:], lambda _, news: news):
                print(job, result, sep=": ")
    except KeyboardInterrupt:
        print("interrupted")
"""


def started(preload, *jobs):
    Path("program.py").write_text(PROGRAM)
    Path("mine.py").write_text("VALUE = 'found'")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    words = [sys.executable, "program.py", preload, *jobs]
    return subprocess.Popen(words, start_new_session=True, **pipes)


def wait_until_begun(process):
    while not Path("begun").exists():
        assert process.poll() is None
        time.sleep(0.01)


@pytest.mark.parametrize("preload", ["", "json"])
def test_a_death_is_named_and_spares_the_other_jobs(preload):
    lines = started(preload, "a", "b", "dies", "mine").communicate()[0].splitlines()
    results = dict(line.split(": ") for line in lines)
    assert results["dies"].startswith("its process died with status -9")
    assert results["mine"] == "found"
    assert (results["a"] == results["b"]) == (not preload)  # whether the process was used again


def test_no_worker_outlives_a_killed_parent():
    process = started("json", "waits")
    wait_until_begun(process)
    process.kill()
    with FileLock("lock", timeout=120):
        process.communicate()


def test_ctrl_c_amid_the_fork_servers_imports_prints_no_traceback(monkeypatch):
    Path("slow.py").write_text(
        "import os, time\nopen('begun', 'w')\nwhile not os.path.exists('sent'): time.sleep(0.01)"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
    process = started("slow", "waits")
    wait_until_begun(process)
    os.killpg(process.pid, signal.SIGINT)
    Path("sent").touch()
    assert process.communicate(timeout=120)[0] == "interrupted\n"
