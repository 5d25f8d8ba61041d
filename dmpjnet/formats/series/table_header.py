"""Tell whether a signal table's first row holds names."""

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.series.time_columns import mostly_times


def has_header(sheet: Sheet) -> bool:
    """Whether the first row holds names. A row of whole numbers that could be either is refused."""
    first, *rest = sheet.sample
    if not rest:
        return any(sheet.number(cell) is None for cell in first)
    columns = [[row[c] for row in rest] for c in range(len(first))]
    numeric = [c for c, column in enumerate(columns) if sheet.is_numeric(column)]
    dated = [c for c, column in enumerate(columns) if mostly_times(column)]
    if dated:
        return not looks_like_time(first[dated[0]])
    values = [sheet.number(first[c]) for c in numeric]
    if None in values:
        # Among fractions, one word is a bad reading and not a name.
        return sum(value is not None and value % 1 > 0 for value in values) <= len(values) / 2
    if not cells.text(first[0]) and all(cells.text(cell) for cell in columns[0]):
        numeric = [c for c in numeric if c]  # pandas leaves the corner above its index empty
    ids = [cells.text(first[c]) for c in numeric]
    if len(ids) < 2 or not all(map(str.isdecimal, ids)) or len(set(ids)) < len(ids):
        return False
    body = np.array([[sheet.number(cell) for cell in columns[c]] for c in numeric], float)
    return _are_ids(sheet, np.array(ids, float), np.ma.masked_invalid(body))


def _are_ids(sheet: Sheet, row: np.ndarray, body: np.ma.MaskedArray) -> bool:
    """Whether a first row of distinct integers names the (column, row) `body` or belongs to it."""
    low, high = body.min(1), body.max(1)
    outside = np.ma.filled((row < 2 * low - high) | (row > 2 * high - low), False)
    numbered = row[0] in (0, 1) and (np.diff(row) == 1).all()
    if outside.mean() > 0.5 or (numbered and len(row) > 3):
        return True
    whole_rows = np.ma.filled(body == np.round(body), True).all(0)
    rising_rows = np.ma.filled(np.ma.diff(body, axis=0) > 0, False).all(0)
    odd_order = len(row) > 7 and (np.diff(row) > 0).all() and not rising_rows.any()
    if whole_rows.any() and not odd_order and not outside.any():
        return False
    if numbered and outside.any():
        return True
    raise DmpjnetError(
        f"{sheet.path}: the first row ({some(row.astype(int))}) may be sensor ids or readings. "
        "Add --header true or --header false."
    )
