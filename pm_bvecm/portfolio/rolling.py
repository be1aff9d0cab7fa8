"""Walk forward: refit on a rolling window, hold or trade what it finds, and pay for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MIN_ROWS, listed
from map_em.errors import DataWarning, InputError, TooLittleData, check_count
from map_em.notes import note
from pm_bvecm.portfolio import candidates, holding, market, trading
from pm_bvecm.portfolio.baselines import INDEX, OURS, RANDOM
from pm_bvecm.portfolio.rule import NO_PRICE, UNPRICED, TradingRule
from pm_bvecm.support.jobs import run_jobs
from pm_bvecm.support.text import table, when
from pm_bvecm.views.layout import Summary

HOLDING = (
    "All in percent a year but drawdown (percent) and turnover (gross exposure traded a refit). "
    "The cointegration row holds the average of each window's portfolios, and cash at rank 0; its "
    "volatility counts only the days on which it is invested. It holds the spreads, and does not "
    "trade them."
)
TRADING = (
    "Volatility and returns are percent a year of the capital, which a window's spreads share "
    "equally; drawdown is percent, and turnover the capital traded a refit. The Sharpe ratio is "
    "after costs, with a 90% bootstrap interval. Each baseline trades as many pairs as the "
    "cointegration row has spreads, by the same rule."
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
        With a rule, the rank is the number of spreads.
    weights
        The cointegration strategy's money in each series, by the same rows. With a rule, that of
        buying all its spreads.
    values
        One plus each strategy's gains so far, after costs. Every refit stakes one unit of money
        afresh, so gains are summed and not compounded.
    trades
        With a rule, a row for each trade of each strategy; otherwise None.
    """

    table: pd.DataFrame
    windows: pd.DataFrame
    weights: pd.DataFrame
    values: pd.DataFrame
    trades: pd.DataFrame | None = None

    @property
    def legend(self) -> str:
        """What the table's columns mean."""
        return HOLDING if self.trades is None else TRADING

    def headline(self) -> list[str]:
        """State the windows, and in how many there was anything to hold."""
        first, last, ranks = self.values.index[0], self.values.index[-1], self.windows["rank"]
        cash = (self.windows["n_series"] == 0).sum()
        lines = [
            f"{len(ranks)} refits, out of sample from {when(first)} to {when(last)}",
            f"Relations were found in {(ranks > 0).sum()} of the {len(ranks)} windows.",
        ]
        if cash:
            lines.append(f"In {cash} of them cleaning left too little to fit, so cash was held.")
        return lines

    def summary(self) -> Summary:
        """Describe the walk in words and tables."""
        blocks = [
            "\n".join(self.headline()),
            table(self.table, 2),
            table(self.windows, 2),
            self.legend,
        ]
        return Summary("\n\n".join(blocks))

    def __repr__(self) -> str:
        return str(self.summary())


def _or_cash(job: Callable[..., Any], prices: pd.DataFrame, *arguments: Any) -> Any:
    """Run one window's job on the series that still trade, or return None if too few do."""
    try:
        return job(prices.loc[:, prices.iloc[-UNPRICED:].notna().any()], *arguments)
    except TooLittleData as error:
        message = f"Holding cash after {when(prices.index[-1])}. {error}"
        note(message, DataWarning)
        return None


