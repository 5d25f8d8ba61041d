"""A user's tasks."""

import numpy as np
import pytest
import torch

from dmpjnet import (
    DmpjnetError,
    SeriesDataModule,
    SeriesRestorer,
    Task,
    VideoDataModule,
    VideoRestorer,
    register_task,
    tasks,
)
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.tasks import TASKS
from dmpjnet.degradations import GaussianBlur
from tests.samples import drifting_video, fit_and_test, random_graph, sensor_series

SERIES, GRAPH, BATCHING = sensor_series(), random_graph(8), Batching(6, 4)
TEST = SERIES[160:]


class EveryOtherStep(Task):
    def hide(self, clean, generator):
        return torch.arange(len(clean))[:, None] % 2 == 1


class FirstTwo(Task):
    def scored(self, clean, hidden):
        return torch.arange(clean.shape[1])[None] < 2


def task_with(**methods):
    return type("Mine", (Task,), {name: staticmethod(x) for name, x in methods.items()})()


def scores_of(task, **keywords):
    model, data = SeriesRestorer("wiener"), SeriesDataModule(SERIES, GRAPH, task=task, **keywords)
    return fit_and_test(model, data, max_epochs=1)[0], model, data.items("test")[0]()


def test_hidden_cells_are_scored_against_straight_lines():
    scores, model, item = scores_of(EveryOtherStep())
    lines = np.stack([np.interp(range(40), range(0, 40, 2), x) for x in TEST[::2].T], 1)
    assert scores["test/input_mse"] == pytest.approx(np.mean((lines - TEST)[1::2] ** 2), rel=1e-3)
    restored = model(item["noisy"]).detach().numpy()
    assert scores["test/mse"] == pytest.approx(np.mean((restored - TEST)[1::2] ** 2), rel=1e-3)
    np.testing.assert_allclose(restored[::2], TEST[::2], rtol=1e-5)


def test_only_the_chosen_sensors_count_under_the_usual_noise():
    scores, _, item = scores_of(FirstTwo())
    errors = item["noisy"].numpy() - TEST
    assert scores["test/input_mse"] == pytest.approx(np.mean(errors[:, :2] ** 2), rel=1e-3)
    data = SeriesDataModule(SERIES, GRAPH, task=FirstTwo)
    scored = data.training_batch(BATCHING, 1, 0)["scored"]
    assert scored[:, :2].all() and not scored[:, 2:].any()
    assert data.white and data.level == SeriesDataModule(SERIES, GRAPH).level
    assert data.describe()["task"] == {"fills_gaps": False, "blurs": False}


def test_a_tasks_own_baseline_is_scored_as_the_input():
    class FromZero(EveryOtherStep):
        def baseline(self, noisy):
            return noisy.nan_to_num()

    assert scores_of(FromZero())[0]["test/input_mse"] == pytest.approx(np.mean(TEST[1::2] ** 2))


@pytest.mark.parametrize("degrade", [None, GaussianBlur(1.0), "graph-blur"])
def test_hidden_cells_leave_no_trace_in_the_input(degrade):
    values = np.where(np.random.default_rng(0).random(SERIES.shape) < 0.1, np.nan, SERIES)
    changed = values.copy()
    # Each sensor keeps its mean over the training part, which a model is told anyway.
    for column in changed.T:
        hidden = np.flatnonzero(~np.isnan(column) & (np.arange(200) % 2 == 1))
        for part in (hidden[hidden < 128], hidden[hidden >= 160]):
            column[part] = np.roll(column[part], 5)
    one, other = (
        SeriesDataModule(x, GRAPH, task=EveryOtherStep(), degrade=degrade)
        for x in (values, changed)
    )
    for make in (lambda x: x.items("test")[0](), lambda x: x.training_batch(BATCHING, 1, 0)):
        torch.testing.assert_close(make(one)["noisy"], make(other)["noisy"], equal_nan=True)
        assert not make(one)["clean"].nan_to_num().equal(make(other)["clean"].nan_to_num())


