import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import LightningModule

import dmpjnet
from benchmarks import publish
from dmpjnet.config import read_config
from dmpjnet.models import zoo
from dmpjnet.models.loading import read_card
from dmpjnet.models.registry import FOR_GAPS, PAPER_MODELS
from dmpjnet.training import evaluate
from tests.samples import drifting_video, metrics_in, rows_in, write_frames

ENTRIES = zoo.entries()


def test_the_zoo_is_complete_and_small():
    series = {
        f"{model}.{data}"
        for model in set(dmpjnet.list_models()) - set(FOR_GAPS)
        for data in (
            ("corpus",) if model == "universal" else ("weather", "pemsd7m", "pems08", "sst")
        )
    }
    video = {
        f"{model}.video-{task}"
        for model in ("universal", "dmpjfrft-adaptive", *PAPER_MODELS, "wiener")
        for task in ("denoise", "deblur")
    }
    files = list(zoo.FOLDER.glob("*.ckpt"))
    assert series | video == {path.stem for path in files}
    assert set(dmpjnet.list_pretrained()) == series | video
    assert sum(path.stat().st_size for path in files) <= 48e6
    assert zoo.locate("universal.corpus").stat().st_size < 3e6


@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_the_papers_video_models_each_help_and_saw_no_held_out_clip(task):
    entries = [ENTRIES[f"{model}.video-{task}"] for model in (*PAPER_MODELS, "wiener")]
    assert len({x["scores"]["test"]["mse"] for x in entries}) == len(entries)
    for entry in entries:
        assert entry["scores"]["test"]["psnr"] > entry["scores"]["input"]["psnr"] + 1
        assert not re.search("reds_x4|flower|tears|reds/|gopro", str(entry["split"]))


@torch.no_grad()
def psnr_on(data, model):
    (clip,) = (make() for make in data.items("test"))
    errors = (model(clip["noisy"]) - clip["clean"]).square().mean((1, 2, 3))
    return (10 * torch.log10(255**2 / errors)).mean().item()


@pytest.mark.slow
@pytest.mark.parametrize("data", ["weather", "pemsd7m", "pems08", "sst", "video", "corpus"])
def test_every_entry_reproduces_its_score(data, request):
    if data != "weather":
        request.getfixturevalue("real_data")
    for name, entry in ENTRIES.items():
        if entry["data"] == data:
            model = dmpjnet.load_pretrained(name)
            tested, metric = (
                evaluate.data_for(model, name, {}),
                "psnr" if data == "video" else "snr",
            )
            if data == "video" and entry["model"] in (*PAPER_MODELS, "wiener"):
                scores = {"psnr": psnr_on(tested, model)}  # SSIM would take a third of the time
            else:
                scores = evaluate.rescore(model, tested, {})["test"]
            # `universal` makes decisions, and on video it uses bfloat16 where the CPU has that.
            reach = 0.1 if entry["model"] == "universal" else 0.01
            assert scores[metric] == pytest.approx(entry["scores"]["test"][metric], abs=reach), name


def test_the_full_download_scores_as_our_cut_does(real_data, run):
    shutil.copytree(real_data / "pems08", "data/pems08", copy_function=shutil.copyfile)
    flow = np.load("data/pems08/pems08.npz")["data"]
    np.savez("data/pems08/pems08.npz", data=np.tile(flow, (3, 1, 3)) * [1, 0.1, 7])
    assert "note" not in run("evaluate --checkpoint wiener.pems08 --data-dir data --out out")
    assert metrics_in("out")["test"] == pytest.approx(
        ENTRIES["wiener.pems08"]["scores"]["test"], rel=1e-4
    )


@pytest.mark.slow
def test_footage_that_was_added_later_leaves_a_score_alone(run):
    write_frames("clips/a", drifting_video(20))
    run("train --data clips --model jfrft --epochs 1 --trainer.limit_train_batches 1 --out run")
    write_frames("clips/b", drifting_video(20, seed=1))
    assert "note" not in run("evaluate --checkpoint run/best.ckpt --out out")
    assert metrics_in("out")["test"] == pytest.approx(metrics_in("run")["test"], rel=1e-4)


def remade(run, name):
    """How far the entry's own command lands from its published SNR, in dB."""
    run(ENTRIES[name]["command"].removeprefix("dmpjnet "), "--out", "run")
    return abs(metrics_in("run")["test"]["snr"] - ENTRIES[name]["scores"]["test"]["snr"])


@pytest.mark.slow
def test_an_entrys_command_remakes_it(run):
    assert remade(run, "jfrft.weather") < 0.1


