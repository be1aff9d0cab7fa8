"""Fit on a training period, and judge the portfolios on the period after it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MIN_ROWS, without_variation
from map_em.errors import InputError, check_count
from pm_bvecm.data.adf import adf
from pm_bvecm.data.panel import row_at
from pm_bvecm.portfolio import market
from pm_bvecm.portfolio.baselines import INDEX, LOW_VARIANCE, RANDOM, baselines
from pm_bvecm.result import Fit
from pm_bvecm.support.text import printable, table, when
from pm_bvecm.views.layout import Summary
from pm_bvecm.views.summary import headline
from pm_bvecm.views.weights import unit_gross

MIN_TEST_ROWS = 3
MAX_DRIFT = 6
LEGEND = (
    "Volatilities are annualised percent, with the weights bought anew at each period's start; "
    "held_vol keeps the training period's shares instead. Drawdown (percent) and beta are of the "
    "test period. reversion_p is the ADF p-value of the held spread in the test period, and "
    "drift its largest distance there from its training mean, in training standard deviations."
)


@dataclass(frozen=True, repr=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    fit
        The fit to the rebased training prices.
    weights
        Money in each series, by portfolio, for one unit of gross exposure at a period's start.
    table
        A row for each portfolio and baseline. The random portfolios' row holds their medians.
    volatilities
        Training and test volatility of every random portfolio, and of every cointegration portfolio
        (for Algorithm 2, those of all runs).
    train_values, test_values
        The value over each period of one unit of money in each portfolio and baseline.
    """

    fit: Fit
    weights: pd.DataFrame
    table: pd.DataFrame
    volatilities: pd.DataFrame
    train_values: pd.DataFrame
    test_values: pd.DataFrame

    def verdict(self) -> list[str]:
        """Say how much of the stability is left once the baselines are allowed for."""
        random = self.volatilities.loc[[RANDOM], "test_vol"]
        low, high = random.quantile([0.05, 0.95])
        said = [
            f"Random long-short portfolios of the same gross exposure have a test volatility of "
            f"{random.median():.2f} (90% of them {low:.2f} to {high:.2f}), from "
            "diversification alone."
        ]
        if not self.fit.rank:
            return [
                "No relation was found in the training period, so there is no portfolio.",
                *said,
            ]
        ours = self.table.iloc[: self.fit.rank]
        typical = ours["test_vol"].median()
        said.append(
            f"The median cointegration portfolio has {typical / random.median():.2f} times that, "
            f"and {typical / self.table.loc[LOW_VARIANCE, 'test_vol']:.2f} times the low-variance "
            "portfolio's."
        )
        if ours["reversion_p"].notna().all():
            count = ((ours["reversion_p"] <= 0.05) & (ours["drift"] <= MAX_DRIFT)).sum()
            said.append(
                f"{count} of {len(ours)} spreads still revert in the test period: stationary by "
                f"ADF at 5%, and never {MAX_DRIFT} standard deviations from their training mean."
            )
        return said

    def headline(self) -> list[str]:
        """State the training fit and the test period."""
        dates = self.test_values.index
        return [
            *headline(self.fit.record),
            f"Tested on {len(dates)} rows ({when(dates[0])} to {when(dates[-1])})",
        ]

    def summary(self) -> Summary:
        """Describe the backtest in words and a table."""
        blocks = [
            "\n".join(self.headline()),
            table(self.table, 2),
            "\n".join(self.verdict()),
            LEGEND,
        ]
        return Summary("\n\n".join(blocks))

    def __repr__(self) -> str:
        return str(self.summary())


