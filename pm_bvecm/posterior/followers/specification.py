"""The core as a fit of its own, the other series' equations, and the priors of their speeds."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import special

from map_em.arrays import Array
from map_em.errors import ModelWarning
from map_em.factors.equations import IMPACT_SD, LAG_SD, LOADING_SD, Equations, Prior, own_lag_order
from map_em.factors.followers import find_followers, speed_range
from map_em.methods import Estimate, estimate, on_relations
from map_em.notes import collecting, note
from map_em.options import Options
from map_em.parallel import single_threaded_blas
from map_em.vecm.factors import Factors
from map_em.vecm.lags import fixed_lags
from map_em.vecm.loadings import FEW_SERIES
from pm_bvecm.posterior.draws import followers as layout
from pm_bvecm.posterior.errors.laws import AUTO, LAWS, check_errors
from pm_bvecm.posterior.priors import Priors, checked, speed_of
from pm_bvecm.record import Record, rows_to_fit
from pm_bvecm.support import dims

#: The level of the search for followers, where the fit has made none.
LEVEL = 0.01
#: The followers' log odds of k / 2 are normal. The prior of their mean is normal with this mean and
#: deviation, and that of their variance inverse gamma with this shape and scale.
SPEED_MEAN_PRIOR, SPEED_VARIANCE_PRIOR = (-3.0, 1.5), (2.0, 1.0)
#: What that search found, for as long as its fit lives.
_FOUND: WeakKeyDictionary[Record, Estimate | None] = WeakKeyDictionary()


def log_odds_of(speeds: Array) -> Array:
    """Return those of k / 2. Any value then stands for a gap that closes."""
    return np.asarray(special.logit(speeds / 2))


def speeds_at(log_odds: Array) -> Array:
    """Undo `log_odds_of`, but never round up to 2."""
    return np.asarray(2 * special.expit(np.minimum(log_odds, 30)))


class SpeedLaw(NamedTuple):
    """The mean and the deviation of the followers' `log_odds_of`."""

    mean: Any
    sd: Any


@dataclass(frozen=True, eq=False)
class FollowerModel:
    """The two parts of the model of a fit's data.

    Attributes
    ----------
    found, factors
        The estimates that say which series follow, and their factors.
    core
        The factors and the linked series, as a fit with the core's relations.
    series, equations
        The places of the other series, and their equations.
    confirmed, in_doubt
        By equation: flags for the series that follow in every draw, and for those that may.
    slowest
        The least speed of a series in doubt.
    given_law
        The law of the speeds, unless it is learnt.
    is_robust
        Whether each equation has its own volatility and tails.
    """

    record: Record
    found: Estimate
    factors: Factors
    core: Record
    series: Array
    equations: Equations
    confirmed: Array
    in_doubt: Array
    slowest: float
    given_law: SpeedLaw | None
    is_robust: bool

    @property
    def unobserved(self) -> Array:
        """Flags for the equations' cells that have no value, (equation, row)."""
        return np.isnan(self.equations.gaps)

    def levels_of(self, gaps: Any, equations: Array, rows: Array) -> Any:
        """Return the levels of some cells from their ``gaps``, which may be a tensor."""
        units = self.equations.units
        factors = self.equations.factors[rows] + units.factor_origin
        of_factors = (factors * self.equations.pilot_loadings[equations]).sum(axis=1)
        return gaps * units.gap_size[equations] + (units.gap_origin[equations] + of_factors)

    def first_guess(self) -> Array:
        """Return the gaps (equation, row), with straight lines through the unobserved cells."""
        return pd.DataFrame(self.equations.gaps.T).interpolate(limit_direction="both").to_numpy().T

    def first_gap_prior(self) -> tuple[Array, Array]:
        """Return the mean and deviation of each equation's first gap, in case it is unobserved.

        It lies near the first observed one: within a follower's usual range, or else a walk's.
        """
        gaps = self.equations.gaps
        first_seen = self.unobserved.argmin(axis=1)
        sd = np.where(self.confirmed, 2 * np.nanstd(gaps, axis=1), 3 * np.sqrt(first_seen + 1))
        return gaps[np.arange(len(gaps)), first_seen], sd


def followers_in(record: Record) -> Estimate | None:
    """Return the default search's estimates of a fit's data, if those have factors."""
    settings = record.settings
    if record.vecm.factors is not None and settings.rank is None:
        return record.estimate
    if record.n_series <= FEW_SERIES or settings.groups or settings.averaged:
        return None
    if record not in _FOUND:
        _FOUND[record] = _searched(record)
    return _FOUND[record]


def _searched(record: Record) -> Estimate | None:
    system, settings = record.system, record.settings
    lags, seed = settings.k_ar_diff, settings.random_seed
    without_gaps = record.all_rows.unobserved.sum(axis=0) == 0
    with collecting(hold=True), single_threaded_blas():  # the fit has spoken of the data
        tested = find_followers(system.without_lags(), lags, without_gaps, LEVEL, seed)
        if tested is None or not tested.are_many:
            return None
        found = estimate(
            system.panel,
            k_ar_diff=lags,
            terms=system.terms,
            level=LEVEL,
            random_seed=seed,
            options=Options(threads=settings.options.threads),
            without_gaps=without_gaps,
        )
    return None if found.vecm.factors is None else found


