"""`dmpjfrft-adaptive` against its strongest rivals, under eight kinds of damage.

For each task, every rival has a short trial on the validation parts of SST and PEMS08. The best
three GNNs, and for gaps the best imputer, try other settings too. Each then trains with its best,
for as long as our model took with the same data and seed.

It needs the `pypots` extra, and about two hours on two cores. Run again, it carries on, so delete
its runs after changing a model.
"""

from collections import defaultdict
from itertools import product
from statistics import mean
from typing import Any, NamedTuple

from benchmarks.budget import for_seconds
from benchmarks.common import SENSOR_SETS, WORK, jobs_parser, save
from dmpjnet.experiments import compare
from dmpjnet.models.registry import GNNS, IMPUTERS, recipe_for
from dmpjnet.reports.console import make_console
from dmpjnet.settings import DEFAULT_MODEL, REPEATING, Settings

OURS, SEEDS = DEFAULT_MODEL, 3
_PLACES = {GNNS: 3, IMPUTERS: 1}
#: The flags of each task.
TASKS: dict[str, dict[str, Any]] = {
    "white": {},
    "coloured": {"faults": ["coloured"]},
    **{kind: {"interference": kind} for kind in ("chirps", "moving", "sweeps", "fronts")},
    "faults": {"faults": ["stuck", "bursts"]},
    "gaps": {"hide": "block"},
}
_TRIAL_DATA, _TRIAL_SECONDS = ("sst", "pems08"), 4
_LEAST_SECONDS = 15  # about what a GNN takes for its usual 1,000 steps
_KEPT = ("data", "seed", "snr", "mae", "input_snr", "input_mae", "val_snr", "val_mae")


class Entrant(NamedTuple):
    """A model on a task. A window or a learning rate of None is the model's default."""

    task: str
    model: str
    window: int | None = None
    lr: float | None = None

    def run(self, data: str, seed: int, stage: str = "final") -> Settings:
        name = "_".join(str(part) for part in (*self, data, seed) if part is not None)
        out = str(WORK / "leaderboard" / stage / name)
        chosen = {"model": self.model, "window": self.window, "lr": self.lr} | TASKS[self.task]
        return Settings(data=data, steps=1500, seed=seed, out=out, overwrite=True, **chosen)

    def variants(self) -> list["Entrant"]:
        """A lower and a higher rate, and a longer window unless that is part of the task."""
        recipe = recipe_for(self.model)
        rates = [self._replace(lr=round(recipe.lr * x, 4)) for x in (1 / 3, 3)]
        return rates + [self._replace(window=2 * recipe.window)] * (self.task not in REPEATING)


def results(
    runs: list[tuple[Entrant, Settings]], jobs: int, test: bool = True
) -> list[dict[str, Any]]:
    """A row for each run. One that failed has no scores."""
    rows = compare.run_all([run for _, run in runs], jobs, make_console(), test=test)
    return [
        entrant._asdict() | {key: row.get(key) for key in (*_KEPT, "train_seconds", "best_step")}
        for (entrant, _), row in zip(runs, rows, strict=True)
    ]


def _tried(entrants: list[Entrant], jobs: int) -> list[dict[str, Any]]:
    runs = [
        (entrant, for_seconds(entrant.run(data, 0, "trials"), _TRIAL_SECONDS))
        for entrant, data in product(entrants, _TRIAL_DATA)
    ]
    return results(runs, jobs, test=False)


def leaders(trials: list[dict[str, Any]]) -> list[Entrant]:
    """For each task, the models with the best mean validation SNR, each in its best setting.

    The imputers are ranked apart, since they learn too slowly to show much in a trial.
    """
    scores: dict[Entrant, list[float]] = defaultdict(list)
    for row in trials:
        entrant = Entrant(*(row[field] for field in Entrant._fields))
        scores[entrant].append(float("-inf") if row["val_snr"] is None else row["val_snr"])
    ranked: dict[tuple[str, str], Entrant] = {}
    for entrant in sorted(scores, key=lambda entrant: -mean(scores[entrant])):
        ranked.setdefault((entrant.task, entrant.model), entrant)
    chosen = []
    for task, (family, places) in product(TASKS, _PLACES.items()):
        chosen += [x for x in ranked.values() if x.task == task and x.model in family][:places]
    return chosen


def choose_rivals(jobs: int) -> list[Entrant]:
    """Run the trials, which never see a test part."""
    entrants = [Entrant(task, model) for task, model in product(TASKS, GNNS)]
    trials = _tried(entrants + [Entrant("gaps", model) for model in IMPUTERS], jobs)
    trials += _tried([other for best in leaders(trials) for other in best.variants()], jobs)
    kept = (*Entrant._fields, "data", "val_snr")
    save("leaderboard_trials", [{key: row[key] for key in kept} for row in trials])
    return leaders(trials)


def final_runs(entrants: list[Entrant]) -> list[tuple[Entrant, Settings]]:
    """A run for each dataset and seed."""
    cells = product(entrants, SENSOR_SETS, range(SEEDS))
    return [(entrant, entrant.run(data, seed)) for entrant, data, seed in cells]


def main() -> None:
    jobs = jobs_parser(__doc__).parse_args().jobs
    rivals = choose_rivals(jobs)
    rows = results(final_runs([Entrant(*x) for x in product(TASKS, (OURS, "wiener"))]), jobs)
    ours = {
        (x["task"], x["data"], x["seed"]): x["train_seconds"] for x in rows if x["model"] == OURS
    }
    timed = [
        (entrant, for_seconds(run, max(_LEAST_SECONDS, ours[entrant.task, run.data, run.seed])))
        for entrant, run in final_runs(rivals)
    ]
    save("leaderboard", rows + results(timed, jobs))


if __name__ == "__main__":
    main()
