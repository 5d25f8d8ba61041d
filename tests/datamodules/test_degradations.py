"""Degradations as objects, by name and from a user."""

import random

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from dmpjnet import (
    DmpjnetError,
    SeriesDataModule,
    SeriesRestorer,
    VideoDataModule,
    VideoRestorer,
    graphs,
    parts,
    register_degradation,
)
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.degradations import codecs
from dmpjnet.datamodules.degradations.registry import DEGRADATIONS
from dmpjnet.degradations import GaussianBlur, GaussianNoise, GraphBlur
from dmpjnet.settings import DataSettings
from tests.samples import (
    drifting_video,
    fit_and_test,
    metrics_in,
    random_graph,
    sensor_series,
    snr,
    write_frames,
)

SERIES, GRAPH, VIDEO = sensor_series(), random_graph(8), drifting_video(20)
BATCHING = Batching(6, 4)
both = pytest.mark.parametrize("medium", ["series", "video"])


def module(medium, degrade, **keywords):
    if medium == "video":
        return VideoDataModule(VIDEO, degrade=degrade, **keywords)
    return SeriesDataModule(SERIES, GRAPH, degrade=degrade, **keywords)


def scored(data):
    return data.items("test")[0]()


def drawn(data, epoch=1):
    return data.training_batch(BATCHING, epoch, 2)


def blur_matrix(weights, tau):
    return np.linalg.inv(np.eye(len(weights)) + tau * (np.diag(weights.sum(1)) - weights))


def speckle(clean, generator):
    return clean * (1 + 0.1 * torch.randn(clean.shape, generator=generator))


@pytest.fixture
def table(monkeypatch):
    parts.load_plugins()
    monkeypatch.setattr("dmpjnet.datamodules.degradations.registry.DEGRADATIONS", {**DEGRADATIONS})


@pytest.mark.parametrize("values", [SERIES, np.stack([SERIES, -2 * SERIES[::-1]], 2)])
def test_graph_blur_is_the_dense_formula_and_adds_no_noise(values):
    data, kernel = SeriesDataModule(values, GRAPH, degrade=GraphBlur(0.7)), blur_matrix(GRAPH, 0.7)
    item, batch = scored(data), drawn(data)
    expected = np.einsum("mn,tn...->tm...", kernel, item["clean"])
    np.testing.assert_allclose(item["noisy"], expected, rtol=1e-5)
    clean, noisy = (batch[name].unflatten(1, (8, -1)) for name in ("clean", "noisy"))
    np.testing.assert_allclose(noisy, np.einsum("mn,bnct->bmct", kernel, clean), rtol=1e-5)
    assert data.level == 0 and data.white


def test_graph_blur_of_video_is_the_dense_formula_on_the_pixel_grid():
    clip = torch.from_numpy(VIDEO[:2, :5, :7]).double()
    expected = torch.from_numpy(blur_matrix(graphs.grid(5, 7), 2.0)) @ clip.flatten(1, 2)
    torch.testing.assert_close(GraphBlur(2.0)(clip, torch.Generator()).flatten(1, 2), expected)
    item = scored(module("video", GraphBlur(2.0)))
    torch.testing.assert_close(item["noisy"], GraphBlur(2.0)(item["clean"], torch.Generator()))


@pytest.mark.parametrize(("medium", "axes"), [("series", (0,)), ("video", (1, 2))])
def test_gaussian_blur_is_scipys(medium, axes):
    item = scored(module(medium, GaussianBlur(1.5)))
    expected = ndimage.gaussian_filter(item["clean"], 1.5, mode="mirror", radius=7, axes=axes)
    np.testing.assert_allclose(item["noisy"], expected, rtol=1e-5)


@both
@pytest.mark.parametrize(
    ("objects", "flags"),
    [
        ([GraphBlur(1.0), GaussianNoise(0.05)], {"degrade": "graph-blur:1", "sigma": 0.05}),
        (GaussianNoise(5), {"degrade": None, "sigma": 5}),
    ],
)
def test_built_in_objects_are_their_settings(medium, objects, flags):
    one, other = module(medium, objects), module(medium, **flags)
    assert one.settled() == other.settled() and one.hparams == other.hparams
    torch.testing.assert_close([drawn(one), scored(one)], [drawn(other), scored(other)])


