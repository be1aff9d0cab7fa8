"""Given the relations: which series adjust, and the rest of the VECM's coefficients."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    echelon,
    independent_columns,
    least_squares,
    triangular_factor,
)
from map_em.half_life import half_lives, typical_deviation
from map_em.system import System

#: A two-sided and a one-sided normal quantile at 1%.
SIGNIFICANT_T, SIGNIFICANT_Z = 2.576, 2.326
#: A series carries weight in a relation when its share is this large beside the largest.
CARRIES_WEIGHT = 0.25
#: An identity's spread has less than this share of the deviation of one of its series' changes.
IDENTITY = 0.08
MAX_JOINT_LOADINGS = 2000


@dataclass(frozen=True)
class Vecm:
    """Point estimates of ``dY = alpha (beta' Y + inside' d) + Gamma lags + outside' z + e``.

    ``pivots`` are the series that the relations are normalised on, and ``adjusts`` flags the
    loadings that are clearly not zero. ``gamma`` is as `System.short_run` returns it.
    """

    alpha: Array
    beta: Array
    pivots: Array
    adjusts: Array
    inside: Array
    outside: Array
    gamma: Array
    half_life: Array


def free_loadings(changes: Array, spreads: Array) -> tuple[Array, Array]:
    """Return least-squares loadings, and which of them are significant."""
    alpha = least_squares(spreads, changes).T
    deviation = column_norms(changes - spreads @ alpha.T) / np.sqrt(len(changes))
    errors = np.outer(deviation, np.sqrt(np.diag(np.linalg.inv(spreads.T @ spreads))))
    return alpha, np.abs(alpha) > SIGNIFICANT_T * errors


def sparse_loadings(
    changes: Array, spreads: Array, members: Array, selected: Array
) -> tuple[Array, Array]:
    """Estimate the loadings that the EM ``selected`` by generalised least squares, unshrunk.

    The EM takes errors as independent, so it misses adjustment that shows only in the difference of
    two series with nearly the same shocks. A relation's other ``members`` therefore join in when a
    Wald test with correlated errors rejects that their loadings are all zero.
    """
    alpha, significant = free_loadings(changes, spreads)
    residuals, gram = changes - spreads @ alpha.T, spreads.T @ spreads
    free = selected.copy()
    for relation, variance in enumerate(np.diag(np.linalg.inv(gram))):
        left = members[:, relation] & ~selected[:, relation]
        values, block = alpha[left, relation], residuals[:, left]
        wald = len(block) * values @ np.linalg.pinv(block.T @ block) @ values / variance
        if not selected[:, relation].any() or wald > _chi_square_quantile(max(len(values), 1)):
            free[:, relation] |= left
    equations = np.flatnonzero((free | members).any(axis=1))
    if 2 * len(equations) > len(changes) or free.sum() > MAX_JOINT_LOADINGS:
        free |= members
        return alpha * free, significant & free
    block = residuals[:, equations]
    precision = len(block) * np.linalg.pinv(block.T @ block, hermitian=True)
    row, column = np.nonzero(free[equations])
    covariance = np.linalg.inv(precision[np.ix_(row, row)] * gram[np.ix_(column, column)])
    values = covariance @ (precision @ alpha[equations] @ gram)[row, column]
    alpha, significant = np.zeros_like(alpha), np.zeros_like(free)
    alpha[equations[row], column] = values
    significant[equations[row], column] = values**2 > SIGNIFICANT_T**2 * np.diag(covariance)
    return alpha, significant


def _chi_square_quantile(freedom: int) -> float:
    """Return the 99% quantile, by Wilson and Hilferty's formula."""
    return freedom * (1 - 2 / (9 * freedom) + SIGNIFICANT_Z * np.sqrt(2 / (9 * freedom))) ** 3


def are_identities(system: System, beta: Array) -> Array:
    """Flag relations that hold all but exactly: the spread is small beside a single change."""
    spreads = column_norms(system.net_levels @ beta) / np.sqrt(system.n_obs)
    return spreads < IDENTITY * (np.abs(beta) * system.typical_change[:, None]).max(axis=0)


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
    adjusts: Array,
    inside: Array | None = None,
) -> Vecm:
    """Estimate everything else by least squares, given alpha and beta."""
    response = system.changes - system.levels @ beta @ alpha.T
    terms = system.terms.inside(system.rows)
    if inside is None:
        inside = np.zeros((terms.shape[1], beta.shape[1]))
        if inside.size:
            inside = _inside_weights(system, response, terms, alpha, beta)
    response = response - terms @ inside @ alpha.T
    outside, gamma, _ = system.short_run(response, terms[:, :0])
    start = typical_deviation(system, beta)
    half_life = half_lives(alpha[None], beta[None], gamma[None], start, system.n_obs)[0]
    return Vecm(alpha, beta, pivots, adjusts, inside, outside, gamma, half_life)


def _inside_weights(
    system: System, response: Array, terms: Array, alpha: Array, beta: Array
) -> Array:
    """Fit the terms freely, then express them through alpha by generalised least squares."""
    coefficients, _, residuals = system.short_run(response, terms)
    involved = (alpha != 0).any(axis=1) | (beta != 0).any(axis=1)
    block, norms = residuals[:, involved], column_norms(residuals[:, involved])
    whiten: Array = np.diag(1 / norms)
    if 2 * involved.sum() < system.n_obs:
        whiten = np.linalg.solve(triangular_factor(block / norms).T, whiten)
    free = coefficients[: terms.shape[1], involved].T
    return least_squares(whiten @ alpha[involved], whiten @ free).T