@dataclass(frozen=True)
class _Walked:
    """Each strategy's gains, costs and money traded by row, and what was found at each refit."""

    names: list[str]
    gains: Array
    costs: Array
    traded: Array
    ranks: list[int]
    n_series: list[int]
    weights: list[pd.Series]
    trades: pd.DataFrame | None = None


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
    rule: TradingRule | None = None,
    **settings: Any,
) -> WalkForward:
    """Refit on a rolling window, and hold or trade what each fit finds until the next.

    Parameters
    ----------
    prices, benchmark, screen, periods_per_year
        As in `backtest`.
    window, step
        The rows in each fit, and between fits. A window in which cleaning or the screen leaves
        too little is spent in cash.
    cost_bps
        The cost of trading, in basis points of the money traded.
    n_jobs
        The processes that share the windows, as in joblib.
    progressbar
        Show progress on standard error.
    rule
        A `TradingRule`, to trade the spreads' deviations beside three kinds of rival pairs. By
        default the portfolios are bought at the last fitted row's prices, and held.
    **settings
        For `fit`. If the rule trades ``pairs``, they are for `find_pairs`, and ``overlap`` admits a
        stock as soon as it has that many rows in the window.

    Returns
    -------
    WalkForward
        With ``table`` (percent a year), ``windows``, ``weights``, ``values`` and ``summary()``.
        A rule adds Sharpe ratios to the table, and ``trades``.

    See Also
    --------
    backtest : One split.
    TradingRule : When to trade.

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
    dates = prices.index[window - 1 :]
    year = market.rows_a_year(prices.index, periods_per_year)
    index = None if benchmark is None else market.benchmark_on(benchmark, dates)
    market.warn_of_holes(prices.index, window - 1)
    if rule is not None and not isinstance(rule, TradingRule):
        raise InputError(f"rule must be a TradingRule, not a {type(rule).__name__}.")
    ends = range(window, len(prices), step)
    log = bool(settings.get("log"))
    if "overlap" in settings and (rule is None or rule.pairs is None):
        raise InputError("overlap is for pairs, so it needs rule=TradingRule(pairs=...).")
    if rule is not None:
        candidates.check_settings(settings, rule)
    windows = [(prices.iloc[end - window : end], screen, settings) for end in ends]
    jobs = [
        (holding.targets, *one) if rule is None else (candidates.spreads_of, *one, rule, end)
        for one, end in zip(windows, ends, strict=True)
    ]
    found = run_jobs(_or_cash, jobs, title="Windows", n_jobs=n_jobs, progressbar=progressbar)
    seed = settings.get("random_seed") or 0
    if rule is None:
        walked = _held(prices, found, ends, log, cost_bps)
    else:
        books = {n: trading.Book(prices, log, rule, cost_bps, year) for n in candidates.STRATEGIES}
        walked = _traded(books, found, ends, seed)
    return _result(walked, prices, ends, year, index, seed)


def _held(
    prices: pd.DataFrame, found: list[Any], ends: range, log: bool, cost_bps: float
) -> _Walked:
    cash = 0, pd.DataFrame(0.0, prices.columns[:0], holding.STRATEGIES)
    ranks, targets = zip(*(window or cash for window in found), strict=True)
    gains, traded = holding.hold(prices, list(targets), ends, log)
    sizes = list(map(len, targets))
    ours = [weights[OURS] for weights in targets]
    return _Walked(
        holding.STRATEGIES, gains, traded * cost_bps / 1e4, traded, list(ranks), sizes, ours
    )


def _traded(books: dict[str, trading.Book], found: list[Any], ends: range, seed: int) -> _Walked:
    sizes, spreads = zip(*(window or (0, {OURS: []}) for window in found), strict=True)
    for end, each in zip(ends, spreads, strict=True):
        for name, own in each.items():
            books[name].run(own, end - 1, ends.start, ends.step, seed)
    parts = [
        np.array([getattr(book, part) for book in books.values()]).T
        for part in ("gains", "costs", "traded")
    ]
    for part in parts:  # without a delay, the first trades are made at the last fitted row
        part[ends.start] += part[ends.start - 1]
    gains, costs, traded = (part[ends.start :] for part in parts)
    trades = pd.DataFrame(
        [(name, *trade) for name, book in books.items() for trade in book.trades],
        columns=trading.COLUMNS,
    )
    if stale := books[OURS].stale_legs():
        note(
            f"Traded series whose prices often stand still: {listed(stale)}. An old quote seems to "
            "revert when it catches up, and cannot be traded at, so distrust those gains.",
            DataWarning,
        )
    if len(stuck := trades[trades["reason"] == NO_PRICE]):
        note(
            f"{len(stuck)} trades were closed at the last prices of a series that had stopped "
            f"trading, first {stuck['spread'].iloc[0]!r} at {when(stuck['closed'].iloc[0])}. That "
            "misses any loss at a delisting.",
            DataWarning,
        )
    return _Walked(
        list(books),
        gains,
        costs,
        traded,
        [len(each[OURS]) for each in spreads],
        list(sizes),
        [books[OURS].money(each[OURS], end - 1) for end, each in zip(ends, spreads, strict=True)],
        trades.sort_values("opened", kind="stable", ignore_index=True),
    )


def _result(
    walked: _Walked, prices: pd.DataFrame, ends: range, year: float, index: Any, seed: int
) -> WalkForward:
    names, gross, costs, traded = walked.names, walked.gains, walked.costs, walked.traded
    if index is not None:
        gross = np.c_[gross, index.pct_change().to_numpy()[1:]]
        names = [*names, INDEX]
        costs, traded = (np.c_[part, np.zeros(len(part))] for part in (costs, traded))
    net, ranks = gross - costs, np.array(walked.ranks)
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
    if walked.trades is None:
        invested = gross[np.repeat(ranks > 0, ends.step)[: len(gross)], 0]
        rows.loc[OURS, "volatility"] = (
            market.volatility(invested, year) if len(invested) > 1 else np.nan
        )
    else:
        ratios = trading.sharpe_ratios(net, year, np.random.default_rng(seed))
        rows[["sharpe", "sharpe_low", "sharpe_high"]] = ratios.T
        rows["trades"] = walked.trades["strategy"].value_counts().reindex(names, fill_value=0)
    refits = prices.index[np.array(ends) - 1].rename("refit")
    windows = {
        "rank": ranks,
        "n_series": walked.n_series,
        "turnover": np.add.reduceat(traded[:, 0], np.arange(0, len(traded), ends.step)),
    }
    held = [
        weights.reindex(prices.columns, fill_value=0.0).to_numpy() for weights in walked.weights
    ]
    values = pd.DataFrame(market.values(net), prices.index[ends.start - 1 :], names)
    return WalkForward(
        market.by_strategy(rows) if walked.trades is None else rows,
        pd.DataFrame(windows, refits),
        pd.DataFrame(held, refits, prices.columns),
        values.drop(columns=RANDOM, errors="ignore"),
        walked.trades,
    )
