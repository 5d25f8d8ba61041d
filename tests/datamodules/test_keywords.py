"""The data modules' signatures repeat the settings, and must stay in step with them."""

import inspect
import re
from dataclasses import asdict, fields

import pytest
import yaml
from lightning.pytorch.cli import LightningCLI

from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer, VideoDataModule
from dmpjnet.settings import FOR_ONE_SERIES, DataSettings, Reading
from tests.samples import drifting_video, sensor_series

SERIES_ONLY = {
    "graph",
    "faults",
    "interference",
    *FOR_ONE_SERIES,
    *(spec.name for spec in fields(Reading)),
}
# A series takes its `channel_sigmas` as `sigma`.
VIDEO_ONLY = {
    "stills",
    "size",
    "split",
    "exclude",
    "distinct",
    "test_frames",
    "channel_sigmas",
}
both = pytest.mark.parametrize(
    ("module", "source"), [(SeriesDataModule, sensor_series()), (VideoDataModule, drifting_video())]
)


@pytest.mark.parametrize(
    ("module", "foreign"), [(SeriesDataModule, VIDEO_ONLY), (VideoDataModule, SERIES_ONLY)]
)
def test_every_setting_that_applies_is_a_parameter_with_the_same_default(module, foreign):
    defaults = {name: p.default for name, p in inspect.signature(module).parameters.items()}
    expected = {k: v for k, v in asdict(DataSettings()).items() if k not in {"data", *foreign}}
    expected["seed"] = None  # so that seed_everything can supply it
    if "exclude" in expected:
        expected["exclude"] = tuple(expected["exclude"])
    assert re.findall(r"^    \**(\w+): ", inspect.getdoc(module), re.M)[:-1] == list(defaults)
    del defaults["source"], defaults["settings"]
    assert defaults == expected


@both
def test_keywords_reach_the_settings_and_only_those_given_are_recorded(module, source):
    data = module(source, sigma=2.0, batch_size=3, test_frames=4, header=False)
    given = {"sigma": 2.0, "batch_size": 3, "test_frames": 4, "header": False}
    assert data.settings == DataSettings(data="the array", **given)
    always = {"source": "the array", "task": "denoise", "protocol": "default", "seed": 0}
    assert dict(data.hparams) == always | given


@both
@pytest.mark.parametrize(("typo", "meant"), [("windw", "window"), ("sigmas", "sigma")])
def test_a_mistyped_keyword_gets_a_suggestion(module, source, typo, meant):
    with pytest.raises(DmpjnetError, match=f"Did you mean '{meant}'"):
        module(source, **{typo: 6})


@pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")
def test_lightning_cli_takes_the_keywords_as_flags(series_csv):
    flags = [f"--data.source={series_csv}", "--data.window=8", "--data.faults=[stuck,gaps]"]
    flags += ["--data.missing=-200", "--data.bounds={a: [0, 90]}", "--seed_everything=3"]
    cli = LightningCLI(SeriesRestorer, SeriesDataModule, args=flags, run=False)
    expected = {"window": 8, "faults": ["stuck", "gaps"], "missing": ["-200"], "bounds": ["a=0:90"]}
    assert cli.datamodule.settings == DataSettings(data=str(series_csv), seed=3, **expected)
    assert yaml.safe_load(cli.parser.dump(cli.config))["data"]["window"] == 8
