"""The scenario "followers": many series that share a few trends."""

import numpy as np
from scipy.signal import lfilter

from map_em.arrays import Array

#: The most trends that the followers share, and the fewest followers for each.
MOST_TRENDS, FOLLOWERS_A_TREND = 3, 4
#: The range of the share of its gap that a follower closes in a row, and the stationary factor's.
SPEEDS, FACTOR_SPEED = (0.1, 0.7), 0.15
_BURN_IN = 100


def _shocks(rng: np.random.Generator, n_obs: int, count: int) -> Array:
    """Draw t(5) shocks, each under a slowly changing volatility of its own and a common one."""
    heavy = rng.standard_t(5, (n_obs, count)) * np.sqrt(3 / 5)
    log_volatility = lfilter([0.06], [1, -0.97], rng.standard_normal((n_obs, count + 1)), axis=0)
    return heavy * np.exp(log_volatility[:, 1:] + log_volatility[:, :1])


def followers(
    n_series: int, rank: int, n_obs: int, speed: float | None, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return levels, alpha and beta.

    ``rank`` plus a few series follow as many trends and one stationary factor. The others have the
    same factors, but a walk in place of a gap. Alpha is the regression of the changes on the
    spreads, since the levels are no VECM of finite order.
    """
    n_trends = int(rng.integers(1, np.clip(rank // FOLLOWERS_A_TREND, 1, MOST_TRENDS) + 1))
    n_trends = min(n_trends, n_series - rank)
    n_followers = rank + n_trends if rank else 0
    shocks = _shocks(rng, n_obs + 1 + _BURN_IN, n_trends + 1 + n_series)
    speeds = np.zeros(shocks.shape[1])
    speeds[n_trends] = FACTOR_SPEED if rank else 0
    own_speeds = rng.uniform(*SPEEDS, n_followers) if speed is None else speed
    speeds[n_trends + 1 :][:n_followers] = own_speeds
    paths = [lfilter([1], [1, k - 1], column) for k, column in zip(speeds, shocks.T, strict=True)]
    factors, own = np.split(np.transpose(paths)[_BURN_IN:], [n_trends + 1], axis=1)

    loadings = rng.normal(0, 0.7, (n_series, n_trends + 1))
    loadings[:, 0] = rng.uniform(0.5, 1.5, n_series)
    levels = factors @ loadings.T + own * rng.uniform(0.3, 1, n_series)

    beta = np.eye(n_series, rank, -n_trends)
    on_first_series = np.linalg.solve(loadings[:n_trends, :n_trends].T, loadings[:, :n_trends].T)
    beta[:n_trends] = -on_first_series[:, n_trends : n_trends + rank]
    spreads = levels[:-1] @ beta
    alpha = np.linalg.lstsq(spreads - spreads.mean(axis=0), np.diff(levels, axis=0))[0].T
    return levels, alpha, beta
