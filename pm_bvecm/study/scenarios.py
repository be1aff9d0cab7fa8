"""Simulate ``dY = alpha beta' Y + Gamma dY + e`` in named scenarios."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError, check_choice, check_count
from pm_bvecm.study.followers import followers
from pm_bvecm.study.real_shocks import planted_pairs

#: The weights of each scenario's relations, and its loadings at speed 1.
_PATTERNS = {
    "pairs": ((1, -1), (-1, 0)),
    "mutual": ((1, -1), (-1, 1)),
    "twins": ((1, -1), (-1, 0)),
    "baskets": ((1, -0.5, -0.8, 0.6), (-1, 0, 0, 0)),
    "lagged": ((1, -1), (-1, 0)),
    "market": ((1, -1), (-1, 0)),
}
_SPEEDS = {"paper": 1.0, "mutual": 0.25, "baskets": 0.5, "dense": 0.8}
SCENARIOS = ("paper", "dense", *_PATTERNS, "small", "real_shocks", "followers")
_BURN_IN = 50


@dataclass(frozen=True)
class Simulation:
    """A simulated panel, with the true loadings and relations in its units."""

    data: pd.DataFrame
    alpha: pd.DataFrame
    beta: pd.DataFrame


def simulate(
    scenario: str = "pairs",
    *,
    n_series: int = 10,
    rank: int = 2,
    n_obs: int = 300,
    speed: float | None = None,
    random_seed: int | None = 0,
    prices: Any = None,
) -> Simulation:
    """Simulate a panel of ``n_obs + 1`` business days with ``rank`` known relations.

    In all scenarios but "paper" and "real_shocks" the series are shuffled, and each gets a scale
    between 0.1 and 100 and an offset that keeps it positive.

    Parameters
    ----------
    scenario
        "pairs": y1 - y2, and y1 adjusts. "mutual": both adjust. "twins": pairs with nearly the same
        shocks. "baskets": four series a relation. "dense": all series in every relation. "lagged":
        pairs with autocorrelated changes. "market": pairs with heavy tails, a common factor and
        changing volatility. "paper": section 3 of Yang and Shestopaloff. "small": a macroeconomic
        system, with dense relations at speeds from 0.1 to 0.5, one lag, correlated shocks and
        drift. "real_shocks": log prices driven by the returns of ``prices``, each row with a
        random sign, and pairs of close series at half-lives of 3, 5, 10, 20 and 40 rows in turn.
        "followers": up to 3 more series than the rank follow as many trends and a stationary
        factor, at speeds from 0.1 to 0.7, with heavy tails and changing volatility. The other
        series have those factors too, and a walk of their own.
    n_series, rank, n_obs
        The number of series, of relations and of changes.
    speed
        The size of the loadings. The default is the scenario's own: 0.3 for the pairs.
    random_seed
        Seeds all that is random.
    prices
        For "real_shocks": your own prices, not in logs, with at least ``n_series`` columns and
        ``n_obs + 1`` rows. They are cleaned as in `fit`.

    Returns
    -------
    Simulation
        ``data`` (time by series), and the true ``alpha`` and ``beta`` (series by relation).

    See Also
    --------
    example

    Examples
    --------
    >>> simulate("pairs", n_series=4, rank=1, n_obs=50).data.shape
    (51, 4)
    """
    check_choice("scenario", scenario, SCENARIOS)
    check_count("n_series", n_series, 1)
    check_count("n_obs", n_obs, 1)
    width = 2 if scenario == "real_shocks" else len(_PATTERNS.get(scenario, [()])[0])
    check_count("rank", rank, 0, n_series // width if width else n_series - 1)
    if speed is not None and not 0 <= speed <= 1:
        raise InputError(f"speed must lie between 0 and 1, not {speed!r}.")
    if (prices is None) == (scenario == "real_shocks"):
        raise InputError("The scenario 'real_shocks' needs prices=, and no other takes them.")
    rng = np.random.default_rng(random_seed)
    names = [f"y{number}" for number in range(1, n_series + 1)]
    if scenario == "real_shocks":
        levels, alpha, beta, names = planted_pairs(prices, n_series, rank, n_obs, speed, rng)
    elif scenario == "followers":
        levels, alpha, beta = followers(n_series, rank, n_obs, speed, rng)
    elif scenario == "small":
        levels, alpha, beta = _small_system(n_series, rank, n_obs, speed, rng)
    else:
        levels, alpha, beta = _patterned(scenario, n_series, rank, n_obs, speed, rng)
    if scenario not in ("paper", "real_shocks"):
        order = rng.permutation(n_series)
        scale = 10 ** rng.uniform(-1, 2, n_series)
        offset = np.abs(levels).max() * rng.uniform(2, 4, n_series)
        levels = (levels[:, order] + offset) * scale
        alpha = alpha[order] * scale[:, None]
        beta = beta[order] / scale[:, None]
    dates = np.busday_offset(np.datetime64("2020-01-01"), np.arange(n_obs + 1))
    return Simulation(
        pd.DataFrame(levels, pd.DatetimeIndex(dates, name="date"), names),
        pd.DataFrame(alpha, names),
        pd.DataFrame(beta, names),
    )


def _patterned(
    scenario: str,
    n_series: int,
    rank: int,
    n_obs: int,
    speed: float | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return levels, alpha and beta for a scenario whose relations all have one speed."""
    alpha, beta = _relations(scenario, n_series, rank, rng)
    alpha = alpha * (_SPEEDS.get(scenario, 0.3) if speed is None else speed)
    shocks = (
        market_shocks(rng, n_obs, n_series)
        if scenario == "market"
        else (rng.standard_normal((n_obs, n_series)))
    )
    if scenario == "twins":
        shocks[:, : 2 * rank : 2] = shocks[:, 1 : 2 * rank : 2] + 0.1 * shocks[:, : 2 * rank : 2]
    gamma = rng.uniform(0.1, 0.5, n_series) if scenario == "lagged" else np.zeros(n_series)
    return run_vecm(shocks, alpha, beta, gamma), alpha, beta


