"""What the functions that make the docs' tables share."""

import pandas as pd

from benchmarks.common import RESULTS

NAMES = {"pemsd7m": "PEMSD7(M)", "pems08": "PEMS08", "sst": "SST", "weather": "weather"}
NAMES |= {"irish_wind": "Irish wind", "aqi36": "AQI-36", "etth1": "ETTh1"}
#: For `titled`.
PEAK = ("peak memory (MB)", 0)


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def pivot(rows: pd.DataFrame, index: str, columns: pd.Series, cells: pd.Series) -> pd.DataFrame:
    """Cells by row and column, both in order of first appearance."""
    frame = pd.DataFrame({index: rows[index], "column": columns, "cell": cells})
    return frame.pivot_table("cell", index, "column", "first", sort=False)


def fixed(values: pd.Series, digits: int = 1) -> pd.Series:
    return values.map(lambda value: "" if pd.isna(value) else f"{value:,.{digits}f}")


def titled(rows: pd.DataFrame, **columns: tuple[str, int]) -> pd.DataFrame:
    """The named columns as text. Each is given its title and its number of decimals."""
    return pd.DataFrame(
        {title: fixed(rows[name], digits) for name, (title, digits) in columns.items()}
    )