def specify_followers(
    record: Record, found: Estimate, errors: str, priors: Priors, *, held: bool
) -> FollowerModel:
    """Set the model up. If the relations are ``held``, no series is in doubt."""
    factors, sample = found.vecm.factors, record.all_rows
    assert factors is not None
    if checked(priors).hedge_ratios:
        note("The factors' loadings take no hedge_ratios, so those are left out.", ModelWarning)
    order = own_lag_order(len(sample), record.settings.k_ar_diff)
    core = _core(record, factors, order)

    series = np.flatnonzero(~factors.linked)
    lags = np.arange(1, order + 1)
    lag_sd = (
        LAG_SD / lags if priors.lag_scale is None else priors.lag_scale / lags**priors.lag_decay
    )
    equations = Equations.of(
        sample.panel[:, series],
        core.all_rows.panel[:, : len(factors.names)],
        factors.loadings[series],
        sample.terms,
        Prior(lag_sd, priors.drift_scale, np.where(factors.follows[series], LOADING_SD, IMPACT_SD)),
    )
    slowest, given_law = speed_range(equations.n_obs)[0], None
    if priors.half_life is not None:
        speeds = np.array([speed_of(life) for life in priors.half_life])
        fast, slow = log_odds_of(speeds)
        slowest = 0.0
        given_law = SpeedLaw((fast + slow) / 2, (fast - slow) / (2 * 1.645))
    return FollowerModel(
        record=record,
        found=found,
        factors=factors,
        core=core,
        series=series,
        equations=equations,
        confirmed=factors.follows[series],
        in_doubt=~factors.follows[series] & (not held),
        slowest=slowest,
        given_law=given_law,
        is_robust=check_errors(errors) == AUTO or LAWS[errors].is_robust,
    )


def core_priors(priors: Priors) -> Priors:
    """Return those that apply to the core, whose relations have no names that a user knows."""
    return replace(priors, hedge_ratios=None)


def _core(record: Record, factors: Factors, order: int) -> Record:
    """Fit the core's relations, with ``order`` lags."""
    sample = record.all_rows
    names = [*factors.names, *map(str, record.series[factors.linked])]
    values = np.nan_to_num(sample.panel) @ factors.weights  # their sources have no gaps
    levels = pd.DataFrame(
        np.c_[values, sample.panel[:, factors.linked]], sample.levels.index, names
    )
    options = Options(threads=record.settings.options.threads)
    settings = replace(record.settings, rank=None, k_ar_diff=order, log=False, options=options)
    all_rows = replace(sample, levels=levels)
    fitted = rows_to_fit(all_rows, settings)
    system = fitted.system(fixed_lags(order, fitted.panel.shape))
    with single_threaded_blas():
        found = on_relations(system, factors.core_beta, options)
    return Record(
        all_rows, fitted, settings, cleaning={}, seconds=0.0, estimate=found, is_ordered=True
    )


def coordinates(model: FollowerModel) -> dict[str, Any]:
    """Return the labels of the equations' dimensions."""
    record, equations = model.record, model.equations
    coords = record.all_rows.coordinates(equations.order)
    candidates = np.array(list(map(str, record.series[model.series])), str)
    n_coefficients = (
        equations.free_sd.shape[1] + equations.n_factors + equations.inside.shape[1] + 1
    )
    return coords | {
        dims.RELATION: np.array(record.relation_names, str),
        dims.CANDIDATE: candidates,
        dims.FACTOR: np.array(model.factors.names, str),
        layout.FOLLOWER: candidates[model.confirmed],
        layout.COEFFICIENT: np.arange(n_coefficients),
    }


def in_data_units(model: FollowerModel, speeds: Any, coefficients: Any) -> dict[str, Any]:
    """Return the equations' results but for their errors, from arrays of draws or from tensors.

    ``gap_outside`` and ``gap_inside`` are the terms' effects on the changes, (..., term, equation).
    """
    equations, deterministic = model.equations, model.record.settings.deterministic
    units = equations.units
    standard = equations.named(coefficients)
    size = units.gap_size[:, None]
    corrections = size * standard.loadings
    factor_lags = size * standard.factor_lags
    outside = size * standard.terms / units.term_size
    inside = size * speeds[..., None] * standard.inside / units.inside_size

    origin_of_gap = units.gap_origin - (corrections * units.factor_origin).sum(axis=-1)
    constant = units.gap_size * standard.constant + speeds * origin_of_gap
    constant -= (outside * units.term_origin).sum(axis=-1)
    constant -= (inside * units.inside_origin).sum(axis=-1)
    if equations.order:
        constant -= (factor_lags * units.factor_drift).sum(axis=-1)

    def by_term(others: Any, count: int, *, has_constant: bool) -> Any:
        """Put the terms first, after any constant."""
        placed = np.eye(count + has_constant, count, -int(has_constant)) @ others.swapaxes(-1, -2)
        return placed + np.eye(count + 1, 1) * constant[..., None, :] if has_constant else placed

    n_outside, n_inside = len(units.term_size), len(units.inside_size)
    return {
        "speed": speeds,
        "trend_loadings": equations.pilot_loadings + corrections,
        "impact": equations.pilot_loadings + corrections + size * standard.impact,
        "factor_lag": factor_lags,
        "gap_gamma": standard.own_lags.swapaxes(-1, -2),
        "gap_outside": by_term(outside, n_outside, has_constant="co" in deterministic),
        "gap_inside": by_term(inside, n_inside, has_constant="ci" in deterministic),
    }
