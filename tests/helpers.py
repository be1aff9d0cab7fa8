import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, subspace_angles
from scipy.signal import lfilter

import map_em
import pm_bvecm as bv
from pm_bvecm.study.scenarios import market_shocks, run_vecm

#: The series and the settings of three published models, each of rank 1.
TEXTBOOKS = {
    "lutkepohl_e6": ("Dp R", {"k_ar_diff": 3, "seasons": 4}),
    "denmark": ("LRM LRY IBO IDE", {"k_ar_diff": 1, "deterministic": "ci", "seasons": 4}),
    "canada": ("rw prod e U", {"k_ar_diff": 2, "deterministic": "coli"}),
}

#: For a test that runs fewer draws than convergence takes, because it needs no more.
short_chains = pytest.mark.filterwarnings("ignore::map_em.errors.ConvergenceWarning")


def paper_design(n_series, rank, n_obs, seed):
    levels = bv.simulate("paper", n_series=n_series, rank=rank, n_obs=n_obs, random_seed=seed)
    return centred_design(levels.data.to_numpy())


def centred_design(levels, **options):
    changes, levels = np.diff(levels, axis=0), levels[:-1]
    return map_em.paper_design(changes - changes.mean(0), levels - levels.mean(0), **options)


def angle(left, right):
    return np.degrees(subspace_angles(np.asarray(left), np.asarray(right)).max())


def members(beta):
    return {frozenset(beta.index[beta[name] != 0]) for name in beta}


def autoregression(rng, size, coefficient, shock=1.0):
    values = shock * rng.standard_normal(size)
    for row in range(1, size):
        values[row] += coefficient * values[row - 1]
    return values


def walks(rng, n_obs, n_series, gamma=0.0):
    none = np.zeros((n_series, 0))
    return run_vecm(market_shocks(rng, n_obs, n_series), none, none, gamma)


def growing(rng, n_obs, n_series):
    """Return independent series that grow by 0.2 to 0.8% a row."""
    rates = rng.uniform(0.002, 0.008, n_series) + rng.normal(0, 0.005, (n_obs, n_series))
    return 100 * np.exp(rates.cumsum(axis=0))


def planted(log_prices, seed):
    """Replace four stocks by another stock plus a spread. Returns the panel and the four pairs."""
    rng, panel = np.random.default_rng(seed), log_prices.copy()
    chosen = rng.choice(panel.columns, (4, 2), replace=False)
    for replaced, source in chosen:
        panel[replaced] = panel[source] + autoregression(rng, len(panel), 0.65, 0.01)
    return panel, set(map(frozenset, chosen))


def is_stable(pi, gamma, rank, momentum=None):
    """Say whether the levels' autoregression has p - rank unit roots, and all others inside."""
    size, padded = len(pi), [-np.eye(len(pi)) - pi, *gamma, 0 * pi]
    companion = np.eye(size * (len(gamma) + 1), k=-size)
    companion[:size] = np.hstack(list(np.diff(padded, axis=0)))
    if (
        momentum is not None
    ):  # an average of changes is the levels less their earlier average, over span
        spans, first = np.repeat([2, 8, 32], size), len(companion)
        companion, each = (
            block_diag(companion, np.diag(1 - 1 / spans)),
            np.tile(np.eye(size), (3, 1)),
        )
        companion[first:, :size] = each / spans[:, None]
        slopes = np.hstack(list(np.moveaxis(momentum, 2, 0))) / spans
        companion[:size, first:] = -slopes
        companion[:size, :size] += slopes @ each
    roots = np.linalg.eigvals(companion)
    roots = roots[np.argsort(abs(roots - 1))]
    assert np.allclose(roots[: size - rank], 1, atol=1e-4)
    return bool((abs(roots[size - rank :]) < 1).all())


def following(n_obs=300):
    """Return 24 followers of two trends at the speed 0.3, four walks, and a pair of its own.

    A longer panel starts with a shorter one.
    """
    rng = np.random.default_rng(3)
    loadings = np.c_[rng.uniform(0.5, 1.5, 30), rng.normal(size=30)]
    loadings[29] = loadings[28]
    shocks = rng.normal(size=(n_obs + 1, 32))
    trends, own = np.hsplit(shocks.cumsum(axis=0), [2])
    gaps = lfilter([1], [1, -0.7], shocks[:, 2:], axis=0)
    own[:, :24], own[:, 29] = gaps[:, :24], own[:, 28] + gaps[:, 29]
    names = [*(f"y{n}" for n in range(24)), "w0", "w1", "w2", "w3", "a", "b"]
    dates = pd.date_range("1990-01-01", periods=n_obs + 1, freq="MS")
    return pd.DataFrame(100 + trends @ loadings.T + 0.5 * own, dates, names)
