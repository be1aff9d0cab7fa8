"""Match the user's groups to the columns of a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from map_em.notes import note
from pm_bvecm.data.cleaning import cleaning_record


def group_members(groups: Any, panel: pd.DataFrame) -> dict[str, list[Any]] | None:
    """Return each group's series, among those in ``panel``."""
    if groups is None:
        return None
    if not isinstance(groups, Mapping | pd.Series):
        raise InputError("groups must map each series to a group, or each group to its series.")
    columns = {str(name): name for name in panel.columns}
    members: dict[str, list[Any]] = {}
    unknown = []
    for key, value in groups.items():
        by_group = pd.api.types.is_list_like(value)
        if not by_group and pd.isna(value):
            continue
        for series in value if by_group else [key]:
            if str(series) not in columns:
                unknown.append(series)
            elif columns[str(series)] not in (
                own := members.setdefault(str(key if by_group else value), [])
            ):
                own.append(columns[str(series)])
    if not members:
        raise InputError(
            f"groups names none of the data's series, such as {listed(list(columns), 3)}."
        )
    unknown = [
        name for name in unknown if str(name) not in cleaning_record(panel).get("dropped", {})
    ]
    if unknown:
        note(f"groups names series not in the data: {listed(unknown)}.", DataWarning)
    return members


def group_columns(
    members: dict[str, list[Any]] | None, panel: pd.DataFrame, fate: str
) -> list[Array] | None:
    """Return each group's columns. A series in none forms its own, with a warning of ``fate``."""
    if members is None:
        return None
    columns = [np.sort(panel.columns.get_indexer(names)) for names in members.values()]
    alone = np.setdiff1d(np.arange(panel.shape[1]), np.concatenate(columns))
    if len(alone):
        names = listed(list(panel.columns[alone]))
        note(f"In no group, so {fate}: {names}.", DataWarning)
    return [*columns, *alone[:, None]]