@both
def test_a_list_is_applied_in_order(medium):
    def capped(clean, generator):
        return clean.clamp_max(20)

    assert scored(module(medium, [GaussianNoise(5), capped]))["noisy"].max() == 20
    assert scored(module(medium, [capped, GaussianNoise(5)]))["noisy"].max() > 25


def test_noise_after_compression_stays_there_and_deblur_takes_a_named_blur():
    data = module("video", ["jpeg:30", GaussianNoise(5)])
    item = scored(data)
    coded = codecs.through_jpeg(item["clean"].movedim(-1, 0), 30).movedim(0, -1)
    assert (item["noisy"] - coded).std() == pytest.approx(5, rel=0.03)
    assert data.settled().degrade == ["jpeg:30", "gaussian-noise:5"] and data.settled().sigma == 0
    for medium in ("series", "video"):
        each = [scored(module(medium, "graph-blur", task=task)) for task in ("deblur", "denoise")]
        torch.testing.assert_close(each[0]["noisy"], each[1]["noisy"])


@both
@pytest.mark.parametrize(
    "noise",
    [
        lambda clean, generator: clean + torch.randn(clean.shape, generator=generator),
        lambda clean, _: clean + torch.randn_like(clean),
        lambda clean, _: clean.numpy() + np.random.randn(*clean.shape),
        lambda clean, _: clean.apply_(lambda x: x + random.gauss()),  # and in place
    ],
)
def test_a_random_one_is_fresh_in_training_and_decided_by_the_seed(medium, noise):
    size = {"size": 12} if medium == "video" else {}
    torch.manual_seed(0)
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    one, reseeded = (module(medium, noise, seed=seed, **size) for seed in (0, 1))
    batches = [drawn(one, epoch) for epoch in (3, 1)]
    np.testing.assert_equal(before[1:], (np.random.get_state()[1], random.getstate()))
    assert before[0].equal(torch.get_rng_state())
    torch.manual_seed(5), np.random.seed(5), random.seed(5)
    other = module(medium, noise, seed=0, **size)
    torch.testing.assert_close([drawn(other), scored(other)], [batches[1], scored(one)])
    assert not scored(one)["noisy"].equal(scored(reseeded)["noisy"])
    errors = [(x["noisy"] - x["clean"]).flatten() for x in batches]
    assert len(np.intersect1d(*(x.round(decimals=4) for x in errors))) < 0.6 * len(errors[0])
    assert errors[0].std() == pytest.approx(1, rel=0.2)
    assert one.level == pytest.approx(1, rel=0.1) == scored(one)["sigma"] and not one.white


def test_one_that_seldom_draws_anything_is_not_taken_for_fixed():
    data = module("series", lambda clean, generator: clean + (torch.rand(()) < 0.1))
    shifts = {(x := drawn(data, k))["noisy"].equal(x["clean"]) for k in range(60)}
    assert shifts == {True, False}


@both
def test_the_paper_protocol_draws_once(medium):
    data = module(medium, speckle, protocol="paper", window=2, size=16)
    whole = (data.training_batch(Batching(2, 999), epoch, 0) for epoch in (0, 1))
    first, second = ((x["noisy"] - x["clean"]).flatten().sort().values for x in whole)
    assert first.equal(second) and first.std() > 1


@both
def test_one_that_draws_nothing_is_given_to_closed_form_fits(medium):
    clean, degraded = next(module(medium, lambda clean, _: 2 * clean).examples(4))
    torch.testing.assert_close(degraded, 2 * clean)


def test_one_that_names_the_graph_gets_it():
    item = scored(module("series", lambda clean, _, graph: clean @ graph))
    np.testing.assert_allclose(item["noisy"], item["clean"].numpy() @ GRAPH, rtol=1e-5)

    def neighbours(clean, generator, graph):
        assert np.array_equal(graph.to_dense(), graphs.grid(*clean.shape[1:3]))
        return clean

    scored(module("video", neighbours, size=12))


def test_hidden_readings_reach_no_degradation():
    mask = np.random.default_rng(0).random(SERIES.shape) < 0.2
    one, other = (
        SeriesDataModule(x, GRAPH, hide=mask, degrade=GraphBlur(1.0))
        for x in (SERIES, SERIES + 99 * mask)
    )
    torch.testing.assert_close(scored(one)["noisy"], scored(other)["noisy"], equal_nan=True)
    torch.testing.assert_close(drawn(one), drawn(other))


