"""Given the relations: which series adjust, and the rest of the VECM's coefficients."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    echelon,
    independent_columns,
    least_squares,
    triangular_factor,
)
from map_em.vecm.factors import Factors
from map_em.vecm.outliers import without_outliers
from map_em.vecm.system import System
from map_em.vecm.terms import Terms

#: The two-sided normal quantile at 1%.
SIGNIFICANT_T = 2.576
#: A series carries weight in a relation when its share is this large beside the largest.
CARRIES_WEIGHT = 0.25
#: An identity's spread has less than this share of the deviation of one of its series' changes.
IDENTITY = 0.08
#: Setting loadings to zero may move another by at most this many of its standard errors.
HARMLESS_SHIFT = 0.5
#: With this many rows a series, every series may adjust to every relation.
AMPLE_ROWS = 10
#: The most series in a small system, and the fewest rows for each.
FEW_SERIES, FEWEST_ROWS = 12, 3


@dataclass(frozen=True)
class Imposed:
    """What is left to estimate when the user gives relations or restrictions.

    Attributes
    ----------
    directions, free
        Ways in which weights may move, as columns with the inside terms as last rows, and which
        relations may move in each. A direction's first entry that is not 0 is 1, and no other
        direction of the same relation has any weight there.
    may_adjust
        Flags for the series that are not weakly exogenous.
    p_values
        For each given relation, against the null that it does not revert.
    """

    directions: Array
    free: Array
    may_adjust: Array
    p_values: Array

    @property
    def leads(self) -> Array:
        """The row of each direction's 1."""
        return (self.directions != 0).argmax(axis=0)


@dataclass(frozen=True)
class Vecm:
    """Point estimates of ``dY = alpha (beta' Y + inside' d) + Gamma lags + outside' z + e``.

    ``pivots`` are the series that the relations are normalised on, and ``adjusts`` flags the
    loadings that are clearly not zero. ``gamma`` is as `System.short_run` returns it.
    ``half_life`` belongs to each spread, and does not depend on the loadings or the lags.
    ``factors`` are there if many series follow them.
    """

    alpha: Array
    beta: Array
    pivots: Array
    adjusts: Array
    inside: Array
    outside: Array
    gamma: Array
    half_life: Array
    imposed: Imposed | None = None
    factors: Factors | None = None


def free_inside(space: Array, n_series: int) -> Array:
    """Return the directions of a space in echelon form that move only the inside terms."""
    return space[n_series:, ~space[:n_series].any(axis=0)]


def free_loadings(changes: Array, spreads: Array) -> Array:
    """Return least-squares loadings."""
    return least_squares(spreads, changes).T.copy()


def all_may_adjust(system: System) -> bool:
    """Say whether there are rows enough to estimate all loadings and a full covariance."""
    return system.n_obs >= AMPLE_ROWS * system.n_series or system.lags.full


def is_small(n_series: int, n_obs: int, terms: Terms) -> bool:
    """Say whether a system is small: any series may be in any relation, and may adjust to it.

    Among a few series a relation often shows in what it predicts of the others, too weakly for any
    one loading to be clear. So all loadings are estimated, and the posterior needs no shortlist.
    """
    first_row = np.arange(1)
    n_terms = terms.outside(first_row).shape[1] + terms.inside(first_row).shape[1]
    return n_series <= FEW_SERIES and n_obs >= FEWEST_ROWS * n_series + n_terms + 2


def sparse_loadings(changes: Array, spreads: Array, kept: Array, selected: Array) -> Array:
    """Return least-squares loadings, one equation at a time, with zeros where they do no harm.

    The ``kept`` loadings are always estimated. So are those that the EM ``selected``, if they also
    pass White's test, since the EM takes volatility as constant. No equation borrows from another's
    zeros: with correlated shocks, one wrong zero would bias every other series' loading.
    """
    unit = column_norms(spreads)
    spreads = spreads / unit
    alpha = free_loadings(changes, spreads)
    weights = np.linalg.pinv(spreads)
    luckiest = NormalDist().inv_cdf(1 - 0.005 / max(alpha.size, 1))
    free = kept | (selected & (np.abs(alpha) > luckiest * np.sqrt(weights**2 @ changes**2).T))
    variances = ((changes - spreads @ alpha.T) ** 2).mean(axis=0)
    for row in np.flatnonzero(free.any(axis=1) & ~free.all(axis=1)):
        alpha[row] = _with_zeros(alpha[row], variances[row] * weights @ weights.T, free[row])
    return np.where(free.any(axis=1, keepdims=True), alpha / unit, 0.0)


