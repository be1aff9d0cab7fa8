"""The model with its rank free: the slots, what each may hold, and how likely it is to be filled.

A relation's weights are uniform over all directions among its slot's series, measured so that their
changes are uncorrelated. Relations repel each other, so that two of them are never nearly the same.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from map_em.arrays import Array, orthonormal_basis, project_out, triangular_factor
from map_em.parallel import Progress
from map_em.vecm.loadings import is_small
from map_em.vecm.system import Lags, System
from pm_bvecm.posterior.draws.slots import Members
from pm_bvecm.posterior.gibbs.gaps import Gaps
from pm_bvecm.posterior.gibbs.long_lags import memory_is_long
from pm_bvecm.posterior.gibbs.short_run import (
    EXTRA_FREEDOM,
    VARIANCE_FLOOR,
    ShortRun,
    covariance,
    short_run,
)
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.posterior.joint.loadings import loading_prior
from pm_bvecm.posterior.joint.relation import REPULSION, SlotPrior
from pm_bvecm.posterior.joint.shortlist import shortlist
from pm_bvecm.posterior.joint.sweep import SURE, Layout
from pm_bvecm.posterior.priors import Priors
from pm_bvecm.record import Record

#: The lags of a small system unless they were given, as far as there are this many rows for each.
LAGS, ROWS_A_LAG = 4, 10
#: Among many series, the prior odds of one more set of some size go with their number plus this.
FIRST_OF_ITS_SIZE = 0.3
#: See `log_caution`.
CAUTION = 0.7
#: A sweep makes about this many moves among the slots, and at least so many passes over them.
MOVES, FEWEST_PASSES = 24, 2


@dataclass(frozen=True)
class Joint:
    """The slots and their regressors, beside the rest of the model.

    Attributes
    ----------
    regressors
        The core's levels, with uncorrelated changes, and then the terms of the relations. The first
        of those is a constant, if there is any, and all others start at zero. So its weight is a
        spread's first value.
    to_weights
        It turns weights on the regressors into those on the core and the terms as they are.
    places
        By slot, the places in the core of its series.
    slots, layouts
        By block, the numbers of its slots, and what they may hold.
    small
        Whether every slot may hold all series.
    passes
        The moves of each slot in a sweep. The more slots are filled, the fewer moves succeed.
    threads
        The most that the fit's options allow.
    """

    short: ShortRun
    regressors: Array
    to_weights: Array
    places: list[Array]
    slots: list[Array]
    layouts: list[Layout]
    small: bool
    passes: int
    threads: int | None

    @property
    def n_slots(self) -> int:
        """The highest possible rank."""
        return len(self.places)

    @cached_property
    def members(self) -> Members:
        """The series of all slots, by their places in the core."""
        found = [(x, slot) for slot, places in enumerate(self.places) for x in places]
        return Members(*np.reshape(np.array(found, int), (-1, 2)).T)


def small_system_lags(record: Record) -> Lags | None:
    """Return a small system's full lags, or None if the series are too many, also for the rows."""
    sample, order = record.all_rows, record.settings.k_ar_diff
    if isinstance(order, str):
        order = max(record.estimate.lags.order, min(LAGS, len(sample) // ROWS_A_LAG))
    if not is_small(record.n_series, len(sample.explained_rows(order)), sample.terms):
        return None
    return Lags.uniform(order, record.n_series, full=True)


class _Sets(NamedTuple):
    """The sets of series that may hold relations, and the rough fit that gives priors their units.

    Each set has so many ``counts`` of slots, and ``log_odds`` as in `Layout`. ``blocks`` are the
    groups of series that the sets link.
    """

    series: list[Array]
    counts: list[int]
    log_odds: list[Array]
    blocks: list[Array]
    system: System
    residuals: Array
    long: bool


def log_caution(system: System) -> float:
    """Return by how much each further relation lowers a small system's log prior.

    With many series for the rows, the lags are poorly known, and the best of so many combinations
    stands in for what they miss. For a few series or many rows, all ranks are about equally likely.
    """
    return CAUTION * system.n_series**3 / system.n_obs


def _all_series(start: Start, lags: Lags, least_rank: int) -> _Sets:
    """Give a small system one set, with a slot for each series."""
    system = start.with_lags(lags)
    every = np.arange(system.n_series)
    residuals = _unrestricted(system)
    long = memory_is_long(start.record, system, residuals, np.eye(len(every)))
    log_odds = _uniform_rank(len(every)) - log_caution(system) + SURE * (every < least_rank)
    return _Sets([every], [len(every)], [log_odds], [every], system, residuals, long)


def _shortlisted(start: Start, progress: Progress) -> _Sets:
    found = shortlist(start, progress)
    by_others_filled = np.log(np.arange(sum(found.counts)) + FIRST_OF_ITS_SIZE)
    log_odds = [
        share + by_others_filled + SURE * is_sure
        for share, is_sure in zip(found.log_shares, found.are_sure, strict=True)
    ]
    return _Sets(
        found.sets, found.counts, log_odds, found.blocks, found.system, found.residuals, found.long
    )


def specify_joint(
    start: Start,
    errors: str,
    priors: Priors,
    rng: np.random.Generator,
    progress: Progress,
    least_rank: int = 0,
) -> Joint:
    """Set up the model from a fit's data and terms, whatever its rank and relations."""
    lags = small_system_lags(start.record)
    small = lags is not None
    sets = _shortlisted(start, progress) if lags is None else _all_series(start, lags, least_rank)
    scale = sets.system.typical_change
    system, residuals = _blurred(sets.system, sets.residuals, sets.blocks, rng)
    short = short_run(
        system,
        residuals,
        scale,
        sets.blocks,
        errors,
        priors,
        drift=True,
        long=sets.long,
        gaps=Gaps.of(start.record),
        is_ordered=start.record.is_ordered,
    )
    if small:
        # The prior is then centred on the residuals' precision. Centred on their covariance, it
        # would count as rows without errors, and inflate the evidence for every relation.
        short = replace(short, core_cov=short.core_cov * (system.n_series + EXTRA_FREEDOM))
    whiten = np.linalg.cholesky(np.linalg.inv(short.change_cov))  # it has the same blocks
    colour = np.linalg.inv(whiten)
    regressors, to_weights = _regressors(short, whiten, priors)
    levels, terms = np.hsplit(regressors, [len(whiten)])
    levels = project_out(orthonormal_basis(terms), levels)

    places = [np.searchsorted(short.core, series) for series in sets.series]
    set_of_slot = np.repeat(np.arange(len(places)), sets.counts)
    slots, layouts = [], []
    for block in short.blocks:
        own = [number for number, one in enumerate(places) if one[0] in block]
        sizes = np.array([len(places[number]) for number in own])
        bases, lifts = _coordinates(block, [places[x] for x in own], colour, terms.shape[1])
        patterns = [_patterns(block, places[x], sets.counts[x], rng, small=small) for x in own]
        layout = Layout(
            firsts=np.cumsum([0, *map(len, patterns)]),
            sizes=sizes,
            bases=bases,
            lifts=lifts,
            priors=np.array([_slot_prior(priors, system, size, small=small) for size in sizes]),
            log_odds=np.array([sets.log_odds[number] for number in own]),
            metrics=np.stack([np.eye(len(block)), levels[:, block].T @ levels[:, block]]),
            patterns=np.vstack(patterns),
        )
        slots.append(np.flatnonzero(np.isin(set_of_slot, own)))
        layouts.append(layout)
    return Joint(
        short=short,
        regressors=regressors,
        to_weights=to_weights,
        places=[places[number] for number in set_of_slot],
        slots=slots,
        layouts=layouts,
        small=small,
        passes=max(MOVES // max(len(set_of_slot), 1), FEWEST_PASSES, least_rank if small else 0),
        threads=start.record.settings.options.threads,
    )


def _slot_prior(priors: Priors, system: System, size: int, *, small: bool) -> SlotPrior:
    """Return the prior of a relation among ``size`` series."""
    slowest, fastest, typical_size, slack = loading_prior(priors, system.n_obs, size)
    return SlotPrior(
        slowest,
        fastest,
        typical_size,
        slack,
        has_mean=system.terms.has_constant,
        n_obs=system.n_obs,
        must_close=not small,
    )


def _coordinates(
    block: Array, sets: list[Array], colour: Array, n_terms: int
) -> tuple[Array, Array]:
    """Return `Layout.bases` and `Layout.lifts` for some ``sets`` of places within a block.

    ``colour`` turns weights on the core's series into weights on its whitened levels.
    """
    width = len(block) + n_terms
    bases = np.zeros((len(sets), width, width))
    lifts = np.zeros((len(sets), len(block), len(block)))
    for places, basis, lift in zip(sets, bases, lifts, strict=True):
        in_white_units = colour[block][:, places]
        root = triangular_factor(in_white_units)
        orthonormal = in_white_units @ np.linalg.inv(root)
        basis[: len(places) + n_terms] = block_diag(orthonormal, np.eye(n_terms)).T
        lift[: len(places)] = root @ (block == places[:, None])
    return bases, lifts


def _patterns(
    block: Array, places: Array, count: int, rng: np.random.Generator, *, small: bool
) -> Array:
    """Return `Layout.patterns` for the ``count`` slots of a set."""
    weights = rng.standard_normal((count, len(places)))
    if len(places) > 1 and not small:
        weights -= weights.mean(axis=1, keepdims=True)
    return weights @ (block == places[:, None])


def _unrestricted(system: System) -> Array:
    """Return the residuals at full rank with one lag, at the size of the errors."""
    terms = system.terms.outside(system.rows)
    levels = system.long_run_levels
    levels = levels - levels.mean(axis=0) * ("co" in system.terms.deterministic)
    basis = orthonormal_basis(np.hstack([terms, levels, *system.lagged[:1]]))
    return project_out(basis, system.changes) / np.sqrt(1 - basis.shape[1] / system.n_obs)


def _uniform_rank(size: int) -> Array:
    """Return the odds that make all ranks equally likely, allowing for the changes' repulsion."""
    filled = np.arange(size)
    taken = special.poch((size - filled) / 2, REPULSION[0]) / special.poch(size / 2, REPULSION[0])
    return np.log((filled + 1) / (size - filled) / taken)


def _has_identity(changes: Array, residuals: Array, floor: float) -> bool:
    """Say whether a combination has no errors, or is unchanged in most rows, as after rounding."""
    if np.linalg.eigvalsh(covariance(residuals))[0] < 2 * floor:
        return True
    calmest = np.linalg.eigh(covariance(changes))[1][:, 0]
    return len(calmest) > 1 and bool(np.median((changes @ calmest) ** 2) < floor)


def _blurred(
    system: System, residuals: Array, blocks: list[Array], rng: np.random.Generator
) -> tuple[System, Array]:
    """Add noise the size of a rounding error to the blocks in which an identity is exact.

    Its spread would be zero in those rows, and so could show no reversion.
    """
    floor = VARIANCE_FLOOR * system.n_obs
    noise = np.zeros(system.panel.shape)
    for block in blocks:
        scale = system.typical_change[block]
        if _has_identity(system.changes[:, block] / scale, residuals[:, block] / scale, floor):
            noise[:, block] = np.sqrt(floor) * scale * rng.standard_normal((len(noise), len(block)))
    return replace(system, panel=system.panel + noise), residuals + noise[system.rows]


def _regressors(short: ShortRun, whiten: Array, priors: Priors) -> tuple[Array, Array]:
    """Return `Joint.regressors` and `Joint.to_weights`. A term's weight has a prior scale of 1."""
    system, size = short.system, len(short.core)
    constant = int(system.terms.has_constant)
    terms = system.terms.inside(system.rows)
    terms = np.c_[np.ones((system.n_obs, int(short.has_drift))), terms]
    # A trend may be as steep as a drift, and another regressor may move a spread as a walk would.
    units = np.sqrt(system.n_obs) / 3 / (terms.std(axis=0) + (np.ptp(terms, axis=0) == 0))
    units[:constant] = 1
    if "li" in system.terms.deterministic:
        units[constant] = priors.drift_scale
    columns = np.c_[system.levels[:, short.core], terms]
    to_weights = np.diag(np.r_[np.zeros(size), units])
    to_weights[:size, :size] = whiten / short.scale[short.core, None]
    if constant:
        means = columns.mean(axis=0)
        first = means + project_out(short.flat, columns - means)[_first_observed(short)]
        first[size] = 0
        regressors = (columns - first) @ to_weights
        to_weights[size] -= first @ to_weights
    else:
        regressors = columns @ to_weights
    return project_out(short.flat, regressors), to_weights


def _first_observed(short: ShortRun) -> int:
    """Return the first of the regression's rows whose levels hold no guess."""
    if short.gaps is None:
        return 0
    return int(short.gaps.unobserved[short.system.rows - 1].any(axis=1).argmin())
