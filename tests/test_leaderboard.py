"""The leaderboard is fair: rivals are chosen on validation, and get at least our time."""

from benchmarks import full_leaderboard as full
from benchmarks.budget import for_seconds
from benchmarks.doc_tables import read
from benchmarks.leaderboard import OURS, SEEDS, TASKS, Entrant, leaders
from dmpjnet.settings import Settings
from dmpjnet.training.run import train


def test_the_three_best_gnns_and_the_best_imputer_go_on_in_their_best_setting():
    scores = {
        Entrant("gaps", "gcn"): (9, 9),
        Entrant("gaps", "gcn", lr=0.1): (8, 12),
        Entrant("gaps", "gat"): (20, None),
        Entrant("gaps", "arma"): (7, 7),
        Entrant("gaps", "appnp"): (6, 6),
        Entrant("gaps", "unimp"): (11, 0),
        Entrant("gaps", "saits"): (1, 1),
        Entrant("gaps", "grin"): (2, 2),
    }
    trials = [x._asdict() | {"val_snr": snr} for x, own in scores.items() for snr in own]
    chosen = [(x.model, x.lr) for x in leaders(trials)]
    assert chosen == [("gcn", 0.1), ("arma", None), ("appnp", None), ("grin", None)]


def test_on_long_series_each_rival_keeps_the_settings_that_gain():
    def score(x):
        rank = {"gcn": 3, "gat": 2, "arma": 1}.get(x.model, 0)
        window = x.window if x.model == "gcn" else -x.window
        return 10 * rank + window / 1000 + (x.lr == 0.009) + (x.model == "wiener" and not x.seasons)

    tried = []

    def validate(entrants):
        tried.extend(entrants)
        return {x: score(x) for x in entrants}

    best = [x[2:] for x in full.tuned(validate) if x[:2] == ("gaps", "pemsd7m")]
    assert best == [
        ("gcn", 576, True, 0.009, None),
        ("gat", 96, True, 0.009, None),
        ("arma", 96, True, None, None),
        ("dmpjfrft-i-i", 96, True, None, None),
        ("wiener", 96, None, None, None),
    ]
    assert len(tried) == len(set(tried)) and {x.model for x in tried if x.window == 576} == {"gcn"}


def test_a_run_on_a_budget_spends_it_and_ends(series_csv):
    settings = Settings(data=str(series_csv), model="gcn", window=12, out="run")
    assert train(for_seconds(settings, 1), quiet=True)["run"]["train_seconds"] >= 1


def test_every_recorded_rival_had_our_time():
    rows = read("leaderboard").set_index(["task", "data", "seed"])
    ours, rivals = rows[rows.model == OURS], rows[~rows.model.isin([OURS, "wiener"])]
    assert len(ours) == len(TASKS) * 3 * SEEDS and rows.snr.notna().all()
    assert (rivals.groupby(level=[0, 1, 2]).size() >= 3).sum() == len(ours)
    assert (rivals.train_seconds >= ours.train_seconds[rivals.index]).all()