@pytest.mark.slow
def test_a_gnn_trains_steadily(run):
    # With ReLUs, other rounding acts as another seed does, and six seeds span 0.2 dB.
    assert remade(run, "gcn.weather") < 0.3


def test_every_entry_holds_the_model_that_it_names():
    for name, entry in ENTRIES.items():
        assert read_card(name).model == entry["model"] == name.partition(".")[0]


def test_fine_tuning_names_an_option_that_the_weights_do_not_fit(refused):
    assert "option hidden to be" in refused("train --init gcn.weather --options.hidden 8")


def test_fine_tuning_takes_no_other_model(refused):
    write_frames("clip", drifting_video(10))
    command = "train --init dmpjfrft-adaptive.video-denoise --data clip --model universal"
    assert "has --model dmpjfrft-adaptive" in refused(command)


@pytest.mark.slow
def test_a_run_that_began_from_a_former_name_of_universal_is_migrated(run):
    former, name = "dmpjfrft-adaptive.video-deblur", "universal.video-deblur"
    write_frames("clip", drifting_video(10))
    flags = "--data clip --options.crop 64 --batch-size 1 --trainer.limit_train_batches 1"
    run(f"train --init {name} {flags} --epochs 1 --out run")
    Path("run/run.json").unlink()
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace(name, former))
    for path in Path("run").glob("*.ckpt"):
        contents = torch.load(path)
        contents["dmpjnet"]["card"]["settings"]["init"] = former
        torch.save(contents, path)
    assert read_card("run").run.init == read_config(config)["init"] == name
    run(f"train --init {former} {flags} --epochs 2 --resume --out run")
    assert read_card("run").model == "universal"
    assert read_config(config)["init"] == name


def test_rescoring_changes_only_the_scores_of_the_named_entries(monkeypatch, tmp_path):
    shutil.copy(zoo.FOLDER / "wiener.weather.ckpt", tmp_path)
    stale = {name: ENTRIES[name] | {"scores": {}} for name in ("wiener.weather", "gcn.sst")}
    (tmp_path / "manifest.json").write_text(json.dumps({"version": 1, "entries": stale}))
    monkeypatch.setattr(zoo, "FOLDER", tmp_path)
    monkeypatch.setattr("sys.argv", ["publish", "--rescore", "wiener.weather"])
    publish.main()
    entries = zoo.entries()
    expected = ENTRIES["wiener.weather"]["scores"]["test"]
    assert entries["wiener.weather"]["scores"]["test"] == pytest.approx(expected, rel=1e-3)
    assert entries | {"wiener.weather": entries["wiener.weather"] | {"scores": {}}} == stale


def test_an_altered_entry_fails_its_hash(monkeypatch, tmp_path):
    shutil.copy(zoo.FOLDER / "manifest.json", tmp_path)
    shutil.copy(zoo.FOLDER / "gat.sst.ckpt", tmp_path / "gcn.sst.ckpt")
    monkeypatch.setattr(zoo, "FOLDER", tmp_path)
    with pytest.raises(dmpjnet.DmpjnetError, match="SHA-256"):
        dmpjnet.load_pretrained("gcn.sst")


def test_a_loaded_model_works_in_the_datas_own_units():
    model = dmpjnet.load_pretrained("dmpjfrft-adaptive.pemsd7m")
    assert isinstance(model, LightningModule)
    assert model(torch.full((50, 228), 60.0)).mean().item() == pytest.approx(60, abs=2)
    assert model.double()(torch.full((50, 228), 60.0)).dtype == torch.float64


def test_listing_and_filtering(run, refused):
    assert list(json.loads(run("zoo --model gcn --data sst --json"))) == ["gcn.sst"]
    assert len(run("zoo *.video-deblur").splitlines()) == 1 + 18  # and the header
    assert "Did you mean 'gcn.sst'?" in refused("evaluate --checkpoint gcn.ssr")


@pytest.mark.slow
def test_a_users_checkpoint_beside_the_published_ones(run):
    run("train --init gcn.weather --epochs 1 --lr 0.0001 --out mine")
    run("compare --pretrained mine/best.ckpt --models gcn,wiener --out out")
    rows = {row["model"]: row for row in rows_in("out/results.csv")}
    assert set(rows) == {"gcn", "wiener", str(Path("mine/best.ckpt"))}
    assert len({row["input_snr"] for row in rows.values()}) == 1
    assert float(rows["mine/best.ckpt"]["snr"]) == pytest.approx(float(rows["gcn"]["snr"]), abs=0.3)
