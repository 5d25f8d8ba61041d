"""Raw readings of three river sites, against what their technicians made of them.

Needs `pip install saqc`, which is no dependency of dmpjnet. Its range, constant and spike tests are
tuned for each quantity on one site, by F1, and both methods are scored on the other two.
"""

from collections import Counter
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import dmpjnet
from benchmarks.common import kept, save
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations.faults import CODE
from dmpjnet.restoring.rules.flags import FAULTS, Flag

SITES, QUANTITIES = ("MainStreet", "Mendon", "TonyGrove"), ["temp", "ph", "do"]
RAW = [*QUANTITIES, "cond", "turb", "stage"]
#: What is physically plausible in a cold river.
PLAUSIBLE = {"temp": (-2, 30), "ph": (4, 11), "do": (1, 20)}


def read(site: str) -> pd.DataFrame:
    """A site's year."""
    path = locate_data(f"logan_river/{site}2019.csv", None)
    return pd.read_csv(path, index_col=0, parse_dates=True, low_memory=False)


def mended(
    raw: np.ndarray, corrected: np.ndarray, restored: np.ndarray, flags: np.ndarray
) -> Counter[str]:
    """Counts of wild readings, of those mended or suspected, and of good ones that were moved."""
    kept_by_them = corrected[corrected != CODE]
    spread, (low, high) = np.nanstd(kept_by_them), np.nanquantile(kept_by_them, [0.001, 0.999])

    def is_wild(x: np.ndarray) -> np.ndarray:
        return (x < low - 2 * spread) | (x > high + 2 * spread)

    wild, tame = is_wild(raw), ~is_wild(restored) & ~np.isnan(restored)
    good = (corrected != CODE) & ~wild & (np.abs(raw - corrected) < 0.5 * spread)
    masks = {"wild": wild, "mended": wild & tame, "good": good}
    masks["marked"] = wild & (tame | (flags & Flag.SUSPECT != 0))
    masks |= {f"{x}_without_codes": masks[x] & (raw != CODE) for x in ("wild", "mended", "marked")}
    masks["moved"] = good & ~(np.abs(restored - raw) < 0.5 * spread)
    return Counter({name: int(mask.sum()) for name, mask in masks.items()})


def agreement(flagged: np.ndarray, frame: pd.DataFrame, quantity: str) -> Counter[str]:
    """Counts of flagged and of discarded readings, and of both, with and without the codes."""
    discarded, counts = (frame[f"{quantity}_cor"] == CODE).to_numpy(), Counter[str]()
    for suffix, among in (("", True), ("_without_codes", (frame[quantity] != CODE).to_numpy())):
        masks = {"flagged": flagged, "discarded": discarded, "both": flagged & discarded}
        counts.update({name + suffix: int((mask & among).sum()) for name, mask in masks.items()})
    return counts


def saqc_tests(frame: pd.DataFrame, quantity: str) -> list[list[np.ndarray]]:
    """For each kind of test, what it flags at each of its settings, the mildest first."""
    import saqc

    regular = frame[[quantity]][~frame.index.duplicated()].sort_index().asfreq("15min")

    def flagged(checked: Any) -> np.ndarray:
        return (checked.flags[quantity] > 0).reindex(frame.index, fill_value=False).to_numpy()

    low, high = PLAUSIBLE[quantity]
    whole, spread = saqc.SaQC(regular), (high - low) / 20
    ranges = [(low, high), (low + spread, high - 2 * spread), (low + 2 * spread, high - 4 * spread)]
    inside, off = whole.flagRange(quantity, low, high), np.zeros(len(frame), bool)
    return [
        [flagged(whole.flagRange(quantity, *limits)) for limits in ranges],
        [
            off,
            *(
                flagged(inside.flagConstants(quantity, thresh=0, window=window))
                for window in ("48h", "12h", "4h")
            ),
        ],
        [
            off,
            *(
                flagged(
                    inside.flagZScore(
                        quantity, "modified", window="6h", thresh=z, min_residuals=spread / 2
                    )
                )
                for z in (20, 6)
            ),
        ],
    ]


def saqc_counts(frames: dict[str, pd.DataFrame]) -> dict[str, Counter[str]]:
    """For each site that it is tuned on, saqc's counts on the other two."""
    counts = {site: Counter[str]() for site in SITES}
    for quantity in QUANTITIES:
        tried = {
            site: [
                agreement(np.any(x, 0), frame, quantity)
                for x in product(*saqc_tests(frame, quantity))
            ]
            for site, frame in frames.items()
        }
        for site, own in tried.items():
            best = np.argmax(
                [(2 * c["both"] + 1) / (c["flagged"] + c["discarded"] + 1) for c in own]
            )
            for other in set(SITES) - {site}:
                counts[site].update(tried[other][best])
    return counts


def main() -> None:
    frames, rows, found = {site: read(site) for site in SITES}, [], {}
    for site, frame in frames.items():
        result, found[site] = dmpjnet.clean(frame[RAW]), Counter[str]()
        for name in QUANTITIES:
            columns = frame[name], frame[f"{name}_cor"], result.data[name], result.flags[name]
            series = (column.to_numpy() for column in columns)
            rows.append({"site": site, "quantity": name} | dict(mended(*series)))
            flagged = (result.flags[name] & (FAULTS | Flag.CODE | Flag.SUSPECT) != 0).to_numpy()
            found[site].update(agreement(flagged, frame, name))
    save("logan_river", rows)
    rows = []
    for site, counts in kept("logan_river/saqc", partial(saqc_counts, frames)).items():
        ours = {key: sum(found[other][key] for other in SITES if other != site) for key in counts}
        rows += [
            {"tuned_on": site, "method": name} | c for name, c in (("saqc", counts), ("ours", ours))
        ]
    save("logan_flags", rows)


if __name__ == "__main__":
    main()
