"""Walk forward: refit on a rolling window, trade to the new weights, and pay for it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import MIN_ROWS
from map_em.errors import InputError, check_count
from pm_bvecm.portfolio import market
from pm_bvecm.portfolio.baselines import INDEX, RANDOM, baselines
from pm_bvecm.summary import Summary
from pm_bvecm.support.jobs import run_jobs
from pm_bvecm.support.text import table, when
from pm_bvecm.weights import unit_gross

OURS = "cointegration"
N_RANDOM = 100
LEGEND = (
    "All in percent a year but drawdown (percent) and turnover (gross exposure traded a "
    "refit). The "
    "cointegration row holds the average of each window's portfolios, and cash at rank 0; its "
    "volatility counts only the days on which it is invested. It holds the spreads, and does not "
    "trade them."
)


@dataclass(frozen=True, repr=False)
class WalkForward:
    """The result of `walk_forward`.

    Attributes
    ----------
    table
        A row for each strategy. The random portfolios' row holds their medians.
    windows
        The rank, the series fitted and the turnover at each refit, by the last training row.
    weights
        The cointegration strategy's money in each series, by the same rows.
    values
        The value of one unit of money in each strategy, after costs.
    """

    table: pd.DataFrame
    windows: pd.DataFrame
    weights: pd.DataFrame
    values: pd.DataFrame

    def headline(self) -> list[str]:
        """State the windows, and in how many there was anything to hold."""
        first, last, ranks = self.values.index[0], self.values.index[-1], self.windows["rank"]
        return [
            f"{len(ranks)} refits, out of sample from {when(first)} to {when(last)}",
            f"Relations were found in {(ranks > 0).sum()} of the {len(ranks)} windows.",
        ]

    def summary(self) -> Summary:
        """Describe the walk in words and tables."""
        blocks = ["\n".join(self.headline()), table(self.table, 2), table(self.windows, 2), LEGEND]
        return Summary("\n\n".join(blocks))

    def __repr__(self) -> str:
        return str(self.summary())


def _window(
    prices: pd.DataFrame, screen: bool, settings: dict[str, Any]
) -> tuple[int, pd.DataFrame]:
    training, fit = market.train(prices, screen, settings)
    weights = baselines(training, N_RANDOM, fit.settings.random_seed)
    mix = fit.portfolios().sum(axis=1).to_numpy(float)
    weights.insert(0, OURS, unit_gross(mix) if fit.rank else 0.0)
    return fit.rank, weights


def walk_forward(
    prices: Any,
    *,
    window: int = 250,
    step: int = 63,
    cost_bps: float = 5.0,
    benchmark: Any = None,
    screen: bool = True,
    periods_per_year: float | None = None,
    n_jobs: int | None = None,
    progressbar: bool = False,
    **settings: Any,
) -> WalkForward:
    """Refit on a rolling window, and hold each fit's portfolios until the next.

    Parameters
    ----------
    prices, benchmark, screen, periods_per_year
        As in `backtest`.
    window, step
        The rows in each fit, and between fits. Trades happen at the last fitted row's prices.
    cost_bps
        The cost of trading, in basis points of the money traded.
    n_jobs
        The processes that share the windows, as in joblib.
    progressbar
        Show progress on standard error.
    **settings
        For `fit`.

    Returns
    -------
    WalkForward
        With ``table`` (percent a year), ``windows``, ``weights``, ``values`` and ``summary()``.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> walk = bv.walk_forward(bv.example("pairs"), window=400, step=60, screen=False)
    >>> walk.windows["rank"].tolist()
    [3, 3]
    """
    prices = market.as_prices(prices)
    check_count("window", window, MIN_ROWS, max(len(prices) - 2, MIN_ROWS))
    check_count("step", step, 1)
    if len(prices) < window + 2:
        raise InputError(f"A window of {window} rows leaves no test period in {len(prices)} rows.")
    if not 0 <= cost_bps < np.inf:
        raise InputError(f"cost_bps must be zero or more, not {cost_bps!r}.")
    dates, year = prices.index[window - 1 :], market.rows_a_year(prices.index, periods_per_year)
    index = None if benchmark is None else market.benchmark_on(benchmark, dates)
    market.warn_of_holes(prices.index, window - 1)
    ends = range(window, len(prices), step)
    jobs = [(prices.iloc[end - window : end], screen, settings) for end in ends]
    fitted = run_jobs(_window, jobs, title="Windows", n_jobs=n_jobs, progressbar=progressbar)
    gross, traded = _trade(prices, [w for _, w in fitted], ends, bool(settings.get("log")))
    names = list(fitted[0][1].columns)
    if index is not None:
        gross = np.c_[gross, index.pct_change().to_numpy()[1:]]
        traded, names = np.c_[traded, np.zeros(len(traded))], [*names, INDEX]
    net = gross - traded * cost_bps / 1e4
    ranks = np.array([rank for rank, _ in fitted])
    rows = pd.DataFrame(
        {
            "volatility": market.volatility(gross, year),
            "return": 100 * year * gross.mean(axis=0),
            "after_costs": 100 * year * net.mean(axis=0),
            "drawdown": market.drawdown(net),
            "turnover": traded.sum(axis=0) / len(ends),
        },
        names,
    )
    invested = gross[np.repeat(ranks > 0, step)[: len(gross)], 0]
    rows.loc[OURS, "volatility"] = (
        market.volatility(invested, year) if len(invested) > 1 else np.nan
    )
    refits = prices.index[np.array(ends) - 1].rename("refit")
    windows = {
        "rank": ranks,
        "n_series": [len(weights) for _, weights in fitted],
        "turnover": np.add.reduceat(traded[:, 0], np.arange(0, len(traded), step)),
    }
    held = [
        weights[OURS].reindex(prices.columns, fill_value=0.0).to_numpy() for _, weights in fitted
    ]
    return WalkForward(
        market.by_strategy(rows),
        pd.DataFrame(windows, refits),
        pd.DataFrame(held, refits, prices.columns),
        pd.DataFrame(market.values(net), dates, names).drop(columns=RANDOM),
    )


def _trade(
    prices: pd.DataFrame, targets: list[pd.DataFrame], ends: range, rebalanced: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each strategy's gain, and the money that it trades, in every period."""
    positions = np.zeros((prices.shape[1], targets[0].shape[1]))
    gains, trades = [], []
    for end, target in zip(ends, targets, strict=True):
        period = market.carried(prices, target.index, end - 1, end + ends.step).to_numpy()
        weights, places = target.to_numpy(), prices.columns.get_indexer(target.index)
        gains.append(market.gains(period, weights, rebalanced))
        traded = np.zeros_like(gains[-1])
        if rebalanced:
            traded[1:] = np.abs(period[1:-1] / period[:-2] - 1) @ np.abs(weights)
        positions[places] -= weights
        traded[0] = np.abs(positions).sum(axis=0)
        trades.append(traded)
        positions[:] = 0
        positions[places] = weights * (period[-1] / period[-2 if rebalanced else 0])[:, None]
    return np.vstack(gains), np.vstack(trades)
