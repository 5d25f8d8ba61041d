"""What the functions that make the docs' tables share."""

from collections.abc import Callable

import pandas as pd

from benchmarks.common import RESULTS

NAMES = {"pemsd7m": "PEMSD7(M)", "pems08": "PEMS08", "sst": "SST", "weather": "weather"}
NAMES |= {"irish_wind": "Irish wind", "aqi36": "AQI-36"}
TABLES: dict[str, Callable[[], pd.DataFrame]] = {}


def table(make: Callable[[], pd.DataFrame]) -> Callable[[], pd.DataFrame]:
    """Offer a function's frame to the docs under the function's name."""
    TABLES[make.__name__] = make
    return make


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def pivot(rows: pd.DataFrame, index: str, columns: pd.Series, cells: pd.Series) -> pd.DataFrame:
    """Cells by row and column, both in order of first appearance."""
    frame = pd.DataFrame({index: rows[index], "column": columns, "cell": cells})
    return frame.pivot_table("cell", index, "column", "first", sort=False)


def fixed(values: pd.Series, digits: int = 1) -> pd.Series:
    return values.map(lambda value: "" if pd.isna(value) else f"{value:,.{digits}f}")
