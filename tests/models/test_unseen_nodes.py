"""Nodes that are never seen, and masks that hide many sensors at once."""

import numpy as np
import pytest
import torch

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer, graphs
from dmpjnet.networks.neighbours import Neighbours
from tests.samples import fit_and_test, metrics_in, random_graph, stations, write_csv

ROAD = graphs.grid(40)


def wave(steps=200, nodes=40):
    """It is smooth along the road, where each node has a level of its own."""
    time, place = np.ogrid[:steps, :nodes]
    return 50 + 20 * np.sin(place / 5) + 5 * np.sin(time / 6 - place / 4)


def hiding(*nodes, shape=(200, 40)):
    mask = np.zeros(shape, bool)
    mask[:, nodes] = True
    return mask


def scores_of(model, data):
    return fit_and_test(model, data, max_epochs=1, limit_train_batches=10)[0]


def test_the_estimators_solve_their_formulas():
    weights, absent = random_graph(9), np.isin(np.arange(9), [1, 2, 6])
    x = np.random.default_rng(0).normal(size=(9, 4))
    near, laplacian = Neighbours(weights), np.diag(weights.sum(1)) - weights
    estimators = near.mean, near.harmonic, near.spline
    found = near.estimates(torch.tensor(x)[None], torch.tensor(absent)[None], estimators)[0].numpy()
    seen = weights[np.ix_(absent, ~absent)]
    np.testing.assert_allclose(found[absent, :, 0], seen @ x[~absent] / seen.sum(1)[:, None], 1e-5)
    np.testing.assert_allclose((laplacian @ found[..., 1])[absent], 0, atol=1e-6)
    np.testing.assert_allclose((laplacian @ laplacian @ found[..., 2])[absent], 0, atol=1e-6)
    assert (found[~absent] == x[~absent, :, None]).all()


def test_the_input_is_the_mean_of_the_neighbours():
    x = wave()
    (item,) = SeriesDataModule(x, ROAD, hide=hiding(5, 20, 21, 22)).test_dataloader()
    found, x = item["baseline"].numpy(), x[160:]
    np.testing.assert_allclose(found[:, 5], (x[:, 4] + x[:, 6]) / 2, rtol=1e-5)
    np.testing.assert_allclose(found[:, 20], x[:, 19], rtol=1e-5)
    np.testing.assert_allclose(found[:, 21], (x[:, 19] + x[:, 23]) / 2, rtol=1e-5)


@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "gcn"])
def test_no_reading_of_an_unseen_node_reaches_training_or_validation(name):
    x, mask = wave(), hiding(5, 17, 30)
    found = []
    for values in (x, np.where(mask, -x, x)):
        data = SeriesDataModule(values, ROAD, hide=mask)
        scores_of(model := SeriesRestorer(name, window=8), data)
        with torch.no_grad():
            found.append((model.eval()(np.where(mask, np.nan, x)), model.validate_on(data)))
    assert torch.equal(found[0][0], found[1][0]) and found[0][1] == found[1][1]


def test_training_hides_whole_nodes_and_never_those_that_validate():
    data = SeriesDataModule(wave(), ROAD, hide="nodes:0.25", window=8, batch_size=500)
    (batch,), (val,), (test,) = (
        data.train_dataloader(),
        data.val_dataloader(),
        data.test_dataloader(),
    )
    scored = batch["scored"]
    assert (scored.all(-1) == scored.any(-1)).all() and not (scored & batch["observed"]).any()
    parts = [scored.any(-1).any(0), *(~x["clean"].isnan().all(0) for x in (val, test))]
    assert (sum(parts) == 1).all() and parts[2].sum() == 10
    assert len(scored[..., 0].unique(dim=0)) > 50


def test_ours_follows_a_slope_and_so_beats_the_neighbours():
    scores = scores_of(SeriesRestorer(), SeriesDataModule(wave(), ROAD, hide="nodes:0.25"))
    assert scores["test/mae"] < 0.6 * scores["test/input_mae"]


@pytest.mark.parametrize(
    "name", ["dmpjfrft-i-i", "chebynet", "grin", "wiener", "tikhonov", "sobolev"]
)
def test_other_models_are_far_from_the_global_mean(name):
    x = wave()
    scores = scores_of(SeriesRestorer(name, window=8), SeriesDataModule(x, ROAD, hide="nodes:0.25"))
    assert scores["test/mae"] < 0.25 * np.abs(x - x.mean()).mean()


