import inspect

import pytest

from benchmarks.doc_tables import read
from dmpjnet import DmpjnetError, list_models, register_model
from dmpjnet.baselines.mean import Mean
from dmpjnet.media import VIDEO
from dmpjnet.models import registry
from dmpjnet.models.registry import Recipe, recipe_for


@pytest.fixture(autouse=True)
def _private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", dict(registry._RECIPES))


def test_a_registered_class_has_the_defaults_of_an_unregistered_one():
    register_model("mine", Mean)
    assert recipe_for("mine") == Recipe(Mean)


def test_every_keyword_reaches_the_recipe():
    keywords = {"window": 3, "lr": 0.5, "batch_size": 2, "updates": 7, "sigma_range": (1, 2)}
    keywords |= {"uses_gso": True, "by_task": {"deblur": {}}}
    parameters = inspect.signature(register_model).parameters.values()
    assert {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} < set(keywords)
    register_model("mine", Mean, **keywords)
    assert recipe_for("mine") == Recipe(Mean, **keywords)


def test_a_mistyped_keyword_gets_a_suggestion_and_registers_nothing():
    with pytest.raises(DmpjnetError, match="Did you mean 'window'"):
        register_model("mine", Mean, windw=3)
    assert "mine" not in list_models()


def test_the_papers_models_take_the_rate_that_won_on_video():
    trials = read("video_tuning").query("window == 5 and loss == 'mae'")
    winners = trials.pivot_table("val_snr", "model", "lr").idxmax(axis=1).to_dict()
    assert {name: recipe_for(name).on(VIDEO).lr for name in registry.PAPER_MODELS} == winners
