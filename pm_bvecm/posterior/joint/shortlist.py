"""The sets of series that may hold a relation, where there are too many to try all."""

import itertools
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.pairs import likely_pairs
from map_em.methods import estimate
from map_em.notes import collecting
from map_em.options import Options
from map_em.parallel import Progress
from map_em.vecm.loadings import Vecm
from map_em.vecm.system import Lags, System
from pm_bvecm.data.grouping import group_columns
from pm_bvecm.posterior.gibbs.long_lags import FEW_LAGS, memory_is_long
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.record import Record

#: The level of the search whose relations are on the list.
LEVEL = 0.1
#: Those with a p-value up to this are in every draw.
CONFIRMED = 0.01
#: Up to this many further pairs are on it, if the search gives them at least this probability.
MOST_PAIRS, PLAUSIBLE = 40, 0.02
#: Series that candidates link share a full covariance, which takes this many rows for each series
#: in a relation of the search. A further pair must not take it beyond the second number.
ROWS_A_SERIES, ROWS_FOR_A_PAIR = 3, 30


class Shortlist(NamedTuple):
    """Sets of series, the relations that each may hold, and its share of the prior for its size.

    ``are_sure`` flags the sets whose relations are all confirmed. ``blocks`` are the groups of
    series that they link. The rest is of the search's own fit.
    """

    sets: list[Array]
    counts: list[int]
    log_shares: list[float]
    are_sure: list[bool]
    blocks: list[Array]
    system: System
    residuals: Array
    long: bool


def shortlist(start: Start, progress: Progress) -> Shortlist:
    """Search afresh, so that the list depends on neither the fit's method nor its rank.

    The search has the fit's seed. So it confirms what the fit did, and all seeds of the sampler
    draw from one model.
    """
    record = start.record
    settings, panel, terms = record.settings, record.system.panel, record.system.terms
    with collecting(hold=True):  # the fit has said what there is to say of the data
        groups = group_columns(settings.groups, record.levels, "") or [np.arange(record.n_series)]
        found = estimate(
            panel,
            k_ar_diff=settings.k_ar_diff,
            terms=terms,
            level=LEVEL,
            groups=groups,
            random_seed=settings.random_seed,
            options=Options(
                max_basket=settings.options.max_basket, threads=settings.options.threads
            ),
            names=list(record.series),
            progress=progress,
        )
    system = start.with_lags(found.lags)
    size = record.n_series
    vecm = found.vecm
    pairs, chances, shares = likely_pairs(panel, tuple(groups), terms)
    known = {frozenset(pair): share for pair, share in zip(pairs, shares, strict=True)}
    accepted = [np.flatnonzero(weights) for weights in vecm.beta.T]
    counts = Counter(map(frozenset, accepted))
    further = [pair for pair in pairs[chances >= PLAUSIBLE] if frozenset(pair) not in counts]
    assert found.evidence is not None
    is_doubtful = found.evidence.p_values > CONFIRMED
    sure = counts.keys() - map(frozenset, itertools.compress(accepted, is_doubtful))

    # A set's first series is the one whose weight will be given as 1.
    with_pivot_first = {
        frozenset(one): one[np.argsort(one != pivot, kind="stable")]
        for one, pivot in zip(accepted, vecm.pivots, strict=True)
    }
    sets, block = [], np.arange(size)
    for series in [*with_pivot_first.values(), *map(np.sort, further[:MOST_PAIRS])]:
        linked = np.isin(block, block[series])
        is_linked_already = len(set(block[series])) == 1
        if frozenset(series) in counts:
            is_wanted = is_linked_already or linked.sum() <= system.n_obs / ROWS_A_SERIES
        else:  # among series that are linked, a further pair could only be a rival
            most = max(system.n_obs / ROWS_FOR_A_PAIR, 2)
            is_wanted = not is_linked_already and linked.sum() <= most
        if is_wanted:
            block[linked] = block[series[0]]
            sets.append(series)
    used = np.unique(block[np.concatenate([np.empty(0, int), *sets])])
    return Shortlist(
        sets,
        [max(counts[frozenset(one)], 1) for one in sets],
        [known.get(frozenset(one), -math.log(math.comb(size, len(one)))) for one in sets],
        [frozenset(one) in sure for one in sets],
        [np.flatnonzero(block == label) for label in used],
        *_short_run(record, system, vecm),
    )


def _short_run(record: Record, system: System, vecm: Vecm) -> tuple[System, Array, bool]:
    """Return the system, its residuals, and whether long lags replace all but its first few."""
    orders = tuple(np.minimum(system.lags.orders, FEW_LAGS).tolist())
    shorter = replace(system, lags=Lags(orders, system.lags.full))
    residuals = shorter.given_relations(vecm.alpha, vecm.beta, vecm.inside)[2]
    if memory_is_long(record, shorter, residuals, vecm.beta):
        return shorter, residuals, True
    return system, system.given_relations(vecm.alpha, vecm.beta, vecm.inside)[2], False
