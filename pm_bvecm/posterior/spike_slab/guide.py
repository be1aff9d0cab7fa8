"""An approximate posterior of which coefficients are in the slab. It guides the sampler's jumps.

Take the spike as normal with the same variance, and the slab as normal with the same height. All
coefficients and the variance then integrate out, which leaves a weight for each set in the slab.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from map_em.arrays import Array
from map_em.spike_slab.subsets import LARGEST, likely_subsets, slab_ridge
from pm_bvecm.posterior.spike_slab.problem import Problem

#: Jumps are made between sets of up to this many coefficients.
MAX_SET = 24
#: The sets that are listed for each equation, and the search's widths.
LISTED, WIDTHS = 256, (256, 48)


class Guide(NamedTuple):
    """The regression with the spike integrated out, and each equation's likeliest sets.

    ``gram`` has the slab's ``ridge`` on its diagonal. ``log_prior`` is by equation and size of the
    set. ``sets`` is (equation, set, member), padded with -1, and ``chances`` sum to 1 over them.
    """

    gram: Array
    cross: Array
    totals: Array
    log_prior: Array
    sets: Array
    chances: Array
    spike_variance: float
    ridge: float

    @classmethod
    def of(cls, problem: Problem) -> "Guide":
        """Work the guide out. It is the same for all chains and sweeps."""
        design, (shape, scale) = problem.design, problem.variance_prior
        spike_variance = float(np.median(2 / problem.spike_rate**2))
        ridge, identity = slab_ridge(problem.options.slab_rate), np.eye(len(design.gram))
        damping = np.linalg.inv(identity + spike_variance * design.gram)
        gram, cross = design.gram @ damping + ridge * identity, design.cross @ damping
        totals = design.totals - spike_variance * (cross * design.cross).sum(axis=1) + 2 * scale
        log_prior = _log_prior(problem) + np.arange(MAX_SET + 1) * np.log(ridge) / 2
        sets = np.full((len(cross), LISTED, LARGEST), -1, np.int32)
        log_weights = np.full((len(cross), LISTED), -np.inf)
        power = shape + design.n_obs / 2
        for row in range(len(cross)):
            found, weights = likely_subsets(
                gram, cross[row], totals[row], power, log_prior[row], WIDTHS
            )
            sets[row, : len(found)], log_weights[row, : len(found)] = (
                found[:LISTED],
                weights[:LISTED],
            )
        chances = special.softmax(log_weights, axis=1)
        return cls(gram, cross, totals, log_prior, sets, chances, spike_variance, ridge)


def _log_prior(problem: Problem) -> Array:
    """Return the log prior of one set of each size, with theta integrated out unless fixed."""
    inside = np.minimum(np.arange(MAX_SET + 1), len(problem.design.gram))
    if problem.options.simple:
        return special.logit(problem.fixed_theta)[:, None] * inside
    a, b = (values[:, None] for values in problem.theta_prior)
    return special.betaln(a + inside, b + len(problem.design.gram) - inside)
