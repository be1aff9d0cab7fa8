"""One error-correction equation for each series, given the factors f.

A series' *gap* g is its level less a pilot estimate of the factors' part, in units of its shocks:

    dg[t] = (d + m)' df[t] - k (g[t-1] - d' f[t-1] - h' x[t-1]) + c
            + sum of gamma[l] dg[t-l] + b' df[t-1] + a' z[t] + e[t],   e[t] ~ N(0, s^2 / w[t]).

Here d corrects the pilot loadings, and m is what the factors do on impact beyond those. The terms x
are those inside the relations, z are the unrestricted ones but for the constant, and w are the
rows' weights. At the *speed* k = 0 the series has a trend of its own, and c is its drift. At k > 0
it *follows* the factors, and c / k is the gap's mean.

Given k this is a conjugate regression: every coefficient is normal around 0 at a multiple of s, and
s^2 is inverse gamma. The *tied* coefficients are d, h and c, whose regressors or priors depend on
k. The *free* ones are a, b, m and gamma. Arrays may have leading axes before that of the series.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, least_squares, orthonormal_basis, project_out
from map_em.factors.components import Components
from map_em.vecm.lags import longest_lag
from map_em.vecm.terms import Terms

#: The most own lags, unless the user gives more.
MOST_LAGS = 4
#: The prior deviations of a, b, d and h, over s. Their regressors have a mean square of about 1.
TERM_SD, FACTOR_LAG_SD, LOADING_SD, INSIDE_SD = 100.0, 0.3, 1.0, 50.0
#: That of m is small while a series is in doubt, so that the changes tell its loadings. Were those
#: fitted to the levels alone, a walk could borrow the factors' trends.
IMPACT_SD = 0.15
#: Those of the first own lag, which lag l divides by l, and of the drift.
LAG_SD, DRIFT_SD = 0.5, 0.2
#: A gap starts this many of its stationary deviations from its mean. Where its first row is not
#: observed, its mean lies within the second number of its observed one.
FIRST_GAP_SD, LATE_GAP_SD = 1.5, 5.0
#: The shape and the scale of the prior of s^2.
VARIANCE_PRIOR = (1.5, 0.5)
#: A coefficient that the model lacks has this prior deviation.
ABSENT = 1e-8


def own_lag_order(n_rows: int, k_ar_diff: int | str) -> int:
    """Return the given lags, or else as many as the rows can spare."""
    if isinstance(k_ar_diff, str):
        return min(max(longest_lag(n_rows) // 2, 1), MOST_LAGS)
    return k_ar_diff


class Prior(NamedTuple):
    """The deviations, over s, of each own lag's coefficient, the drift, and m by series."""

    lags: Array
    drift: float
    impact: Array


class Coefficients(NamedTuple):
    """Those of the equation, each (..., series, coefficient), and ``constant`` without the last."""

    terms: Array
    factor_lags: Array
    impact: Array
    own_lags: Array
    loadings: Array
    inside: Array
    constant: Array


class Moments(NamedTuple):
    """The weighted cross products, with the free coefficients integrated out.

    Those of the tied regressors and then the response are ``powers[0] + k powers[1] + k^2
    powers[2]``. ``free_root`` is the inverse of the lower root of the free coefficients' precision,
    and ``on_free`` has that times their cross products with the same columns, for 1 and for k.
    """

    powers: tuple[Array, Array, Array]
    free_root: Array
    on_free: tuple[Array, Array]


class Posterior(NamedTuple):
    """The law of the coefficients at some speeds.

    ``root`` is the lower root of the cross products of the tied regressors and the response, with
    the prior's precision added. Its last entry is that of the squares which are left.
    """

    root: Array
    log_evidence: Array


def _standardised(columns: Array, origin: Array) -> tuple[Array, Array]:
    """Return the columns less their ``origin`` with a mean square of 1, and their sizes."""
    sizes = np.sqrt(((columns - origin) ** 2).mean(axis=0))
    sizes = np.where(sizes > 0, sizes, 1)
    return (columns - origin) / sizes, sizes


class Units(NamedTuple):
    """What was taken from each kind of column, and what it was then divided by."""

    gap_origin: Array
    gap_size: Array
    factor_origin: Array
    factor_drift: Array
    term_origin: Array
    term_size: Array
    inside_origin: Array
    inside_size: Array