def test_channels_and_shorter_gaps_go_with_unseen_nodes():
    x = np.stack([wave(), 100 * wave()[::-1]], -1)
    mask = hiding(5, 17, 30) | (np.arange(200)[:, None] // 10 % 8 == np.arange(40) % 8)
    scores = scores_of(SeriesRestorer(window=24), SeriesDataModule(x, ROAD, hide=mask))
    assert all(scores[f"test/mae/{k}"] < 0.7 * scores[f"test/input_mae/{k}"] for k in (0, 1))


@pytest.mark.usefixtures("no_plots")
def test_a_stored_model_fills_other_nodes_too(run, refused):
    write_csv("x.csv", x := wave(), [f"n{node}" for node in range(40)])
    np.save("road.npy", ROAD)
    run("train --data x.csv --graph road.npy --hide nodes:0.25 --out run")
    run("evaluate --checkpoint run --out again")
    assert metrics_in("again")["test"] == pytest.approx(metrics_in("run")["test"])
    filled = dmpjnet.load_pretrained("run")(np.where(hiding(9), np.nan, x)).numpy()
    assert np.abs(filled - x).max() < 0.5
    write_csv("gappy.csv", np.where(hiding(9), np.nan, x), [f"n{node}" for node in range(40)])
    run("restore gappy.csv --checkpoint run -o filled.csv")
    assert np.abs(np.loadtxt("filled.csv", delimiter=",", skiprows=1) - x).max() < 0.5
    assert "unseen nodes" in refused("train --data x.csv --init run --task denoise --out tuned")


def test_a_hidden_node_without_a_path_is_refused():
    cut = ROAD.copy()
    cut[37, 38] = cut[38, 37] = 0
    with pytest.raises(DmpjnetError, match="nodes 38, 39 have no path"):
        SeriesDataModule(wave(), cut, hide=hiding(3, 38, 39))
    with pytest.raises(DmpjnetError, match="Give a --graph"):
        SeriesDataModule(wave(), hide="nodes:0.25")


def test_seen_nodes_keep_the_usual_imputer_beside_an_unseen_one(tmp_path):
    x, gaps = stations(400), np.arange(400)[:, None] // 10 % 6 == np.arange(12) % 6
    data = SeriesDataModule(x, graphs.grid(12), hide=gaps | hiding(4, shape=x.shape), window=48)
    trainer = fit_and_test(model := SeriesRestorer(), data, max_steps=2)[1]
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    (item,) = data.test_dataloader()
    with torch.no_grad():
        filled = dmpjnet.load_pretrained(tmp_path / "model.ckpt")(item["noisy"])
        assert torch.equal(filled, model.eval()(item["noisy"]))
    errors = [(y - item["clean"])[:, 5:].abs().nanmean() for y in (filled, item["baseline"])]
    assert errors[0] < 0.5 * errors[1]


def test_sensors_that_are_installed_late_are_estimated_from_the_graph():
    mask = hiding(5, 17, 30) & (np.arange(200) < 195)[:, None]
    scores = scores_of(SeriesRestorer(), SeriesDataModule(wave(), ROAD, hide=mask))
    assert scores["test/mae"] < 0.1 * scores["test/input_mae"]
    assert "unseen_nodes" not in SeriesDataModule(wave(), hide=mask).describe()


def test_sensors_that_a_mask_hides_together_are_hidden_together_in_training():
    mask = np.zeros((600, 12), bool)
    mask[np.arange(600) % 50 < 7, 3:9] = True
    data = SeriesDataModule(stations(), hide=mask, window=24, batch_size=500)
    scored = next(iter(data.train_dataloader()))["scored"]
    assert scored.any() and (scored[:, 3:9] == scored[:, 3:4]).all() and not scored[:, :3].any()


def test_readings_that_come_every_sixth_step_are_filled_no_worse_than_by_lines():
    x = stations(900, 8) + np.random.default_rng(0).normal(0, 0.1, (900, 8))
    data = SeriesDataModule(x, hide=np.broadcast_to(np.arange(900)[:, None] % 6 > 0, x.shape))
    model, (item,) = SeriesRestorer().prepare(data), data.items("val")
    assert model.validate_on(data)["mae"] <= (item()["baseline"] - item()["clean"]).abs().nanmean()