def test_a_random_mask_is_new_in_each_epoch_and_fixed_in_scoring():
    task = task_with(hide=lambda clean, generator: torch.rand(clean.shape) < 0.3)
    one, other = (SeriesDataModule(SERIES, GRAPH, task=task) for _ in range(2))
    torch.testing.assert_close(one.items("val")[0](), other.items("val")[0](), equal_nan=True)
    first, second = (one.training_batch(Batching(128, 1), epoch, 0) for epoch in (0, 1))
    assert first["scored"].equal(~first["observed"]) and not first["scored"].equal(second["scored"])
    assert (
        one.describe()["task"] == {"fills_gaps": True, "blurs": False} and one.settled().sigma == 0
    )


@pytest.mark.parametrize(
    ("methods", "said"),
    [
        ({"hide": lambda clean, _: clean[:, 0] > 0}, "from `hide`"),
        ({"hide": lambda clean, _: clean.T > 0}, "from `hide`"),
        ({"hide": lambda clean, _: torch.ones_like(clean)}, "torch.float32"),
        ({"hide": lambda clean, _: clean > 999}, "scores no reading"),
        ({"scored": lambda clean, _: [0, 1]}, "list from `scored`"),
        ({"scored": lambda clean, hidden: hidden}, "scores no reading"),
        ({"baseline": lambda noisy: noisy[1:]}, "must have the shape"),
    ],
)
def test_a_faulty_task_is_named_at_once(methods, said):
    with pytest.raises(DmpjnetError, match=f"task .*:Mine .*{said}"):
        SeriesDataModule(SERIES, GRAPH, task=task_with(**methods))


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"task": "imput"}, "Did you mean 'impute'"),
        ({"task": len}, "is no dmpjnet.Task"),
        ({"task": "os:getcwd"}, "never imported"),
        ({"task": EveryOtherStep(), "hide": "block"}, "are for imputing"),
        ({"task": EveryOtherStep(), "protocol": "paper"}, "makes gaps of its own"),
    ],
)
def test_what_is_no_task_or_does_not_suit_is_refused(keywords, said):
    with pytest.raises(DmpjnetError, match=said):
        SeriesDataModule(SERIES, GRAPH, **keywords)


def test_built_in_objects_are_their_names_and_others_can_get_one(monkeypatch):
    data = SeriesDataModule(SERIES, GRAPH, task=tasks.Impute())
    assert data.hparams["task"] == "impute" and "task" not in data.describe()
    monkeypatch.setattr("dmpjnet.datamodules.tasks.TASKS", dict(TASKS))
    register_task("odd", EveryOtherStep)
    data = SeriesDataModule(SERIES, GRAPH, task="odd")
    assert isinstance(data.task, EveryOtherStep) and data.describe()["task"]["fills_gaps"]


def test_video_takes_a_task_that_hides_nothing():
    video = drifting_video(20)
    data = VideoDataModule(video, task_with(scored=lambda clean, _: clean > 128))
    batch, item = data.training_batch(BATCHING, 0, 0), data.items("test")[0]()
    assert batch["scored"].equal(batch["clean"] > 128)
    assert np.array_equal(item["clean"].isnan(), video[16:] <= 128)
    scores = fit_and_test(VideoRestorer("gcn"), data, max_steps=1)[0]
    errors = (item["noisy"].numpy() - video[16:]) ** 2
    each = [
        10 * np.log10(255**2 / x[y > 128].mean()) for x, y in zip(errors, video[16:], strict=True)
    ]
    assert scores["test/input_psnr"] == pytest.approx(np.mean(each)) and 0 < scores["test/ssim"] < 1
    with pytest.raises(DmpjnetError, match=r"EveryOtherStep is for series"):
        VideoDataModule(video, EveryOtherStep())
