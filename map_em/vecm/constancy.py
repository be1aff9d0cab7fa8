"""Whether one relation's mean, weights and speed have been constant.

The system holds the relation's spread and then the series whose weights were free, so its rank is
1. Each statistic is the largest score test, over dates, for a shift in those parameters (Andrews,
1993; Seo, 1998). The wild bootstrap estimates the relation anew in every panel.
"""

from functools import partial

import numpy as np

from map_em.arrays import Array, least_squares, orthonormal_basis, project_out
from map_em.vecm.bootstrap import Models, p_values
from map_em.vecm.johansen import Reduced, regression_blocks
from map_em.vecm.system import System

#: The dates that are tried, as shares of the rows.
SHARES = np.linspace(0.15, 0.85, 29)
#: Drawing stops when so many draws exceed every statistic.
ENOUGH = 100


def _relation(system: System, panels: Array) -> tuple[Array, Array]:
    reduced = Reduced.of(system, panels)
    beta = reduced.unrestricted()[1][..., :1]
    return reduced.loadings(beta), beta


def _scores(system: System, panels: Array) -> Array:
    """Return the statistics (panel, parameter, date) of the mean, the speed and any weights."""
    alpha, beta = _relation(system, panels)
    size = system.n_series
    lagged, levels, changes = regression_blocks(system, panels)
    terms = system.terms.outside(system.rows)
    controls = [np.broadcast_to(terms, (len(panels), *terms.shape)), *lagged]
    spreads = levels @ beta
    starts = (SHARES * system.n_obs).astype(int)
    own, wide = (np.linalg.qr(np.concatenate([*controls, x], 2))[0] for x in (spreads, levels))
    errors = changes - own @ (own.mT @ changes)
    # A change in the relation shows in the errors along alpha, and one in speed in the spread's.
    along = errors @ np.linalg.solve(errors.mT @ errors, alpha)

    def from_each_date(left: Array, right: Array) -> Array:
        pieces = zip(np.split(left, starts, 1)[1:], np.split(right, starts, 1)[1:], strict=True)
        return np.cumsum([x.mT @ y for x, y in pieces][::-1], axis=0)[::-1]

    def statistic(shifting: Array, errors: Array, basis: Array) -> Array:
        errors = errors - basis @ (basis.mT @ errors)
        score, shared = from_each_date(shifting, errors), from_each_date(shifting, basis)
        variance = from_each_date(shifting, shifting) - shared @ shared.mT
        return (score.mT @ np.linalg.pinv(variance) @ score)[..., 0, 0] / errors.var(axis=(1, 2))

    means = orthonormal_basis(np.c_[np.ones(system.n_obs), terms])

    def centred(values: Array) -> Array:
        return project_out(means, values)

    found = [
        statistic(np.ones(spreads.shape), along, wide),
        statistic(centred(spreads), errors @ beta[:, :size], own),
        *([statistic(centred(levels[..., 1:size]), along, wide)] if size > 1 else []),
    ]
    return np.transpose(found, (2, 0, 1))


def _largest(system: System, panels: Array, _: object) -> Array:
    return _scores(system, panels).max(axis=2)


def constancy_tests(
    system: System, draws: int, rng: np.random.Generator, threads: int | None
) -> tuple[Array, Array, Array]:
    """Return the statistics, their rows and their p-values, with one more for any change at all."""
    system = system.standardised()
    panel = system.panel[None]
    scores = _scores(system, panel)[0]
    model = Models.of(system, panel, *_relation(system, panel), inflate=False)
    observed = scores.max(axis=1)
    drawn = model.statistics(partial(_largest, system), observed, draws, ENOUGH, rng, threads)
    chances = p_values(drawn, observed)
    # The least p-value is set beside those that the draws would get among each other.
    least = (len(drawn) - drawn.argsort(axis=0).argsort(axis=0)).min(axis=1) / (1 + len(drawn))
    chances = np.r_[chances, (1 + (least < chances.min()).sum()) / (1 + len(drawn))]
    return observed, system.rows[(SHARES * system.n_obs).astype(int)][scores.argmax(1)], chances


def recursive_estimates(system: System, ends: Array) -> Array:
    """Return the speed, and what to add to each free weight, from the rows up to each end.

    They come from the spread's own equation. Johansen's first eigenvector would jump to another
    combination wherever that reverts more clearly, as an interest rate alone can.
    """
    lagged, levels, changes = regression_blocks(system, system.panel[None])
    regressors = np.hstack([levels[0], *(x[0] for x in lagged), system.terms.outside(system.rows)])
    counts = ends - system.rows[0] + 1
    slopes = np.array([least_squares(regressors[:n], changes[0, :n, :1])[:, 0] for n in counts])
    return np.c_[-slopes[:, 0], slopes[:, 1 : system.n_series] / slopes[:, :1]]
