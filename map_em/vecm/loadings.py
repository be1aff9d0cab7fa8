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
from map_em.vecm.half_life import half_lives, typical_deviation
from map_em.vecm.slips import without_slips
from map_em.vecm.system import System

#: A two-sided and a one-sided normal quantile at 1%.
SIGNIFICANT_T, SIGNIFICANT_Z = 2.576, 2.326
#: A series carries weight in a relation when its share is this large beside the largest.
CARRIES_WEIGHT = 0.25
#: An identity's spread has less than this share of the deviation of one of its series' changes.
IDENTITY = 0.08
MAX_JOINT_LOADINGS = 2000
#: With this many rows a series, every series may adjust to every relation.
AMPLE_ROWS = 10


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


def free_loadings(changes: Array, spreads: Array) -> tuple[Array, Array]:
    """Return least-squares loadings, and which of them are significant."""
    alpha = least_squares(spreads, changes).T.copy()
    deviation = column_norms(changes - spreads @ alpha.T) / np.sqrt(len(changes))
    errors = np.outer(deviation, np.sqrt(np.diag(np.linalg.inv(spreads.T @ spreads))))
    return alpha, np.abs(alpha) > SIGNIFICANT_T * errors


def precision_of(errors: Array) -> Array:
    """Invert the errors' covariance, whatever their units."""
    norms = column_norms(errors)
    inverse = np.linalg.pinv((errors / norms).T @ (errors / norms), hermitian=True)
    return len(errors) * inverse / norms / norms[:, None]


def loading_information(precision: Array, gram: Array, free: Array) -> Array:
    """Return the information on the ``free`` loadings, given the spreads' cross products."""
    row, column = np.nonzero(free)
    return precision[np.ix_(row, row)] * gram[np.ix_(column, column)]


def all_may_adjust(system: System) -> bool:
    """Say whether there are rows enough to estimate all loadings and a full covariance."""
    return system.n_obs >= AMPLE_ROWS * system.n_series or system.lags.full


def sparse_loadings(
    changes: Array, spreads: Array, members: Array, selected: Array, everywhere: bool
) -> tuple[Array, Array]:
    """Return unshrunk loadings with such of the EM's zeros as the data accept, and which are clear.

    The EM takes errors as independent and steady. So a series that it ``selected`` from outside a
    relation's ``members`` must also pass White's test, and its zeros are tested with correlated
    errors: in all equations if ``everywhere``, else in those that some relation involves.
    """
    unit = column_norms(spreads)
    spreads = spreads / unit
    alpha, clear = free_loadings(changes, spreads)
    robust_errors = np.sqrt(np.linalg.pinv(spreads) ** 2 @ changes**2).T
    selected = selected & (members | (np.abs(alpha) > _luckiest(alpha.size) * robust_errors))
    rows = (selected | members).any(axis=1) | everywhere
    alpha[~rows], clear[~rows] = 0, False
    if 2 * rows.sum() > len(changes):  # too many equations for a covariance
        free = selected | members
        return alpha * free / unit, clear & free
    errors, gram = changes[:, rows] - spreads @ alpha[rows].T, spreads.T @ spreads
    free = _needed(alpha[rows], errors, gram, members[rows], selected[rows])
    if not free.all() and free.sum() <= MAX_JOINT_LOADINGS:
        restricted = _restricted(alpha[rows], errors, gram, free)
        alpha[rows], clear[rows] = restricted or (alpha[rows], clear[rows])
    return alpha / unit, clear


def _needed(alpha: Array, errors: Array, gram: Array, members: Array, selected: Array) -> Array:
    """Widen each relation's selection to its members, and then to all, as Wald tests demand."""
    free = selected.copy()
    for relation, variance in enumerate(np.diag(np.linalg.inv(gram))):
        for wider in (members[:, relation], np.ones(len(free), bool)):
            zeros = wider & ~free[:, relation]
            values, block = alpha[zeros, relation], errors[:, zeros]
            wald = values @ precision_of(block) @ values / variance
            if not free[:, relation].any() or _rejected(wald, len(values), block):
                free[:, relation] |= wider
    return free


def _restricted(
    alpha: Array, errors: Array, gram: Array, free: Array
) -> tuple[Array, Array] | None:
    """Estimate the ``free`` loadings by generalised least squares, unless the data object.

    They do if the zeros are rejected together, or push any loading far from least squares.
    """
    precision = precision_of(errors)
    covariance = np.linalg.pinv(loading_information(precision, gram, free), hermitian=True)
    found, clear = np.zeros_like(alpha), np.zeros_like(free)
    found[free] = covariance @ (precision @ alpha @ gram)[free]
    clear[free] = found[free] ** 2 > SIGNIFICANT_T**2 * np.diag(covariance)
    shift = found - alpha
    variances = np.outer((errors**2).mean(axis=0), np.diag(np.linalg.inv(gram)))
    far = (shift**2 / variances).max() > _luckiest(alpha.size) ** 2
    wald = (shift * (precision @ shift @ gram)).sum()
    return None if far or _rejected(wald, int((~free).sum()), errors) else (found, clear)


def _luckiest(count: int) -> float:
    """Return the size that any of ``count`` normal statistics exceeds with a chance of 1%."""
    return NormalDist().inv_cdf(1 - 0.005 / max(count, 1))


def _rejected(wald: float, freedom: int, errors: Array) -> bool:
    """Test at 1%, allowing for the covariance having been estimated from ``errors``."""
    return wald * (1 - errors.shape[1] / len(errors)) > _chi_square_quantile(max(freedom, 1))


def _chi_square_quantile(freedom: int) -> float:
    """Return the 99% quantile, by Wilson and Hilferty's formula."""
    return freedom * (1 - 2 / (9 * freedom) + SIGNIFICANT_Z * np.sqrt(2 / (9 * freedom))) ** 3


def are_identities(system: System, beta: Array) -> Array:
    """Flag relations that hold all but exactly: the spread is small beside a single change."""
    used, spreads = beta.any(axis=1), system.without_lags().net_levels @ beta
    panel = system.panel[:, used]
    changes = np.diff(without_slips(panel), axis=0).std(axis=0)
    sizes = (np.abs(beta[used]) * changes[:, None]).max(axis=0, initial=0)
    return without_slips(spreads).std(axis=0) < IDENTITY * sizes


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