@both
@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        (lambda clean, _: clean[1:], "Return a real tensor of"),
        (lambda clean, _: None, "returned NoneType"),
        (lambda clean, _: (-clean).log(), "NaN or infinity"),
        (lambda clean: clean, "cannot be called with"),
        (lambda clean, _: clean + np.random.default_rng().random(), "another result each time"),
    ],
)
def test_a_faulty_one_is_named_at_once(medium, wrong, said):
    with pytest.raises(DmpjnetError, match=f"test_degradations:<lambda> .*{said}"):
        module(medium, [GraphBlur(), wrong])


@pytest.mark.parametrize(
    ("degrade", "said"),
    [
        ("graph-blurr", "Did you mean 'graph-blur'"),
        ("graph-blur:-1", "at least 0"),
        ("graph-blur:1x", "takes a number"),
        ("stuck:3", "takes no level"),
        ("jpeg", "is for video"),
        ("os:getcwd", "never imported"),
        (3, "cannot be called"),
    ],
)
def test_a_wrong_name_is_refused(degrade, said):
    with pytest.raises(DmpjnetError, match=said):
        module("series", degrade)


def test_faults_and_interference_are_in_the_table():
    item = scored(module("series", "gaps,graph-blur"))
    assert 0 < item["noisy"].isnan().float().mean() < 0.5 and item["baseline"].isfinite().all()
    assert (scored(module("series", "code"))["noisy"] == -9999).any()
    assert module("series", "fronts:3").level == pytest.approx(3, rel=0.5)


def test_a_registered_class_gets_its_level_and_settings_keep_only_names(table):
    class Gain:
        def __init__(self, factor):
            self.factor = factor

        def __call__(self, clean, generator):
            return self.factor * clean

    class Milder(GraphBlur):
        pass

    register_degradation("gain", Gain)
    item = scored(module("series", "gain:0.5"))
    torch.testing.assert_close(item["noisy"], item["clean"] / 2)
    with pytest.raises(DmpjnetError, match="gain cannot be made"):
        module("series", "gain")
    data = module("series", [speckle, Milder(2.0), GraphBlur(1 / 3)])
    assert data.hparams["degrade"] == [
        *(parts.name_of(x) for x in (speckle, Milder(2.0))),
        "graph-blur:0.3333333333333333",
    ]
    assert DataSettings(degrade="gone:3,gone:Class", task="gone").degrade  # as a checkpoint has


@pytest.mark.parametrize("degrade", [GraphBlur(1.0), speckle, lambda clean, _: clean.clamp(15, 24)])
def test_a_closed_form_model_improves_on_its_input(degrade):
    scores = fit_and_test(SeriesRestorer("wiener"), module("series", degrade), max_epochs=1)[0]
    assert scores["test/snr"] > scores["test/input_snr"] + 3


@pytest.mark.slow
def test_a_checkpoint_repeats_graph_blur_and_undoes_it_though_there_is_no_noise(
    run, no_plots, monkeypatch
):
    monkeypatch.setattr("dmpjnet.datamodules.video._EXAMPLE_CROPS", 20)
    write_frames("clip", VIDEO)
    data = VideoDataModule("clip", degrade=GraphBlur(2.0), window=2)
    scores, trainer = fit_and_test(VideoRestorer("wiener"), data, max_epochs=1)
    trainer.save_checkpoint("model.ckpt")
    run("evaluate --checkpoint model.ckpt --out again")
    assert metrics_in("again")["input"]["psnr"] == pytest.approx(scores["test/input_psnr"])
    blurred = scored(data)["noisy"].round().byte().numpy()
    write_frames("blurred", blurred)
    run("restore blurred -o sharp --checkpoint model.ckpt")
    restored = np.asarray(Image.open("sharp/1.png"), float)
    assert snr(restored, VIDEO[17]) > snr(blurred[1].astype(float), VIDEO[17]) + 1


@pytest.mark.slow
def test_workers_draw_the_same_from_a_lambda():
    def batches(workers):
        data = module("series", lambda clean, g: speckle(clean, g), workers=workers)
        return list(data.train_dataloader())

    torch.testing.assert_close(batches(1), batches(0))
