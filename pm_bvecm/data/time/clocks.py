"""Keep times on a local clock apart from times whose zone is known.

Where an hour repeats in autumn, the reader gives the times a zone whose clocks go back then. That
orders the rows, but the true zone may be hours away.
"""

from typing import Any

import pandas as pd

from map_em.errors import InputError
from pm_bvecm.data.time.spacing import wall_clock

#: The key of ``DataFrame.attrs`` for such a zone's name. It lapses if the times get another zone.
GUESSED_ZONE = "pm_bvecm_guessed_zone"


def has_guessed_zone(table: Any) -> bool:
    """Say whether a table has times of day in a zone that only stands for a local clock."""
    index = getattr(table, "index", None)
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return False
    is_marked = table.attrs.get(GUESSED_ZONE) == str(index.tz)
    return is_marked and wall_clock(index).normalize().has_duplicates


def check_one_clock(tables: list[Any], names: list[str]) -> None:
    """Refuse to match dated tables if only some of them have a known zone."""
    is_local = [table.index.tz is None or has_guessed_zone(table) for table in tables]
    if any(is_local) and not all(is_local):
        zoned, local = names[is_local.index(False)], names[is_local.index(True)]
        raise InputError(
            f"{zoned} has times with a zone, but {local} has none. Write both with their "
            "offsets from UTC, or both on one clock."
        )
