"""The prior of a relation's loadings, which says what a relation looks like beside none.

Measure the series so that their changes are uncorrelated with variance 1, and give the relation's
weights b the length 1. Its loadings are then normal around ``-k b``: the spread closes the share k
of its gap in each row, and nothing else moves. They scatter around that by ``s k / sqrt(m)`` in
every direction, for a relation of m series. Each relation has its own speed k and size s.
"""

import math

from pm_bvecm.posterior.priors import Priors, speed_of

#: The typical size s, and the standard deviation of its log.
SIZE, SIZE_SPREAD = 1.2, 0.6
#: A given range of speeds is split between k, to either side of its middle, and the slack.
INNER, SLACK = 0.42, 0.17
#: The default range of half-lives covers at least these, in rows.
SHORTEST, LONGEST = 0.3, 5.0


def half_life_range(priors: Priors, n_obs: int, members: int) -> tuple[float, float]:
    """Return the half-lives at which a relation of so many ``members`` is expected.

    The default ends before the best combination of that many random walks would seem to revert.
    """
    return priors.half_life or (SHORTEST, max(0.3 * n_obs / (members + 5), LONGEST))


def loading_prior(priors: Priors, n_obs: int, members: int) -> list[float]:
    """Return the slowest and the fastest k, the typical ``s / sqrt(m)``, and the slack.

    The actual speed, ``-beta' alpha``, scatters around k as the loadings do, but at most by k times
    the slack. That keeps about 90% of it within a range that the user gives.
    """
    fastest, slowest = map(speed_of, half_life_range(priors, n_obs, members))
    size = SIZE * priors.loading_scale / math.sqrt(members)
    if priors.half_life is None:
        return [slowest, fastest, size, math.inf]
    middle, width = math.sqrt(slowest * fastest), math.log(fastest / slowest) + 1e-6
    return [middle / math.exp(INNER * width), middle * math.exp(INNER * width), size, SLACK * width]