@dataclass(frozen=True, eq=False)
class Equations:
    """The data of all equations, and their prior.

    Attributes
    ----------
    gaps
        g, shaped (..., series, row), with NaN where it is not observed.
    factors, pilot_loadings
        f, shaped (row, factor), and the loadings (series, factor) that the gaps were taken at.
    terms, inside
        z and x, at the rows whose changes are explained.
    has_mean, may_drift
        Whether c is there at k > 0, and at k = 0.
    first_gap_sd
        By series, how far its first gap may lie from its mean.
    units
        They lead back to the data. With a mean, each level is measured from its first value.
    """

    gaps: Array
    factors: Array
    pilot_loadings: Array
    terms: Array
    inside: Array
    has_mean: bool
    may_drift: bool
    first_gap_sd: Array
    prior: Prior
    units: Units

    @classmethod
    def of(
        cls, panel: Array, factors: Array, loadings: Array, terms: Terms, prior: Prior
    ) -> "Equations":
        """Lay out a ``panel`` (row, series), with its pilot ``loadings`` on the ``factors``."""
        order, has_mean = len(prior.lags), terms.has_constant
        rows = np.arange(order + 1, len(panel))
        outside = terms.outside(rows)[:, int("co" in terms.deterministic) :]
        inside = terms.inside(rows)[:, int("ci" in terms.deterministic) :]
        may_drift = "co" in terms.deterministic
        term_origin = outside.mean(axis=0) * may_drift
        inside_origin = inside[0] * has_mean
        outside, term_size = _standardised(outside, term_origin)
        inside, inside_size = _standardised(inside, inside_origin)

        gaps = panel - factors @ loadings.T
        cycle = np.c_[np.ones(len(rows)), outside]
        gap_origin = _first_values(gaps[order:-1], cycle) * has_mean
        factor_origin = _first_values(factors[order:-1], cycle) * has_mean
        gap_size = _shock_sizes(gaps[order:], cycle)
        factor_drift = np.diff(factors, axis=0).mean(axis=0) * may_drift
        return cls(
            gaps=((gaps - gap_origin) / gap_size).T.copy(),
            factors=factors - factor_origin,
            pilot_loadings=loadings,
            terms=outside,
            inside=inside,
            has_mean=has_mean,
            may_drift=may_drift,
            first_gap_sd=np.where(np.isnan(gaps[order]), LATE_GAP_SD, FIRST_GAP_SD),
            prior=prior,
            units=Units(
                gap_origin,
                gap_size,
                factor_origin,
                factor_drift,
                term_origin,
                term_size,
                inside_origin,
                inside_size,
            ),
        )

    @classmethod
    def on(cls, panel: Array, found: Components, terms: Terms, order: int) -> "Equations":
        """Lay out a complete ``panel`` under the default prior, with ``order`` own lags."""
        prior = Prior(
            LAG_SD / np.arange(1, order + 1), DRIFT_SD, np.full(panel.shape[1], IMPACT_SD)
        )
        return cls.of(panel, panel @ found.weights, found.loadings, terms, prior)

    def with_gaps(self, gaps: Array) -> "Equations":
        """Return the same equations for other ``gaps``."""
        other = replace(self, gaps=gaps)
        vars(other)["_products_of_shared"] = self._products_of_shared  # they are slow to make
        return other

    @property
    def order(self) -> int:
        """The number of own lags."""
        return len(self.prior.lags)

    @property
    def n_obs(self) -> int:
        """The number of changes that are explained."""
        return len(self.terms)

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return self.factors.shape[1]

    @cached_property
    def shared(self) -> Array:
        """The columns of all equations: z, any df[t-1], df[t], f[t-1], x and 1."""
        changes, order = np.diff(self.factors, axis=0), self.order
        lagged = [changes[order - 1 : -1] - self.units.factor_drift] if order else []
        levels, ones = self.factors[order:-1], np.ones(self.n_obs)
        return np.column_stack([self.terms, *lagged, changes[order:], levels, self.inside, ones])

    @cached_property
    def own(self) -> Array:
        """Each equation's own columns (..., series, column, row): its lags, g[t-1] and dg[t]."""
        changes, order = np.diff(self.gaps), self.order
        lagged = [changes[..., order - lag : -lag] for lag in range(1, order + 1)]
        return np.stack([*lagged, self.gaps[..., order:-1], changes[..., order:]], axis=-2)

    @cached_property
    def free_sd(self) -> Array:
        """The prior deviations of the free coefficients, (series, coefficient)."""
        of_terms = np.full(self.terms.shape[1], TERM_SD)
        of_factor_lags = np.full(self.n_factors if self.order else 0, FACTOR_LAG_SD)
        of_impact = np.ones(self.n_factors)
        sd = np.r_[of_terms, of_factor_lags, of_impact, self.prior.lags]
        sd = np.tile(sd, (len(self.prior.impact), 1))
        self.named(sd).impact[:] = self.prior.impact[:, None]
        return sd

    def tied_sd(self, speeds: Array, drifts: Array | bool = True) -> Array:
        """Return those of the tied ones, along a new last axis of ``speeds`` (..., series, n).

        Levels are measured from the first gap. That lies around the mean with the stationary
        variance s^2 / (k (2 - k)), and c is k times the mean. At k = 0, c is there only where
        flagged in ``drifts``.
        """
        of_mean = self.first_gap_sd[:, None] * np.sqrt(speeds / (2 - speeds))
        sd = np.empty((*speeds.shape, self.n_factors + self.inside.shape[1] + 1))
        sd[..., : self.n_factors] = LOADING_SD
        sd[..., self.n_factors : -1] = INSIDE_SD
        sd[..., -1] = np.where(
            speeds > 0,
            of_mean if self.has_mean else ABSENT,
            np.where(drifts & self.may_drift, self.prior.drift, ABSENT),
        )
        return sd

    @cached_property
    def _places(self) -> tuple[Array, Array, Array]:
        """Among `shared` and then `own`: the free columns, and weights that make the others.

        The tied regressors and the response are the columns times ``at_rest + k * by_speed``.
        """
        q, n_inside, n_shared = self.n_factors, self.inside.shape[1], self.shared.shape[1]
        first_change = n_shared - (2 * q + n_inside + 1)
        level = n_shared + self.order
        change = n_shared + self.order + 1
        at_rest, by_speed = np.zeros((2, change + 1, q + n_inside + 2))
        at_rest[first_change + np.arange(q), np.arange(q)] = 1
        by_speed[first_change + q + np.arange(q + n_inside), np.arange(q + n_inside)] = 1
        at_rest[n_shared - 1, -2] = 1
        at_rest[change, -1] = by_speed[level, -1] = 1
        return np.r_[: first_change + q, n_shared:level], at_rest, by_speed

    @cached_property
    def _products_of_shared(self) -> Array:
        """Those of each pair of shared columns, (pair, row)."""
        columns = self.shared.T.copy()
        first, second = np.triu_indices(len(columns))
        return columns[first] * columns[second]

    def _gram(self, weights: Array) -> Array:
        """Return the cross products of `shared` and `own`, at ``weights`` (..., series, row)."""
        shared, n_shared = self.shared, self.shared.shape[1]
        weighted = self.own * weights[..., None, :]
        rows, columns = np.triu_indices(n_shared)
        size = n_shared + self.own.shape[-2]
        gram = np.empty((*weighted.shape[:-2], size, size))
        products = weights.reshape(-1, self.n_obs) @ self._products_of_shared.T
        products = products.reshape(*weights.shape[:-1], -1)
        gram[..., rows, columns] = gram[..., columns, rows] = products
        cross = (weighted.reshape(-1, self.n_obs) @ shared).reshape(*weighted.shape[:-1], -1)
        gram[..., n_shared:, :n_shared], gram[..., :n_shared, n_shared:] = cross, cross.mT
        gram[..., n_shared:, n_shared:] = weighted @ self.own.mT
        return gram

    def moments(self, weights: Array) -> Moments:
        """Return them at the rows' precision ``weights``, (..., series, row)."""
        free, at_rest, by_speed = self._places
        gram = self._gram(weights)
        precision = (
            gram[..., free[:, None], free] + np.eye(len(free)) / self.free_sd[..., None] ** 2
        )
        free_root = np.linalg.inv(np.linalg.cholesky(precision))
        on_free = free_root @ gram[..., free, :]
        net = gram - on_free.mT @ on_free
        mixed = at_rest.T @ net @ by_speed
        powers = at_rest.T @ net @ at_rest, mixed + mixed.mT, by_speed.T @ net @ by_speed
        return Moments(powers, free_root, (on_free @ at_rest, on_free @ by_speed))

    def posterior(self, moments: Moments, speeds: Array, drifts: Array | bool = True) -> Posterior:
        """Return it for ``speeds`` (..., series, n). The evidence leaves out what all k share."""
        k, (constant, linear, square) = speeds[..., None, None], moments.powers
        gram = constant[..., None, :, :] + k * (
            linear[..., None, :, :] + k * square[..., None, :, :]
        )
        sd = self.tied_sd(speeds, drifts)
        shape, scale = VARIANCE_PRIOR
        diagonal = np.einsum("...ii->...i", gram)
        diagonal[..., :-1] += sd**-2
        diagonal[..., -1] += 2 * scale
        root = np.linalg.cholesky(gram)
        pivots = np.diagonal(root, axis1=-2, axis2=-1)
        occam = np.log(pivots[..., :-1] * sd).sum(axis=-1)
        return Posterior(root, -occam - (self.n_obs + 2 * shape) * np.log(pivots[..., -1]))

    def coefficients(
        self, moments: Moments, speeds: Array, root: Array, noise: Array | None = None
    ) -> Array:
        """Return the free and then the tied ones, for one of ``speeds`` (..., series) each.

        ``root`` is the `Posterior`'s. Without ``noise`` they are its mean. With normal noise of the
        deviation s, shaped like the result, they are a draw.
        """
        n_free = self.free_sd.shape[1]
        if noise is None:
            noise = np.zeros((*speeds.shape, n_free + root.shape[-1] - 1))
        white = root[..., -1, :-1] + noise[..., n_free:]
        tied = np.linalg.solve(root[..., :-1, :-1].mT, white[..., None])
        on_free = moments.on_free[0] + speeds[..., None, None] * moments.on_free[1]
        left = on_free[..., -1:] - on_free[..., :-1] @ tied
        free = moments.free_root.mT @ (left + noise[..., :n_free, None])
        return np.concatenate([free, tied], axis=-2)[..., 0]

    def named(self, coefficients: Array) -> Coefficients:
        """Split them up. They may be a tensor too."""
        n_factor_lags = self.n_factors if self.order else 0
        counts = self.terms.shape[1], n_factor_lags, self.n_factors, self.order, self.n_factors
        edges = np.cumsum([0, *counts, self.inside.shape[1]]).tolist()
        parts = [coefficients[..., first:last] for first, last in itertools.pairwise(edges)]
        return Coefficients._make([*parts, coefficients[..., -1]])

    def errors(self, speeds: Array, coefficients: Array) -> Array:
        """Return e, shaped (..., series, row)."""
        free, at_rest, by_speed = self._places
        ones = np.ones((*speeds.shape, 1))
        of_tied = np.concatenate([-coefficients[..., len(free) :], ones], axis=-1)
        on_columns = of_tied @ at_rest.T + speeds[..., None] * (of_tied @ by_speed.T)
        on_columns[..., free] -= coefficients[..., : len(free)]
        of_shared, of_own = np.split(on_columns, [self.shared.shape[1]], axis=-1)
        return of_shared @ self.shared.T + (of_own[..., None, :] @ self.own)[..., 0, :]


