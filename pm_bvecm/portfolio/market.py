"""What the single split and the walk-forward test share: training, holding and measuring."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import DataWarning, InputError, check_flags
from map_em.notes import note
from pm_bvecm import estimation
from pm_bvecm.data.cleaning import clean, ragged, screen_for
from pm_bvecm.data.panel import as_panel, check_not_infinite, check_positive
from pm_bvecm.data.time.axis import TimeAxis, in_words
from pm_bvecm.inference.hypotheses import Names, Relation, as_relations
from pm_bvecm.result import Fit
from pm_bvecm.support.text import when

_BENCHMARK_GAPS = 0.05


def as_prices(prices: Any) -> pd.DataFrame:
    """Return a panel of positive, finite prices."""
    panel = as_panel(prices, "prices").dropna(how="all")
    check_positive(panel, "A backtest")
    check_not_infinite(panel, "prices")
    return panel


def warn_of_holes(index: pd.Index, first: int) -> None:
    """Name the holes from row ``first`` on, where no cleaning can leave them out."""
    axis = TimeAxis(index)
    if holes := [gap for gap in axis.gaps(axis.hole_length()) if gap.after >= index[first]]:
        note(
            f"The test period lacks {in_words(holes)}. The gain across a hole counts as one "
            "period's, which overstates volatility.",
            DataWarning,
        )


def screened(
    prices: pd.DataFrame, screen: bool, log: Any, overlap: int | None = None
) -> pd.DataFrame:
    """Clean and screen, seeing nothing but ``prices``. With an ``overlap``, gaps stay."""
    check_flags(screen=screen)
    if isinstance(log, str) or pd.api.types.is_list_like(log):
        raise InputError("A backtest needs all prices on one scale, so log must be True or False.")
    if overlap is None:
        return clean(prices, screen=screen_for(log) if screen else None)
    prices = ragged(prices, overlap, wanted=True)
    if not screen:
        return prices
    from pm_bvecm.data import adf

    levels = np.log(prices) if log else prices
    tables = [adf.dickey_fuller(levels[[name]].dropna()) for name in levels]
    return prices.loc[:, pd.concat(tables)["is_i1"]]


def train(prices: pd.DataFrame, screen: bool, settings: dict[str, Any]) -> tuple[pd.DataFrame, Fit]:
    """Rebase and fit the `screened` prices. Returns those too."""
    if isinstance(settings.get("clean"), Mapping):
        raise InputError("A backtest cleans each window by the defaults, so clean cannot apply.")
    log = settings.get("log")
    training = screened(prices, screen, log)
    rebased = training / training.iloc[0]
    rebased.attrs = training.attrs
    settings = settings | {"clean": False}
    if settings.get("beta") is not None:
        settings["beta"] = _rebased(settings["beta"], prices.columns, training.iloc[0], bool(log))
    return training, estimation.fit(rebased, **settings)


def _rebased(beta: Any, series: pd.Index, first: pd.Series, log: bool) -> list[Relation]:
    """Restate given relations for prices that were divided by their ``first`` values."""
    relations = as_relations(beta, Names(list(series), []), "beta")
    bases = first.rename(str).to_dict()
    if log and any("constant" in term for relation in relations for term in relation):
        raise InputError("A backtest rebases the prices, so beta cannot fix a constant.")
    return [
        [{name: w * (1 if log else bases.get(name, 1)) for name, w in term.items()} for term in one]
        for one in relations
    ]


def carried(prices: pd.DataFrame, columns: pd.Index, first: int, last: int | None) -> pd.DataFrame:
    """Return rows of held series, each at its last known price wherever it has none."""
    held = prices[columns].iloc[:last]
    if (gaps := held.iloc[first:].isna().any()).any():
        note(
            f"Held at their last price on test days without one: {listed(list(columns[gaps]))}. "
            "That understates volatility, and any loss at a delisting.",
            DataWarning,
        )
    return held.ffill().iloc[first:]


def gains(prices: Array, weights: Array, rebalanced: bool) -> Array:
    """Return each period's change in value, for one unit of money put in at the first row.

    The shares bought then are held, unless ``rebalanced`` restores the weights every period.
    """
    return (np.diff(prices, axis=0) / (prices[:-1] if rebalanced else prices[0])) @ weights


def volatility(changes: Array, rows_a_year: float) -> Array:
    """Return the annualised standard deviation, in percent."""
    return 100 * changes.std(axis=0, ddof=1) * np.sqrt(rows_a_year)


def values(changes: Array) -> Array:
    """Accumulate changes from a value of 1."""
    return 1 + np.vstack([np.zeros((1, changes.shape[1])), changes.cumsum(axis=0)])


def drawdown(changes: Array) -> Array:
    """Return the deepest fall from a peak, in percent of that peak."""
    path = values(changes)
    return 100 * (1 - path / np.maximum.accumulate(path)).max(axis=0)


def rows_a_year(index: pd.Index, given: float | None) -> float:
    """Return ``given``, or measure it from the dates."""
    if given is not None and not 0 < given < np.inf:
        raise InputError(f"periods_per_year must be positive, not {given!r}.")
    return TimeAxis(index).rows_a_year if given is None else given


def benchmark_on(benchmark: Any, index: pd.Index) -> pd.DataFrame:
    """Return the benchmark's first column on ``index``. A few missing days take the last price."""
    frame = as_prices(benchmark).iloc[:, :1].dropna()
    if frame.empty or frame.index.has_duplicates:
        raise InputError("The benchmark must have one price for each date.")
    rows = TimeAxis(index).rows_in(TimeAxis(frame.index), "the benchmark")
    absent = index[rows < 0]
    if len(absent) > _BENCHMARK_GAPS * len(index) or index[0] in absent or index[-1] in absent:
        raise InputError(
            f"The benchmark lacks {len(absent)} of the {len(index)} dates needed, first "
            f"{when(absent[0])}. It runs from {when(frame.index[0])} to "
            f"{when(frame.index[-1])}, and the prices from {when(index[0])} to {when(index[-1])}."
        )
    if len(absent):
        message = (
            f"The benchmark lacks {len(absent)} dates, first {when(absent[0])}; "
            "its last price stands in."
        )
        note(message, DataWarning)
    return frame.iloc[np.maximum.accumulate(rows)].set_axis(index)


def by_strategy(table: pd.DataFrame) -> pd.DataFrame:
    """Replace the rows that share a name, the random portfolios, by their medians."""
    return table.groupby(level=0, sort=False).median()
