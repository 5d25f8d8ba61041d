import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch

import dmpjnet
from dmpjnet import DmpjnetError, load_pretrained
from dmpjnet.baselines import lanczosnet
from dmpjnet.config import read_config
from dmpjnet.models import checkpoint, zoo
from dmpjnet.settings import Settings
from tests.samples import ROOT, Trap

SAMPLE = zoo.FOLDER / "jfrft.weather.ckpt"
FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.parametrize(
    "name", [n for n in dmpjnet.list_pretrained() if n.endswith((".weather", "denoise"))]
)
def test_loading_never_recomputes_a_basis(name, monkeypatch):
    def forbidden(*_, **__):
        raise AssertionError("a decomposition was recomputed")

    for library in (np.linalg, scipy.linalg, torch.linalg):
        for function in ("eig", "eigh", "svd", "schur", "inv"):
            monkeypatch.setattr(library, function, forbidden, raising=False)
    monkeypatch.setattr(lanczosnet, "lanczos", forbidden)
    stored = torch.load(zoo.locate(name), weights_only=True)["state_dict"]
    torch.testing.assert_close(load_pretrained(name).state_dict(), stored, atol=0, rtol=0)


@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
def test_a_checkpoint_of_every_format_version_still_gives_its_output(version):
    model = load_pretrained(FIXTURES / f"format-{version}.ckpt")
    signal, expected = np.load(FIXTURES / f"format-{version}.npy")
    restored = model(torch.from_numpy(signal)).detach()
    np.testing.assert_allclose(restored, expected, atol=1e-3, rtol=0)


def test_a_config_of_version_1_still_opens_whole():
    stored = read_config(FIXTURES / "config-1.yaml")
    assert stored.items() <= vars(Settings.pick(stored)).items()


def edited(change):
    contents = torch.load(SAMPLE, weights_only=True)
    change(contents)
    torch.save(contents, "x.ckpt")


def flipped():
    damaged = bytearray(SAMPLE.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    Path("x.ckpt").write_bytes(damaged)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Path("x.ckpt").write_bytes(SAMPLE.read_bytes()[:5000]), "truncated"),
        (lambda: Path("x.ckpt").touch(), "truncated"),
        (flipped, "damaged"),
        (lambda: torch.save({"state_dict": {}}, "x.ckpt"), "not a dmpjnet checkpoint"),
        (lambda: torch.save(torch.ones(3), "x.ckpt"), "not a dmpjnet checkpoint"),
        (lambda: torch.save({"dmpjnet": Trap()}, "x.ckpt"), "not a dmpjnet checkpoint"),
        (lambda: Path("x.ckpt").write_bytes(pickle.dumps(Trap())), "not a dmpjnet checkpoint"),
        (lambda: edited(lambda c: c["dmpjnet"].update(version=99)), "format 99.*Upgrade"),
        (lambda: edited(lambda c: c["state_dict"].pop("network.gain")), "altered"),
        (lambda: edited(lambda c: c["dmpjnet"]["card"].update(model="typo")), "Unknown model"),
        (lambda: edited(lambda c: c["dmpjnet"]["card"].update(model="this:s")), "--model this:s"),
    ],
)
def test_a_bad_checkpoint_gets_one_clear_message(make, message):
    make()
    with pytest.raises(DmpjnetError, match=f"x.ckpt.*{message}"):
        load_pretrained("x.ckpt")
    assert not Path("sprung").exists()