def backtest(
    prices: Any,
    test_start: Any,
    *,
    benchmark: Any = None,
    screen: bool = True,
    periods_per_year: float | None = None,
    n_random: int = 500,
    **settings: Any,
) -> Backtest:
    """Find stable portfolios before ``test_start``, and measure them from then on.

    Cleaning, screening, rebasing and the fit see the training period alone.

    Parameters
    ----------
    prices
        Positive prices, time by series.
    test_start
        The first date, or row label, of the test period.
    benchmark
        An index's prices; of several columns, the first.
    screen
        Drop the series that are not I(1) in training.
    periods_per_year
        For annualising. By default it is measured from the dates, and 252 without any.
    n_random
        The number of random long-short portfolios to compare with.
    **settings
        For `fit`. With ``log=True`` all portfolios are rebalanced every period, as weights on log
        prices imply.

    Returns
    -------
    Backtest
        With ``fit``, ``weights``, ``table``, ``volatilities`` (percent a year), ``train_values``,
        ``test_values`` and ``summary()``.

    See Also
    --------
    walk_forward : Refit many times, and pay for trading.

    References
    ----------
    Yang and Shestopaloff, arXiv:2312.17061.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.backtest(bv.example("pairs"), "2021-06-01", screen=False).weights.shape
    (20, 3)
    """
    check_count("n_random", n_random, 1)
    prices = market.as_prices(prices)
    split = _split_row(prices, test_start)
    index = None if benchmark is None else market.benchmark_on(benchmark, prices.index)
    training, fit = market.train(prices.iloc[:split], screen, settings)
    market.warn_of_holes(prices.index, split)
    test = market.carried(prices, training.columns, split, None)
    year = market.rows_a_year(training.index, periods_per_year)
    log = bool(fit.settings.log)
    found = fit.portfolios()
    ours = found.set_axis([f"portfolio {printable(name)}" for name in found.columns], axis=1)
    weights = pd.concat([ours, baselines(training, n_random, fit.settings.random_seed)], axis=1)

    def changes(period: pd.DataFrame, columns: pd.DataFrame = weights) -> pd.DataFrame:
        frame = pd.DataFrame(
            market.gains(period.to_numpy(), columns.to_numpy(), log), None, columns.columns
        )
        if index is not None and columns is weights:
            frame[INDEX] = market.gains(
                index.loc[period.index].to_numpy(), np.ones(1), rebalanced=False
            )
        return frame

    def volatilities(frames: list[pd.DataFrame]) -> pd.DataFrame:
        rows = [market.volatility(frame.to_numpy(), year) for frame in frames]
        return pd.DataFrame(rows, ["train_vol", "test_vol"], frames[0].columns).T

    before, after = changes(training), changes(test)
    rows = volatilities([before, after])
    held = _held(training, test, ours, log, year)
    rows["held_vol"] = held["held_vol"].reindex(rows.index).to_numpy()
    rows = rows.assign(
        drawdown=market.drawdown(after.to_numpy()),
        net_exposure=np.r_[weights.sum(), [] if index is None else [1.0]],
    )
    if index is not None:
        centred = (after - after.mean()).to_numpy()
        rows["beta"] = centred.T @ centred[:, -1] / (centred[:, -1] ** 2).sum()
    every = ours if fit.rank_draws is None else fit.portfolios(all_runs=True)
    spread = volatilities([changes(training, every), changes(test, every)])
    return Backtest(
        fit,
        found,
        market.by_strategy(rows).join(held[["reversion_p", "drift"]]),
        pd.concat(
            [spread.set_axis(["cointegration"] * len(spread)), rows.loc[[RANDOM], spread.columns]]
        ),
        _values(before, training.index),
        _values(after, test.index),
    )


def _split_row(prices: pd.DataFrame, test_start: Any) -> int:
    split = row_at(prices.index, test_start, "left") or 0
    span = (
        f"The prices run from {when(prices.index[0])} to {when(prices.index[-1])}."
        if len(prices)
        else ""
    )
    for period, count, least in (
        ("training", split, MIN_ROWS),
        ("test", len(prices) - split, MIN_TEST_ROWS),
    ):
        if count < least:
            size = f"has only {count} rows, and needs {least}" if count else "is empty"
            raise InputError(
                f"With the test starting at {when(test_start)}, the {period} period {size}. {span}"
            )
    return split


def _values(changes: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    changes = changes.drop(columns=RANDOM)
    return pd.DataFrame(market.values(changes.to_numpy()), index, changes.columns)


def _held(
    training: pd.DataFrame, test: pd.DataFrame, weights: pd.DataFrame, log: bool, year: float
) -> pd.DataFrame:
    """Follow the very spreads that were fitted into the test period."""

    def spreads(period: pd.DataFrame) -> Array:
        rebased = (period / training.iloc[0]).to_numpy()
        return (np.log(rebased) if log else rebased) @ weights.to_numpy()

    before, after = spreads(training), spreads(test)
    bought = weights.to_numpy()
    if not log:  # the same shares, which by the test period are worth other amounts
        bought = unit_gross(bought * (test.iloc[0] / training.iloc[0]).to_numpy()[:, None])
    p_values = np.full(weights.shape[1], np.nan)
    if len(test) >= MIN_ROWS and (moving := ~without_variation(after)).any():
        p_values[moving] = adf(after[:, moving]).p_values
    columns = {
        "held_vol": market.volatility(market.gains(test.to_numpy(), bought, log), year),
        "reversion_p": p_values,
        "drift": np.abs(after - before.mean(axis=0)).max(axis=0) / before.std(axis=0),
    }
    return pd.DataFrame(columns, weights.columns)
