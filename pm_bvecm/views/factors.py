"""A fit's common factors, as a Dataset, in words and as a table."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from map_em.checks import listed
from map_em.vecm.factors import Factors
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels
from pm_bvecm.views.layout import rows_to_halve

if TYPE_CHECKING:
    import xarray as xr

#: A sentence names up to this many of the series that do not follow.
NAMED = 12


def factors(record: Record) -> "xr.Dataset | None":
    """See `Fit.factors`."""
    import xarray as xr

    if (found := record.vecm.factors) is None:
        return None
    sample = record.current
    variables = {
        "values": ((dims.TIME, dims.FACTOR), found.values(sample.panel)),
        "loadings": ((dims.SERIES, dims.FACTOR), found.loadings),
        "weights": ((dims.SERIES, dims.FACTOR), found.weights),
        "follows": (dims.SERIES, found.follows),
        "half_life": (dims.SERIES, found.half_life),
    }
    coords = {
        dims.TIME: labels.for_xarray(sample.levels.index),
        dims.SERIES: labels.storable(record.series),
        dims.FACTOR: np.array(found.names, str),
    }
    return xr.Dataset(variables, coords, {"n_trends": found.n_trends}).copy(deep=True)


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


def who_follows(record: Record, found: Factors) -> str:
    """Say how many series follow how many trends."""
    count = int(found.follows.sum())
    who = f"All {count}" if count == record.n_series else f"{count} of {record.n_series}"
    if not found.n_trends:
        return f"{who} series are stationary"
    return f"{who} series follow {_counted(found.n_trends, 'common trend')}"


def in_words(record: Record) -> list[str]:
    """Say which series follow, how fast, and which do not. Without factors, say nothing."""
    if (found := record.vecm.factors) is None:
        return []
    others = list(record.series[~found.follows])
    sentence = who_follows(record, found)
    if len(others) == 1:
        sentence += f"; {listed(others)} goes its own way"
    elif others:
        sentence += f"; these {len(others)} go their own way: {listed(others, NAMED)}"
    fastest, median, slowest = (
        rows_to_halve(life, record.n_obs)
        for life in np.quantile(found.half_life[found.follows], [0, 0.5, 1], method="nearest")
    )
    speeds = f"The half-lives of the followers' gaps run from {fastest} to {slowest} rows"
    return [f"{sentence}.", f"{speeds}, with a median of {median}."]


def legend(found: Factors) -> list[str]:
    """Say what the factors are, and how they make the rank."""
    n_factors = len(found.names)
    n_gaps = int(found.is_gap.sum())
    said = [
        f"A gap is a series less its part in {_counted(n_factors, 'factor')}, which are weighted "
        f"sums of the followers. The gaps make {_counted(n_gaps, 'relation')}."
    ]
    if found.n_trends > 1:
        said.append("A factor counts as a trend unless shown stationary, so there may be fewer.")
    if not found.follows.all():
        said.append("A series that goes its own way may still follow, too slowly to be confirmed.")
    return said


def readable_followers(record: Record, found: Factors) -> pd.DataFrame:
    """Return the followers' half-lives and loadings as text, slowest first."""
    order = np.flatnonzero(found.follows)
    order = order[np.argsort(-found.half_life[order], kind="stable")]
    cells = {"half-life": [rows_to_halve(life, record.n_obs) for life in found.half_life[order]]}
    for name, loadings in zip(found.names, found.loadings[order].T, strict=True):
        cells[name] = [f"{loading:.3g}" for loading in loadings]
    return pd.DataFrame(cells, list(map(str, record.series[order])))
