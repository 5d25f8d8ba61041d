import os

# Set before torch loads: the tests run in parallel, and must reach neither W&B nor a user's cache.
os.environ["OMP_NUM_THREADS"] = os.environ.get("DMPJNET_TEST_THREADS", "1")
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
if not os.environ.get("DMPJNET_TEST_GPU"):  # many compare two results to the last bit
    os.environ["CUDA_VISIBLE_DEVICES"] = "-1"

import gc
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from dmpjnet import DmpjnetError
from dmpjnet.commands.main import main
from tests.samples import sensor_series, write_csv

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["DMPJNET_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    yield
    os.environ.pop("PL_GLOBAL_SEED", None)  # left by Lightning's seed_everything


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DMPJNET_DATA")
    if not folder or not Path(folder, "pemsd7m").is_dir():
        pytest.skip("set DMPJNET_DATA to the folder of real data")
    return Path(folder)


@pytest.fixture(scope="session")
def series_csv(tmp_path_factory):
    """Eight sensors named a to h, over 200 steps."""
    return write_csv(tmp_path_factory.mktemp("data") / "series.csv", sensor_series(), "abcdefgh")


@pytest.fixture
def run(capsys):
    """Run a command that must succeed, and return what it printed."""

    def call(command, *more):
        status = main([*command.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return call


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with one line, and return that line."""

    def call(command, *more):
        status = main([*command.split(), *map(str, more)])
        lines = capsys.readouterr().err.splitlines()
        assert status == 2
        assert len(lines) == 1 and lines[0].startswith("error: "), lines
        return lines[0]

    return call


@pytest.fixture
def no_plots(monkeypatch):
    """A run's plots take longer than a short run."""
    monkeypatch.setattr("dmpjnet.training.results._draw", lambda *_: None)
    monkeypatch.setattr("dmpjnet.reports.comparison._draw", lambda *_: None)


@pytest.fixture
def workers_in_process(monkeypatch):
    """Have `compare` train here, without the seconds that its workers take to start."""
    from dmpjnet.training.run import train

    def train_all(runs, jobs, **arguments):
        for run in runs:
            try:
                train(run, quiet=True, **arguments)
                yield run, None
            except DmpjnetError as error:
                yield run, str(error)

    monkeypatch.setattr("dmpjnet.experiments.pool.train_all", train_all)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that torch and Lightning have imported


def pytest_collection_modifyitems(items):
    # The longest tests go first, or one worker would still be on them when the other is done.
    longest = "test_every_entry_reproduces_its_score[video]", "test_the_papers_figure_on_pems08"
    items.sort(key=lambda item: item.name not in longest)
