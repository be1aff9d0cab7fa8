"""Turn a prior's half-lives into speeds, -beta' alpha, allowing for the fit's lags."""

import numpy as np

from map_em.arrays import Array
from map_em.vecm.dynamics import Dynamics, LagOperator
from map_em.vecm.half_life import typical_deviation
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.posterior.priors import speed_of

#: The speeds that are tried, as multiples of those that would give the half-lives without lags.
RANGE, TRIES = 30, 60
LONGEST_HORIZON = 20_000


def speeds_for(start: Start, lives: tuple[float, float]) -> tuple[Array, Array]:
    """Return, by relation, the speeds at which the two half-lives would be reported.

    Each relation's loadings are scaled in turn, with all else held at its estimate. If no
    speed gives such half-lives, those that would without lags are returned.
    """
    vecm = start.vecm
    plain = [speed_of(life) for life in lives]
    found = np.tile(plain, (start.record.rank, 1))
    if not start.system.lags.order or 2 * lives[1] > LONGEST_HORIZON:
        return found[:, 0], found[:, 1]
    speeds = np.geomspace(min(RANGE * plain[0], 1.5), plain[1] / RANGE, TRIES)
    beta, gamma = (np.broadcast_to(x, (TRIES, *x.shape)) for x in (vecm.beta, vecm.gamma))
    deviation = typical_deviation(start.system, vecm.beta)
    for relation, speed in enumerate(-(vecm.alpha * vecm.beta).sum(axis=0)):
        pivot_alone = -1.0 * (np.arange(start.system.n_series) == vecm.pivots[relation])
        alpha = np.repeat(vecm.alpha[None], TRIES, axis=0)
        direction = vecm.alpha[:, relation] / speed if speed > 0 else pivot_alone
        alpha[:, :, relation] = np.outer(speeds, direction)
        dynamics = Dynamics(alpha, beta, LagOperator.of(gamma))
        tried = dynamics.half_lives(deviation, int(2 * lives[1]) + 2)[:, relation]
        tried = np.maximum.accumulate(np.minimum(tried, 2 * lives[1]))
        fast, slow = np.exp(np.interp(np.log(lives), np.log(tried), np.log(speeds)))
        if fast > slow:
            found[relation] = fast, slow
    return found[:, 0], found[:, 1]