def _small_system(
    n_series: int, rank: int, n_obs: int, speed: float | None, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return levels, alpha and beta. Each relation closes at its own speed: beta' alpha = -K."""
    for _ in range(1000):
        beta = np.linalg.qr(rng.standard_normal((n_series, rank)))[0]
        pushed = beta + 0.5 * rng.standard_normal(beta.shape) / np.sqrt(n_series)
        speeds = rng.uniform(0.1, 0.5, rank) if speed is None else np.full(rank, speed)
        alpha = -pushed @ np.linalg.inv(beta.T @ pushed) * speeds
        gamma = np.diag(rng.uniform(0, 0.4, n_series)) + rng.normal(0, 0.05, (n_series, n_series))
        # The spreads and the changes together are a first-order autoregression.
        spreads = [np.eye(rank) + beta.T @ alpha, beta.T @ gamma]
        if np.abs(np.linalg.eigvals(np.block([spreads, [alpha, gamma]]))).max() < 1:
            break
    else:
        raise InputError("No stable 'small' system was found. Use fewer series, or another speed.")
    shocks = rng.standard_normal((n_obs + _BURN_IN, n_series + 1))
    shocks = shocks[:, 1:] + 0.7 * shocks[:, :1] + rng.uniform(0, 0.3, n_series)
    return run_vecm(shocks, alpha, beta, gamma)[_BURN_IN:], alpha, beta


def run_vecm(shocks: Array, alpha: Array, beta: Array, gamma: Array) -> Array:
    """Accumulate ``shocks`` from zero through a VECM with one lag: a matrix, or its diagonal."""
    levels = np.zeros((len(shocks) + 1, shocks.shape[1]))
    change = np.zeros(shocks.shape[1])
    for row, shock in enumerate(shocks):
        echo = gamma @ change if np.ndim(gamma) == 2 else gamma * change
        change = alpha @ (levels[row] @ beta) + echo + shock
        levels[row + 1] = levels[row] + change
    return levels


def market_shocks(rng: np.random.Generator, n_obs: int, n_series: int) -> Array:
    """Draw t(5) shocks with a common factor, all under one slowly changing volatility."""
    heavy = rng.standard_t(5, (n_obs, n_series + 1)) * np.sqrt(3 / 5)
    shocks = heavy[:, 1:] + heavy[:, :1] * rng.uniform(0.5, 1.2, n_series)
    log_volatility = 0.08 * rng.standard_normal(n_obs)
    for row in range(1, n_obs):
        log_volatility[row] += 0.97 * log_volatility[row - 1]
    return shocks * np.exp(log_volatility)[:, None]


def _relations(
    scenario: str, n_series: int, rank: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    if scenario == "paper":
        return -np.eye(n_series, rank), np.eye(n_series, rank) - np.eye(n_series, rank, -1)
    if scenario == "dense":
        beta = np.linalg.qr(rng.standard_normal((n_series, rank)))[0]
        return -beta, beta
    beta, alpha = (np.kron(np.eye(rank), np.array(part)[:, None]) for part in _PATTERNS[scenario])
    padding = ((0, n_series - len(beta)), (0, 0))
    return np.pad(alpha, padding), np.pad(beta, padding)
