"""Time a training step as the channels grow, and with one channel beside an earlier commit."""

import argparse
import json

import numpy as np

from benchmarks.common import RESULTS, release, run_alone, save

MODELS = ("dmpjfrft-adaptive", "dmpjfrft-i-i", "chebynet")
_TURNS = 2
#: Prints each model's median milliseconds for cutting a batch, its loss, gradients and Adam.
_PROGRAM = """
import json, statistics, sys, time
import numpy as np, torch, dmpjnet
channels, found = int(sys.argv[1]), {}
x = np.random.default_rng(0).normal(size=(1500, 170, channels)).cumsum(0)
data = dmpjnet.SeriesDataModule(x if channels > 1 else x[..., 0], sigma=5)
for name in sys.argv[2:]:
    model, seconds = dmpjnet.SeriesRestorer(name).prepare(data), []
    optimiser = torch.optim.Adam(model.parameters())
    for index in range(25):
        began = time.process_time()
        model.loss(data.training_batch(model.batching, 0, index))["loss"].backward()
        optimiser.step()
        optimiser.zero_grad()
        seconds.append(time.process_time() - began)
    found[name] = 1e3 * statistics.median(seconds[3:])
print(json.dumps(found))
"""


def measured(channels: int, **environment: str) -> dict[str, float]:
    printed, _, peak = run_alone(["-c", _PROGRAM, channels, *MODELS], **environment)
    return json.loads(printed.splitlines()[-1]) | {"peak_mb": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", required=True)
    commit = parser.parse_args().against
    folders = {f"1, at {commit}": release(commit), "1": RESULTS.parent.parent}
    turns = [
        {name: measured(1, PYTHONPATH=str(folder)) for name, folder in folders.items()}
        for _ in range(_TURNS)
    ]
    rows = [
        {"channels": name}
        | {k: float(np.mean([x[name][k] for x in turns])) for k in turns[0][name]}
        for name in folders
    ]
    save("step_time", rows + [{"channels": count} | measured(count) for count in (2, 4)])


if __name__ == "__main__":
    main()
