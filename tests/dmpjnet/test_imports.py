"""How much of the package one training run loads."""

import json

import numpy as np
import pytest

from tests.samples import python, sensor_series, write_csv

# Our modules are forgotten after each case, and the libraries, which take seconds, are kept.
PROGRAM = """
import json, sys
from matplotlib.figure import Figure

Figure.savefig = lambda _, path, **__: open(path, "w").close()  # drawing takes longest

def ours():
    return [name for name in sys.modules if name.split(".")[0] == "dmpjnet"]

loaded = {}
for case, code in json.loads(sys.argv[1]).items():
    exec(code, {})
    loaded[case] = ours()
    for name in ours():
        del sys.modules[name]
print(json.dumps(loaded))
"""
COMMAND = """
from dmpjnet.commands.main import main
assert not main("train --model gcn --epochs 1 {}".split())
"""
IN_PYTHON = """
import dmpjnet, lightning, numpy
data = dmpjnet.SeriesDataModule(numpy.load("x.npz")["data"], numpy.ones((8, 8)), sigma=1)
trainer = lightning.Trainer(max_epochs=1, accelerator="cpu")
trainer.fit(dmpjnet.SeriesRestorer("gcn"), data)
"""


@pytest.mark.slow
def test_training_a_gcn_loads_under_140_modules_and_nothing_of_the_cleaner():
    write_csv("x.csv", sensor_series(), "abcdefgh")
    np.savetxt("graph.csv", 1 - np.eye(8), delimiter=",")
    np.savez("x.npz", data=sensor_series())
    cases = {
        "bundled": COMMAND.format("--steps 200 --out bundled"),
        "csv": COMMAND.format("--data x.csv --graph graph.csv --sigma 1 --out csv"),
        "npz": COMMAND.format("--data x.npz --sigma 1 --out npz"),
        "array": IN_PYTHON,
    }
    loaded = json.loads(python("-c", PROGRAM, json.dumps(cases)).splitlines()[-1])
    for case, names in loaded.items():
        assert "dmpjnet.baselines.gcn" in names and len(names) < 140, case
        # As a plugin, the cleaner adds its names to the tables of parts.
        assert {x for x in names if x.startswith("dmpjnet.restoring.")} <= {
            "dmpjnet.restoring.registration"
        }, case
