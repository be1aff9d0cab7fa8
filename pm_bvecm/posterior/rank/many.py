"""The rank among many series, from the search's evidence for single relations."""

import math

import numpy as np
from scipy import sparse

from map_em.arrays import Array, independent_columns
from map_em.calibrated.pairs import pair_probabilities
from map_em.methods import estimate
from map_em.notes import collecting
from map_em.options import Options
from map_em.parallel import Progress
from pm_bvecm.data.grouping import group_columns
from pm_bvecm.record import Record

#: The level of the search whose relations are weighed one by one.
LEVEL = 0.1
#: Fainter pairs are left out. There are so many that their sum would mostly repeat the prior.
PLAUSIBLE = 0.25
DRAWS = 4000


def searched_ranks(record: Record, rng: np.random.Generator, progress: Progress) -> Array:
    """Return draws of the rank.

    Each relation that a fresh search accepts is true with the probability that its p-value allows
    at even odds (Sellke, Bayarri and Berger, 2001). Further pairs have their own probabilities, and
    count as far as they are independent: a cycle of three pairs is two relations.
    """
    settings, system = record.settings, record.system
    with collecting(hold=True):  # the fit has said which series are in no group
        groups = group_columns(settings.groups, record.levels, "")
    found = estimate(
        system.panel,
        k_ar_diff=settings.k_ar_diff,
        terms=system.terms,
        level=LEVEL,
        groups=groups,
        random_seed=int(rng.integers(2**31)),
        options=Options(max_basket=settings.options.max_basket, threads=settings.options.threads),
        names=list(record.series),
        progress=progress,
    )
    assert found.evidence is not None
    p_values = np.maximum(found.evidence.p_values, 1e-300)
    accepted = rng.random((DRAWS, len(p_values))) * (1 - math.e * p_values * np.log(p_values)) < 1
    # Without one series of each relation so far, no pair can repeat any of them.
    spent = independent_columns((found.vecm.beta * system.level_norms[:, None]).T)
    left = np.setdiff1d(np.arange(record.n_series), spent)
    among = [np.flatnonzero(np.isin(left, group)) for group in groups or [left]]
    pairs, chances = pair_probabilities(
        system.panel[:, left], tuple(filter(len, among)), system.terms
    )
    present = rng.random((DRAWS, len(chances))) < chances * (chances >= PLAUSIBLE)
    return accepted.sum(axis=1) + independent_pairs(pairs, present)


def independent_pairs(pairs: Array, present: Array) -> Array:
    """Count, for each row of flags, the series that those pairs link less the groups they form."""
    series, nodes = np.unique(pairs, return_inverse=True)
    draw, pair = np.nonzero(present)
    ends, total = nodes.reshape(-1, 2)[pair].T + draw * len(series), len(present) * len(series)
    links = sparse.coo_array((np.ones(len(draw)), tuple(ends)), (total, total))
    group = sparse.csgraph.connected_components(links, directed=False)[1]
    firsts = np.unique(group, return_index=True)[1]
    return len(series) - np.bincount(firsts // max(len(series), 1), minlength=len(present))
