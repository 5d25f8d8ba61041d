"""`compare --sweep`, options for one model, and `compare --runs`."""

import json
from contextlib import nullcontext
from pathlib import Path

import pytest

from dmpjnet import load_pretrained
from tests.samples import metrics_in, rows_in, sensor_series, write_csv

pytestmark = pytest.mark.usefixtures("workers_in_process", "no_plots")


def table(folder):
    """The rows of results.md, by model."""
    lines = Path(folder, "results.md").read_text(encoding="utf-8").splitlines()
    header, _, *body = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: dict(zip(header, row, strict=True)) for row in body}


@pytest.fixture
def job(run, series_csv):
    """Train `wiener` into jobs/NAME."""
    usual = f"train --data {series_csv} --model wiener --sigma 2"
    return lambda name, flags="": run(f"{usual} --out jobs/{name} {flags}")


def test_a_sweep_tries_what_each_model_has_a_use_for(run, series_csv):
    command = f"compare --data {series_csv} --models gcn,jfrft,wiener --out out --epochs 1"
    command += " --sweep lr=1e-2,0.001 gcn.hidden=4,8 --batch-size 64 --options.jfrft.window 6"
    run(command, "--options.gcn.layers=1", "--options.gcn.window=10")
    cards = [load_pretrained(folder).card for folder in Path("out/runs").iterdir()]
    found = {(x.model, x.run.lr, x.options.get("hidden"), x.options.get("layers")) for x in cards}
    assert found == {
        *(("gcn", lr, hidden, 1) for lr in (0.01, 0.001) for hidden in (4, 8)),
        *(("jfrft", lr, None, None) for lr in (0.01, 0.001)),
        ("wiener", 0.01, None, None),
    }
    rows, shown = [x for x in rows_in("out/results.csv") if x["model"] == "gcn"], table("out")
    best = max(rows, key=lambda row: float(row["val_snr"]))
    assert [row for row in rows if row["chosen"] == "True"] == [best]
    assert shown["gcn"]["SNR (dB)"] == f"{float(best['snr']):.2f}"
    assert shown["gcn"]["tried"] == "lr=0.01, 0.001; hidden=4, 8" and not shown["wiener"]["tried"]
    assert (shown["gcn"]["window"], shown["jfrft"]["window"]) == ("10", "6")
    assert "hidden=4, 8" in Path("out/results.tex").read_text()


def test_a_sweep_from_a_config(run, series_csv):
    Path("c.yaml").write_text("models: [wiener]\nsweep:\n  window: [6, 12]\n")
    run(f"compare --data {series_csv} --config c.yaml --out out")
    assert [row["window"] for row in rows_in("out/results.csv")] == ["6", "12"]


def test_the_choice_is_by_mean_validation_and_never_by_test(run, job):
    scores = {(6, 0): (1, 10), (6, 1): (4, 12), (12, 0): (2, 30), (12, 1): (3.5, 32)}
    for (window, seed), (validation, test) in (scores | {(24, 0): (0.1, 50)}).items():
        job(name := f"{window}-{seed}", f"--window {window} --seed {seed}")
        metrics = metrics_in(f"jobs/{name}")
        metrics["val"]["mse"], metrics["test"]["snr"] = validation, test
        Path(f"jobs/{name}/metrics.json").write_text(json.dumps(metrics))
    run("compare --out out --runs", *sorted(Path("jobs").iterdir()))
    row = table("out")["wiener"]
    assert (row["SNR (dB)"], row["window"]) == ("11.00 ± 1.41", "6")
    assert row["tried"] == "window=12, 24, 6"


def test_merged_jobs_give_the_table_of_one_comparison(run, refused, job, series_csv):
    command = f"compare --data {series_csv} --sigma 2"
    run(f"{command} --models wiener,mean --seeds 2 --out whole")
    run(f"{command} --models mean --seeds 2 --out jobs/compared")
    for name, flags in {"0": "", "1": "--seed 1", "killed": "--seed 2"}.items():
        job(name, flags)
    Path("jobs/killed/metrics.json").unlink()
    Path("jobs/slurm-1.out").touch()
    job("replaced", "--seed 3")
    for folder in ("replaced/.unfinished", "early"):
        Path("jobs", folder).mkdir()
    Path("jobs/early/.lock").touch()
    printed = run("compare --out jobs/merged --runs", *Path("jobs").iterdir(), "jobs/0")
    assert "jobs/killed is left out, as it has not finished" in printed
    assert "jobs/replaced is left out" in printed and "jobs/early is left out" in printed
    for model, row in table("whole").items():
        assert list(table("jobs/merged")[model].items())[:6] == list(row.items())[:6]
    assert "--overwrite" in refused("compare --out jobs/merged --runs", *Path("jobs").iterdir())
    run("compare --out jobs/merged --overwrite --runs", *Path("jobs").iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data other.csv", "other contents of --data"),
        ("--fractions 0.5 0.3 0.2", "another split"),
        ("--model wiener --seed 1 --fractions 0.5 0.3 0.2", "another split"),
        ("--sigma 3", "--sigma 3.0, not 2.0"),
        ("--faults stuck", "--faults"),
        ("--seed 1", "no --seed in common"),
        ("--model wiener", "count twice"),
    ],
)
def test_runs_of_different_tests_are_not_merged(refused, job, flags, message):
    write_csv("other.csv", sensor_series(seed=1), "abcdefgh")
    job("a"), job("b", f"--model mean {flags}")
    assert message in refused("compare --runs jobs/a jobs/b --out out")
    assert not Path("out").exists()


def test_the_papers_splits_are_merged_over_seeds_but_not_over_windows(run, refused, job):
    for seed, window in enumerate([6, 6, 12]):
        job(seed, f"--protocol paper --window {window} --seed {seed}")
    run("compare --runs jobs/0 jobs/1 --out out")
    assert "--window 12, not 6" in refused("compare --runs jobs/0 jobs/2 --out other")


def test_noise_levels_are_merged_when_they_are_listed(run, job):
    job("a"), job("b", "--sigma 3")
    run("compare --runs jobs/a jobs/b --sigma 2,3 --out out")
    assert Path("out/results.md").read_text().count("| best |") == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sweep lr", "NAME=X,Y"),
        ("--sweep lr=0.1,fast", "--lr takes a number"),
        ("--sweep hiden=4,8", "Did you mean 'hidden'?"),
        ("--sweep hidden=4,wide", "takes a int"),
        ("--sweep sigma=1,2", "flags of their own"),
        ("--options.gat.hidden 4", "Choose from: gcn, wiener"),
        ("--options.wiener.lr 0.1", "wiener has no use for 'lr'"),
        ("--sweep window=6,12 --protocol paper", "the window decides what is tested"),
        ("--sweep lr=1,2 --pretrained", "no use for --sweep"),
        ("--runs here", "no use for --models"),
    ],
)
def test_a_mistake_is_refused_before_any_training(refused, flags, message):
    assert message in refused(f"compare --models gcn,wiener {flags}")
    assert not Path("runs").exists()


def test_the_runs_of_a_comparison_share_a_wandb_group(run, series_csv, monkeypatch):
    groups = []

    def logged(out, name, config, group):
        groups.append(group)
        return nullcontext(False)

    monkeypatch.setattr("dmpjnet.training.weights_and_biases.logged", logged)
    run(f"compare --data {series_csv} --models mean,wiener --wandb --out mine")
    assert groups == ["mine", "mine"]
