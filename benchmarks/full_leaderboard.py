"""`dmpjfrft-adaptive`, with no flags, against tuned rivals on two long series.

In each cell, every rival has a short trial with the usual readings of the day and week. The three
GNNs that validate best, the paper's network and `wiener` then tune one setting after another, and
train until validation stops improving. No trial sees a test part.

It needs the `pypots` extra, and about three hours on two cores. Run again, it carries on.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product
from typing import Any, NamedTuple

from benchmarks.budget import ENDLESS, for_seconds
from benchmarks.common import WORK, jobs_parser, save
from dmpjnet.datamodules.catalogue import data_root
from dmpjnet.experiments import compare
from dmpjnet.models import plan
from dmpjnet.models.registry import GNNS, recipe_for
from dmpjnet.reports.console import make_console
from dmpjnet.settings import DEFAULT_MODEL, Settings
from dmpjnet.training.run import model_and_data

OURS, PAPERS, WIENER, IMPUTER = DEFAULT_MODEL, "dmpjfrft-i-i", "wiener", "imputeformer"
TASKS: dict[str, dict[str, Any]] = {
    "white": {},
    "sweeps": {"interference": "sweeps"},
    "gaps": {"hide": "block"},
}
DATA = ("pems08-full", "pemsd7m")
RIVALS, BEST_GNNS = (*GNNS, PAPERS, WIENER), 3
WINDOWS = 96, 288, recipe_for(OURS).long.window
_TRIAL_STEPS = 500
#: It would take many hours to stop improving, so it is the one rival that has a limit.
_IMPUTER_SECONDS = 1200
_KEPT = ("snr", "mae", "input_snr", "val_snr", "train_seconds", "best_step")


class Entrant(NamedTuple):
    """A model in a cell. A setting of None is the model's default."""

    task: str
    data: str
    model: str
    window: int | None = None
    seasons: bool | None = None
    lr: float | None = None
    hidden: int | None = None

    def run(self, stage: str, seed: int = 0) -> Settings:
        out = WORK / "full_leaderboard" / stage / "_".join(map(str, (*self, seed)))
        chosen = {name: getattr(self, name) for name in ("model", "window", "seasons", "lr")}
        chosen |= {"options": {"hidden": self.hidden} if self.hidden else {}} | TASKS[self.task]
        return Settings(**_data(self.data), **chosen, seed=seed, out=str(out), resume=True)

    def trial(self) -> Settings:
        once = {"max_steps": _TRIAL_STEPS, "check_val_every_n_epoch": ENDLESS}
        return replace(self.run("trials"), epochs=ENDLESS, trainer=once)

    def final(self, seed: int) -> Settings:
        """A rival's run has the usual patience, and no limit to its length."""
        run = self.run("final", seed)
        if self.model == IMPUTER:
            return for_seconds(run, _IMPUTER_SECONDS)
        if self.model in (OURS, WIENER):
            return run
        model, data = model_and_data(run)
        usual = plan.plan(model.choices.settings, model.choices.recipe, data)[0]
        return replace(run, epochs=ENDLESS, patience=usual.patience)


def _data(name: str) -> dict[str, Any]:
    """The flags of a dataset. Of PEMSD7(M) it is the first 34 days, which may be a file apart."""
    root = data_root(None)
    if name != "pemsd7m":
        return {"data": name, "steps": 17_856}
    if not (speeds := root / "pemsd7m_34days/speeds.npz").is_file():
        return {"data": name, "steps": 9792}
    files = {"data": str(speeds), "graph": str(root / "pemsd7m/PeMSD7_W_228.csv")}
    return files | {"graph_kind": "distances", "sigma": 40.0, "steps_per_day": 288}


def _longer(window: int, then: int) -> Callable[[Entrant], list[Entrant]]:
    """A longer window, for those that did best with the longest so far."""
    return lambda entrant: [entrant._replace(window=then)] * (entrant.window == window)


def _widths(entrant: Entrant) -> list[Entrant]:
    usual = recipe_for(entrant.model).arguments().get("hidden")
    return [entrant._replace(hidden=2 * usual)] if usual else []


def _rates(entrant: Entrant) -> list[Entrant]:
    recipe = recipe_for(entrant.model)
    return [entrant._replace(lr=round(recipe.lr * x, 4)) for x in (1 / 3, 3) if recipe.trains]


#: What is tuned, in this order. Each gives the variants of the best setting so far.
ROUNDS: tuple[Callable[[Entrant], list[Entrant]], ...] = (
    *(_longer(*pair) for pair in pairwise(WINDOWS)),
    lambda entrant: [entrant._replace(seasons=None)],
    _rates,
    _widths,
)


def tuned(validate: Callable[[list[Entrant]], dict[Entrant, float]]) -> list[Entrant]:
    """The rivals of each cell, in their best settings. `validate` scores some entrants."""
    cells = list(product(TASKS, DATA))
    first = [Entrant(*cell, name, WINDOWS[0], True) for cell, name in product(cells, RIVALS)]
    scores, best = validate(first), list[Entrant]()
    for cell in cells:
        ranked = sorted((x for x in first if x[:2] == cell), key=scores.__getitem__, reverse=True)
        best += [x for x in ranked if x.model in GNNS][:BEST_GNNS]
        best += [x for x in ranked if x.model not in GNNS]
    for variants in ROUNDS:
        scores |= validate([other for entrant in best for other in variants(entrant)])
        best = [max([x, *variants(x)], key=scores.__getitem__) for x in best]
    return best


def _rows(runs: list[tuple[Entrant, Settings]], jobs: int, test: bool) -> list[dict[str, Any]]:
    """A row for each run. One that failed has no scores."""
    rows = compare.run_all([run for _, run in runs], jobs, make_console(), test=test)
    return [
        entrant._asdict() | {"seed": run.seed} | {key: row.get(key) for key in _KEPT}
        for (entrant, run), row in zip(runs, rows, strict=True)
    ]


def main() -> None:
    parser = jobs_parser(__doc__)
    parser.add_argument("--trials", action="store_true", help="stop after the tuning")
    arguments = parser.parse_args()
    trials: list[dict[str, Any]] = []

    def validate(entrants: list[Entrant]) -> dict[Entrant, float]:
        rows = _rows([(x, x.trial()) for x in entrants], arguments.jobs, test=False)
        trials.extend({key: row[key] for key in (*Entrant._fields, "val_snr")} for row in rows)
        scores = (-float("inf") if row["val_snr"] is None else row["val_snr"] for row in rows)
        return dict(zip(entrants, scores, strict=True))

    rivals = tuned(validate)
    save("full_leaderboard_trials", trials)
    if not arguments.trials:
        ours = [Entrant(*cell, OURS) for cell in product(TASKS, DATA)]
        imputers = [Entrant("gaps", data, IMPUTER, 48) for data in DATA]
        runs = [(x, x.final(0)) for x in (*ours, *rivals, *imputers)]
        save("full_leaderboard", _rows(runs, arguments.jobs, test=True))


if __name__ == "__main__":
    main()
