"""What the orders that follow the window buy under `--interference sweeps`.

`dmpjfrft-adaptive` is retrained with something else in place of its search over orders. Runs with
the same seed have the same white noise. The variants that come closest get three seeds.
"""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn

from benchmarks.budget import for_seconds
from benchmarks.common import SENSOR_SETS, WORK, jobs_parser, save
from benchmarks.leaderboard import OURS, SEEDS, Entrant
from dmpjnet import register_model
from dmpjnet.datamodules.catalogue import find_dataset
from dmpjnet.experiments import compare
from dmpjnet.interference import WHITE_SHARE
from dmpjnet.models.adaptive.degradation import sweeps
from dmpjnet.models.adaptive.series import AdaptiveFilter
from dmpjnet.models.registry import recipe_for
from dmpjnet.networks.base import Graph
from dmpjnet.reports.console import make_console

_HIDDEN, _DILATIONS = 16, (1, 2, 4, 8, 16)
_FEW_SENSORS = "etth1"
_NETWORK_TIME = 1.5  # times that of the whole model


class PlainNetwork(AdaptiveFilter):
    """Dilated convolutions subtract what they can. The rest is filtered as white noise."""

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window, learn_damage=False)
        self.read = nn.Conv2d(1, _HIDDEN, (1, 9), padding=(0, 4))
        self.layers = nn.ModuleList(
            nn.Conv2d(_HIDDEN, _HIDDEN, (1, 3), padding=(0, x), dilation=(1, x)) for x in _DILATIONS
        )
        self.shared = nn.ModuleList(nn.Conv2d(_HIDDEN, _HIDDEN, 1) for _ in _DILATIONS)
        self.write = nn.Conv2d(_HIDDEN, 1, 1, bias=False)
        nn.init.zeros_(self.write.weight)
        self.log_left = nn.Parameter(torch.zeros(()))

    def _denoise(self, y: Tensor, sigma: Tensor, prior: Any) -> Tensor:
        level = sigma.view(-1, 1, 1)
        hidden = self.read((y / level).unsqueeze(1).contiguous(memory_format=torch.channels_last))
        for layer, shared in zip(self.layers, self.shared, strict=True):
            # A sweep has one frequency at all nodes, so their energies say which to remove.
            gate = shared(hidden.square().mean(2, keepdim=True).log1p()).sigmoid()
            hidden = hidden + gate * layer(hidden).tanh()
        rest = y - level * self.write(hidden)[:, 0]
        return super()._denoise(rest, sigma * self.log_left.exp(), prior)


class _Waves(NamedTuple):
    pairs: Tensor

    def waves(self, length: int) -> Tensor:
        return self.pairs


def _singular_pairs(x: Tensor, **_: Any) -> tuple[_Waves, Tensor]:
    """What `sweeps.find` returns, but the waveforms are the window's leading singular vectors."""
    _, values, vectors = torch.linalg.svd(x, full_matrices=False)
    by_chance = (x.shape[1] ** 0.5 + x.shape[2] ** 0.5) ** 2
    count = 2 * min(sweeps.MOST_SWEEPS, values.shape[1] // 2)
    energies = (values[:, :count].square() - by_chance).clamp_min(0).unflatten(1, (-1, 2)).sum(2)
    return _Waves(vectors[:, :count].unflatten(1, (-1, 2))), energies


class SingularVectors(AdaptiveFilter):
    """Subtracts waveforms of any shape that many nodes share. Only its survey seeks sweeps."""

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window)
        self.damage._search = mock.patch.object(sweeps, "find", _singular_pairs)(
            self.damage._search
        )


_usual = {
    k: getattr(recipe_for(OURS), k) for k in ("window", "batch_size", "updates", "sigma_range")
}
register_model("plain-network", PlainNetwork, **_usual)
register_model("singular-vectors", SingularVectors, **_usual)


def main() -> None:
    jobs, console = jobs_parser(__doc__).parse_args().jobs, make_console()
    sets = product((*SENSOR_SETS, _FEW_SENSORS), range(SEEDS))
    wholes = [Entrant("sweeps", OURS).run(data, seed) for data, seed in sets]
    cases = []
    for whole, row in zip(wholes, compare.run_all(wholes, jobs, console), strict=True):
        white = WHITE_SHARE**0.5 * (find_dataset(whole.data).sigma or 0)
        network = replace(whole, model="plain-network")
        variants = {
            "no sweeps": replace(whole, interference=None, sigma=white),
            "whole model": whole,
            "singular vectors": replace(whole, model="singular-vectors"),
        }
        if whole.seed == 0:
            variants |= {
                "order 1 only": replace(whole, options={"search_orders": False}),
                "a plain network": for_seconds(network, _NETWORK_TIME * row["train_seconds"]),
                "taken for white noise": replace(whole, options={"learn_damage": False}),
            }
        for name, run in variants.items():
            out = WORK / "sweeps" / f"{whole.data}_{name.replace(' ', '_')}_{whole.seed}"
            cases.append((name, run if run is whole else replace(run, out=str(out))))
    results = compare.run_all([run for _, run in cases], jobs, console)
    rows = [
        {"variant": name} | {key: row[key] for key in ("data", "seed", "snr", "train_seconds")}
        for (name, _), row in zip(cases, results, strict=True)
    ]
    save("sweeps_ablation", rows)


if __name__ == "__main__":
    main()
