"""The model that is scored is the one that ships: every way in gives the same series."""

import inspect
from copy import deepcopy
from dataclasses import fields
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
import torch

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule
from dmpjnet.datamodules.degradations.faults import simulate
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.estimates import Windows
from dmpjnet.settings import FAULTS
from tests.samples import rows_in, snr, stations, write_csv

TRUTH = stations(300, 6)


@pytest.fixture(scope="module")
def model():
    return dmpjnet.load_pretrained("universal.corpus")


def damaged(*faults):
    return simulate(TRUTH, faults, np.random.default_rng(0)).values.astype(np.float32)


@pytest.mark.parametrize("fault", FAULTS)
def test_calling_the_module_equals_restore(model, fault):
    x = damaged(fault)
    with torch.no_grad():
        np.testing.assert_array_equal(model(x), dmpjnet.restore(x))


@pytest.mark.parametrize("sigma", [None, 0, 1.5])
def test_so_do_clean_the_command_and_a_stream_of_chunks(model, run, sigma):
    x = damaged("white", "gaps", "stuck")
    x[7, 2] = -9999
    expected = dmpjnet.restore(x, sigma=sigma)
    np.testing.assert_array_equal(dmpjnet.clean(x, checkpoint=model, sigma=sigma).data, expected)
    np.testing.assert_array_equal(dmpjnet.clean(pd.DataFrame(x), sigma=sigma).data, expected)
    streamed = torch.cat(list(model.stream(torch.from_numpy(x).split(70), sigma)))
    np.testing.assert_array_equal(streamed.detach(), expected)
    np.save("in.npy", x)
    run("restore in.npy -o out.npy", *([] if sigma is None else ["--sigma", sigma]))
    np.testing.assert_array_equal(np.load("out.npy"), expected)


def test_the_module_takes_the_forms_that_restore_does(model):
    x = damaged("white")[:100, :3]
    for form in (x[:, 0], x[::-1], pd.DataFrame(x), x.astype(np.float64)):
        np.testing.assert_allclose(model(form).detach(), dmpjnet.restore(form), rtol=1e-6)


def test_compare_scores_what_restore_gives(run):
    write_csv("in.csv", TRUTH)
    run("compare --data in.csv --sigma 1 --faults stuck --pretrained universal.corpus --out runs")
    item = SeriesDataModule("in.csv", sigma=1, faults=["stuck"]).items("test")[0]()
    expected = snr(dmpjnet.restore(item["noisy"]), item["clean"].numpy())
    (row,) = (row for row in rows_in("runs/results.csv") if "universal" in row["model"])
    assert float(row["snr"]) == pytest.approx(expected, abs=1e-3)


def test_a_users_loop_can_train_on_the_modules_output():
    model, x = dmpjnet.load_pretrained("universal.corpus"), damaged("white", "gaps")

    def loss():
        return (model(x) - torch.from_numpy(TRUTH)).square().mean()

    (before := loss()).backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    torch.optim.SGD(model.parameters(), 0.02).step()
    assert loss() < before


def test_an_endless_stream_yields_and_a_short_rest_joins_the_last_run(model, monkeypatch):
    monkeypatch.setattr(Windows, "streamed", 100)
    x = torch.from_numpy(damaged("white"))
    with torch.no_grad():
        assert torch.equal(next(model.stream(cycle(x.split(50)))), model(x[:100]))
        assert [len(run) for run in model.stream(x[:203].split(50))] == [100, 103]
        assert not list(model.stream([]))


def test_weights_that_diverged_and_a_series_without_readings_are_refused(model):
    with pytest.raises(DmpjnetError, match="no readings"):
        model(torch.full((50, 2), torch.nan))
    broken = deepcopy(model)
    broken.network.refiner.unet.write.bias.data[0] = torch.nan
    with pytest.raises(DmpjnetError, match="diverged"):
        dmpjnet.restore(TRUTH, broken)


def test_the_defaults_of_clean_are_those_of_the_command():
    flags = {field.name: getattr(Cleaning(), field.name) for field in fields(Cleaning)}
    keywords = inspect.signature(dmpjnet.clean).parameters
    shared = flags.keys() & keywords.keys()
    assert len(shared) > 15 and all(keywords[name].default == flags[name] for name in shared)
