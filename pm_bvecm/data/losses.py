"""Say what cleaning has dropped, and how to keep it.

``dropped`` maps each series' name to the reason, and ``rows`` maps each reason to a count of rows.
"""

from typing import Any

import pandas as pd

from map_em.checks import MIN_ROWS, listed
from map_em.errors import TooLittleData
from pm_bvecm.data.time.axis import Gap, in_words
from pm_bvecm.support.text import when

OTHER_DAYS = "dated on other days"
RESAMPLE_OTHER_DAYS = "Series that are dated on other days need resample= to stay."
#: What keeps the series that were dropped for some reasons.
_REMEDIES = {
    ("starts late", "ends early", "too many gaps"): (
        "To keep series with gaps, fit with gaps='model', or give find_pairs overlap=."
    ),
    ("too many gaps",): "To drop their empty rows instead, raise max_missing=.",
    (OTHER_DAYS,): RESAMPLE_OTHER_DAYS,
    ("stale", "pegged"): "To keep stale and pegged series, set max_stale=1.",
}


def _by_reason(dropped: dict[str, str]) -> str:
    reasons: dict[str, list[str]] = {}
    for name, reason in dropped.items():
        reasons.setdefault(reason, []).append(name)
    return "; ".join(f"{reason}: {listed(names, 12)}" for reason, names in reasons.items())


def remedies(dropped: dict[str, str]) -> str:
    """Return sentences on how to keep those series, each after a space."""
    reasons = set(dropped.values())
    return "".join(f" {remedy}" for some, remedy in _REMEDIES.items() if reasons & set(some))


def check_enough(panel: pd.DataFrame, dropped: dict[str, str]) -> None:
    """Refuse a panel that has too few series or rows left."""
    after = f" after dropping ({_by_reason(dropped)})" if dropped else ""
    if panel.shape[1] < 2:
        raise TooLittleData(
            f"Cointegration needs at least 2 series; there are {panel.shape[1]}{after}."
            + remedies(dropped)
        )
    if len(panel) < MIN_ROWS:
        advice = " If the series are dated on different days, set resample=." if panel.empty else ""
        raise TooLittleData(
            f"At least {MIN_ROWS} complete rows are needed; there are {len(panel)}{after}.{advice}"
        )


def losses(
    dropped: dict[str, str], rows: dict[str, int], holes: list[Gap], panel: pd.DataFrame
) -> list[str]:
    """Return the message on what went to leave ``panel``, if anything did."""
    parts = [f"{len(dropped)} series ({_by_reason(dropped)})"] if dropped else []
    parts += [f"{count} rows {reason}" for reason, count in rows.items() if count]
    if not parts:
        return []
    message = (
        f"Dropped {', '.join(parts)}. Kept {panel.shape[1]} series and {len(panel)} rows, "
        f"{when(panel.index[0])} to {when(panel.index[-1])}.{remedies(dropped)}"
    )
    if holes:
        message += (
            f" No series has values for {in_words(holes)}, and no change is taken across such a "
            "hole unless you raise max_hole=."
        )
    return [message]


def losses_of(cleaning: dict[str, Any], panel: pd.DataFrame) -> list[str]:
    """Say it again, from the record of ``cleaning``."""
    holes = [Gap(**hole) for hole in cleaning.get("holes", ())]
    return losses(cleaning.get("dropped", {}), cleaning.get("rows_dropped", {}), holes, panel)