def _with_zeros(loadings: Array, covariance: Array, free: Array) -> Array:
    """Refit one equation on its ``free`` spreads, and on any that those would stand in for.

    The estimates then stay close to those without zeros, whose standard errors they are given.
    """
    free, errors = free.copy(), np.sqrt(np.diag(covariance))
    while not free.all():
        zeros = np.flatnonzero(~free)
        block = covariance[np.ix_(zeros, zeros)]
        shifts = covariance[:, zeros] * np.linalg.solve(block, loadings[zeros])
        moved = np.where(free, shifts.sum(axis=1) / errors, 0)
        worst = np.abs(moved).argmax()
        if abs(moved[worst]) <= HARMLESS_SHIFT:
            return np.where(free, loadings - shifts.sum(axis=1), 0)
        free[zeros[(shifts[worst] * moved[worst]).argmax()]] = True
    return loadings


def are_identities(system: System, beta: Array) -> Array:
    """Flag relations that hold all but exactly: the spread is small beside a single change."""
    used = beta.any(axis=1)
    spreads = system.without_lags().net_levels @ beta
    panel = system.panel[:, used]
    changes = np.diff(without_outliers(panel), axis=0).std(axis=0)
    sizes = (np.abs(beta[used]) * changes[:, None]).max(axis=0, initial=0)
    return without_outliers(spreads).std(axis=0) < IDENTITY * sizes


def adjusting_pivots(system: System, alpha: Array, beta: Array) -> Array:
    """Pick in each relation, among the series that carry weight, the one that closes it most.

    Nothing closes an identity, so there it is the largest: the total, in a sum of parts.
    """
    share = np.abs(beta) * system.level_norms[:, None]
    closing = np.where(share >= CARRIES_WEIGHT * share.max(axis=0), -alpha * beta, -np.inf)
    return np.where(are_identities(system, beta), share, closing).argmax(axis=0)


def echelon_form(system: System, beta: Array, *, first_rows: bool) -> tuple[Array, Array]:
    """Rotate relations so that each has one series of its own. Returns beta and those series.

    With ``first_rows`` these are the first series, as textbooks have it, unless they carry almost
    no weight. Rows of ``beta`` beyond the series are rotated too.
    """
    rank = beta.shape[1]
    space = np.linalg.qr(beta[: system.n_series] * system.level_norms[:, None])[0]
    pivots = independent_columns(space.T)
    if first_rows and rank and np.linalg.svd(space[:rank], compute_uv=False)[-1] > 0.01:
        pivots = np.arange(rank)
    return echelon(beta, pivots), pivots


def complete(
    system: System,
    alpha: Array,
    beta: Array,
    pivots: Array,
    inside: Array | None = None,
    *,
    half_life: Array,
) -> Vecm:
    """Estimate the other coefficients by least squares, given alpha and beta.

    Every loading that is not zero is flagged as clear.
    """
    response = system.changes - system.levels @ beta @ alpha.T
    terms = system.terms.inside(system.rows)
    if inside is None:
        inside = np.zeros((terms.shape[1], beta.shape[1]))
        if inside.size:
            inside = _inside_weights(system, response, terms, alpha, beta)
    response = response - terms @ inside @ alpha.T
    outside, gamma, _ = system.short_run(response, terms[:, :0])
    return Vecm(alpha, beta, pivots, alpha != 0, inside, outside, gamma, half_life)


def _inside_weights(
    system: System, response: Array, terms: Array, alpha: Array, beta: Array
) -> Array:
    """Fit the terms freely, then express them through alpha by generalised least squares."""
    coefficients, _, residuals = system.short_run(response, terms)
    involved = (alpha != 0).any(axis=1) | (beta != 0).any(axis=1)
    block = residuals[:, involved]
    norms = column_norms(residuals[:, involved])
    whiten: Array = np.diag(1 / norms)
    if 2 * involved.sum() < system.n_obs:
        whiten = np.linalg.solve(triangular_factor(block / norms).T, whiten)
    free = coefficients[: terms.shape[1], involved].T
    return least_squares(whiten @ alpha[involved], whiten @ free).T
