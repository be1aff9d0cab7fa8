"""A small system reduced to the cross products and the prior that its marginal likelihoods need.

Series are whitened by the unrestricted model's residuals, so that one prior suits all data::

    dY[t] = alpha (beta' Y[t-1] - mean - slope t) + drift + lags + other terms + e[t]
    alpha = -beta K + A

``beta`` is orthonormal and uniform. K is diagonal, with log-uniform speeds. A column of A is normal
with the errors' covariance times ``(LOADING k)^2 / p``. The first value of a spread is from its
stationary law, with heavy tails. Drift and slopes are normal with a log-normal scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array, least_squares, orthonormal_basis, project_out, triangular_factor
from map_em.calibrated.volatility import common_weights
from map_em.theory import with_full_lags
from map_em.vecm.system import System
from pm_bvecm.posterior.errors import choose_errors, whitened
from pm_bvecm.posterior.priors import Priors, speed_of

#: The size of a column of A beside that of ``beta K``.
LOADING = 0.8
#: The default range of half-lives covers at least these, in rows.
SHORTEST, LONGEST = 0.3, 8.0
#: The standard deviation of the log of the drift's scale, and the first value's degrees of freedom.
DRIFT_SPREAD, FIRST_FREEDOM = 1.0, 4.0
#: Residuals this small beside the changes would lose their digits in the cross products.
EXACT = 1e-6
#: Entries of `Moments.settings`.
ROWS, SLOWEST, FASTEST, NOISE, DRIFT, HAS_DRIFT, HAS_MEAN, HAS_SLOPE = range(8)


@dataclass(frozen=True)
class Moments:
    """``gram`` is of the levels, a constant, a trend and the changes, net of lags and other terms.

    The levels are centred, and turned to their principal axes. ``first`` is the first row of the
    levels, constant and trend. ``drifts`` are the slopes that were taken out of the levels.
    """

    gram: Array
    first: Array
    drifts: Array
    settings: Array

    @property
    def n_series(self) -> int:
        """p."""
        return len(self.drifts)


def half_life_range(priors: Priors, system: System) -> tuple[float, float]:
    """Return the half-lives at which relations are expected.

    The default ends where the best combination of random walks would seem to revert as fast.
    """
    return priors.half_life or (SHORTEST, max(system.n_obs / (2 * system.n_series + 10), LONGEST))


def obstacle_to(system: System) -> str:
    """Say why the unrestricted model leaves no residuals to whiten by, or nothing if it does."""
    terms = system.terms.outside(system.rows).shape[1] + 2
    if system.n_obs < (needed := (system.lags.order + 3) * system.n_series + terms):
        return f"these series and lags need {needed} observations"
    root = _residual_root(with_full_lags(system), np.ones((system.n_obs, 1)))
    exact = np.linalg.svd(root / system.typical_change, compute_uv=False)[-1] < EXACT
    return "the past explains a combination of the series exactly" if exact else ""


def _residual_root(system: System, weights: Array) -> Array:
    """Return a triangular root of the unrestricted model's covariance."""
    everything = orthonormal_basis(weights * np.c_[system.shared, system.long_run_levels])
    residuals = project_out(everything, weights * system.changes)
    return triangular_factor(residuals) / np.sqrt(system.n_obs - everything.shape[1])


def moments_of(system: System, priors: Priors, errors: str) -> tuple[Moments, str]:
    """Return the moments, and the errors that were assumed. All lags enter all equations."""
    size, code, n_obs = system.n_series, system.terms.deterministic, system.n_obs
    system = with_full_lags(system)
    line = np.c_[np.ones(n_obs), np.linspace(-0.5, 0.5, n_obs) * (n_obs - 1)]
    bare = replace(system.terms, deterministic="n")
    flat, seasons = bare.outside(system.rows), replace(bare, exog=None).outside(system.rows)
    in_spreads = line * ["c" in code, "l" in code and "c" in code]
    if "l" in code and "c" not in code:  # the line must then pass through zero
        line[:, 1] = in_spreads[:, 1] = system.rows
    lines = least_squares(np.c_[in_spreads, seasons], system.levels)
    levels = system.levels - in_spreads @ lines[:2]

    walks = project_out(system.controls, system.changes)
    errors = choose_errors(errors, project_out(orthonormal_basis(system.net_levels), walks))
    weights = (
        np.ones((n_obs, 1)) if errors == "normal" else common_weights(whitened(walks))[:, None]
    )
    whiten = np.linalg.inv(_residual_root(system, weights))

    # Coefficients with a normal prior are integrated out by adding a row for each.
    lags = [
        changes @ whiten * (priors.lag_scale or 1.0) / lag**priors.lag_decay
        for lag, changes in enumerate(system.lagged, 1)
    ]
    bend = line[:, 1:] * 2 * priors.drift_scale / n_obs if "lo" in code else line[:, :0]
    shrunk = weights * np.hstack([bend, *lags])
    controls = np.block(
        [
            [weights * flat, shrunk],
            [np.zeros((shrunk.shape[1], flat.shape[1])), np.eye(shrunk.shape[1])],
        ]
    )
    columns = weights * np.c_[levels @ whiten, line, system.changes @ whiten]
    columns = project_out(
        orthonormal_basis(controls), np.pad(columns, ((0, shrunk.shape[1]), (0, 0)))
    )
    axes = np.linalg.svd(columns[:, :size], full_matrices=False)[2].T
    columns = np.c_[columns[:, :size] @ axes, columns[:, size:-size], columns[:, -size:] @ axes]

    fastest, slowest = map(speed_of, half_life_range(priors, system))
    noise = LOADING * priors.loading_scale / np.sqrt(size)
    settings = [n_obs - flat.shape[1], slowest, fastest, noise, priors.drift_scale]
    settings += ["co" in code, "c" in code, "l" in code]
    first = np.r_[(levels[0] - seasons[0] @ lines[2:]) @ whiten @ axes, line[0]]
    drifts = lines[1] @ whiten @ axes
    return Moments(columns.T @ columns, first, drifts, np.array(settings, float)), errors
