from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from dmpjnet.experiments.oracle import OnSeries
from dmpjnet.reports import comparison, tables
from dmpjnet.settings import Settings
from tests.samples import drifting_video, rows_in, write_csv, write_frames


@pytest.mark.slow
def test_runs_share_their_noise_and_a_second_call_does_only_what_is_missing(
    run, refused, series_csv
):
    command = f"compare --data {series_csv} --models jfrft,mean --gso adj,lap --sigma 2,4"
    command += " --seeds 2 --epochs 1 --out out"
    run(command)
    rows = rows_in("out/results.csv")
    assert len(rows) == 3 * 2 * 2
    assert len({(row["sigma"], row["seed"], row["input_snr"]) for row in rows}) == 4
    assert "jfrft (adj)" in Path("out/results.md").read_text()
    assert Path("out/results.tex").read_text().count(r"$\pm$") == 10
    assert Path("out/results.png").is_file()
    Path("out/runs/jfrft_adj_sigma2_seed1/metrics.json").unlink()
    assert "11 of 12 runs are done already" in run(command)
    assert [row["snr"] for row in rows_in("out/results.csv")] == [row["snr"] for row in rows]
    assert "--epochs 1, not 2" in refused(command, "--epochs", 2)


@pytest.mark.slow
def test_one_models_failure_spares_the_rest(run, series_csv):
    write_csv("g.csv", np.zeros((8, 8)))  # type II is singular on a graph without edges
    printed = run(
        f"compare --data {series_csv} --graph g.csv --models dmpjfrft-ii-i,wiener --out out"
    )
    failed, spared = rows_in("out/results.csv")
    assert "ill-conditioned" in failed["error"] and "1 of 2 runs failed" in printed
    assert float(spared["snr"]) > float(spared["input_snr"])


def test_the_interval_is_scipys_paired_one():
    scores = {"a": [20.0, 22.0, 21.5], "b": [19.0, 21.5, 20.0]}
    rows = [
        {"model": model, "gso": "", "sigma": 1, "seed": seed, "snr": value}
        for model, values in scores.items()
        for seed, value in enumerate(values)
    ]
    ((best, other),) = comparison.rank(rows, "snr")
    gap, margin = comparison.paired_difference(other, best, "snr")
    expected = stats.ttest_rel(scores["b"], scores["a"]).confidence_interval()
    assert (gap - margin, gap + margin) == pytest.approx(tuple(expected))


def test_users_names_stay_text():
    tables.write_rows(Path("x.csv"), [{"data": "=cmd()", "snr": -3.5}])
    assert rows_in("x.csv") == [{"data": "'=cmd()", "snr": "-3.5"}]
    assert r"a\|\<b\>" in tables.markdown(["model"], [["a|<b>"]])
    assert r"\textbackslash{}input\{x\}\_50\%" in tables.latex(["model"], [[r"\input{x}_50%"]])


def test_the_oracle_shows_that_its_fit_does_not_carry_over(run, series_csv):
    printed = run(
        f"oracle --data {series_csv} --sigma 10 --models dmpjfrft-i-i,gfrft2d",
        "--epochs=200",
        "--out=out",
    )
    rich, poor = rows_in("out/results.csv")
    assert "fresh noise" in printed
    assert float(rich["snr"]) > float(rich["fresh_snr"]) + 10
    assert float(rich["snr"]) > float(poor["snr"]) > float(poor["input_snr"])


def test_the_oracle_fits_each_window_apart_from_the_others(series_csv):
    # Both fits have one shape, and so round alike: Adam would blow up any difference.
    def restored(later_scale):
        experiment = OnSeries(Settings(data=str(series_csv), steps=30, epochs=20))
        scale = np.where(np.arange(len(experiment.clean)) < 10, 1, later_scale).astype("f")[:, None]
        experiment.clean, experiment.degraded = (
            experiment.clean * scale,
            experiment.degraded * scale,
        )
        return experiment.run("jfrft", "lap", [5], lambda: None)[0].restored

    plain, changed = restored(1), restored(-3)
    np.testing.assert_allclose(changed[:10], plain[:10], atol=1e-4)
    assert (changed[10:] - plain[10:]).abs().mean() > 10


def test_the_oracle_on_video(run):
    write_frames("clip", drifting_video(6))
    printed = run(
        "oracle --data clip --task deblur --size 32 --epochs 60 --models dmpjfrft-i-ii --out out"
    )
    (row,) = rows_in("out/results.csv")
    assert float(row["psnr"]) > float(row["input_psnr"]) + 10 and "later steps" in printed
    assert Path("out/frames.png").is_file()


def test_a_given_seed_of_0_replaces_that_of_a_checkpoint(run, series_csv):
    run(f"train --data {series_csv} --model mean --seed 3 --out mine")
    for flags, seed in (("", "3"), ("--seed 0", "0")):
        run(f"compare --pretrained mine --models mean {flags} --out {seed}")
        assert [row["seed"] for row in rows_in(f"{seed}/results.csv")] == [seed]