def _first_values(levels: Array, cycle: Array) -> Array:
    """Return each column's first value net of the ``cycle``, or its mean if it starts late."""
    is_complete = ~np.isnan(levels).any(axis=0)
    values = np.nanmean(levels, axis=0)
    values[is_complete] += project_out(orthonormal_basis(cycle), levels[:, is_complete])[0]
    for series in np.flatnonzero(~is_complete & ~np.isnan(levels[0])):
        seen = ~np.isnan(levels[:, series])
        values[series] += project_out(orthonormal_basis(cycle[seen]), levels[seen, series, None])[
            0, 0
        ]
    return values


def _shock_sizes(gaps: Array, cycle: Array) -> Array:
    """Return the deviation of what the ``cycle`` and one lag leave of each column's changes."""
    changes = np.diff(gaps, axis=0)
    sizes = np.empty(gaps.shape[1])
    is_complete = ~np.isnan(changes).any(axis=0)
    net = project_out(orthonormal_basis(cycle), changes[:, is_complete])
    squares = (net**2).mean(axis=0) + 1e-300
    persistence = (net[1:] * net[:-1]).mean(axis=0) / squares
    sizes[is_complete] = np.sqrt(squares * (1 - persistence**2))
    for series in np.flatnonzero(~is_complete):  # from one observed value to the next
        seen = np.flatnonzero(~np.isnan(gaps[:, series]))
        steps = np.diff(gaps[seen, series]) / np.sqrt(np.diff(seen))
        terms = cycle[seen[1:] - 1]
        sizes[series] = (steps - terms @ least_squares(terms, steps[:, None])[:, 0]).std()
    return sizes
