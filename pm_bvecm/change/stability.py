"""`Fit.test_stability`, and the recursive estimates that go with it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError, check_count, check_seed
from map_em.parallel import single_threaded_blas
from map_em.vecm.constancy import constancy_tests, recursive_estimates
from map_em.vecm.johansen import rows_needed
from map_em.vecm.loadings import FEW_SERIES, are_identities
from map_em.vecm.residuals import free_directions
from map_em.vecm.system import Lags, System
from map_em.vecm.trace import akaike_order
from pm_bvecm.record import Record
from pm_bvecm.support import dims
from pm_bvecm.views import tables

PARAMETERS = ("mean", "speed", "weights")
#: The recursive estimates start at this share of the rows, and are this many.
FIRST, ESTIMATES = 0.25, 60


def _own_system(record: Record, relation: int) -> tuple[System, pd.Series]:
    """Return the system of a spread and all whose weights were free, and those weights by name."""
    system, vecm, size = record.system, record.vecm, record.n_series
    directions, free = free_directions(system, vecm)
    moving = np.flatnonzero(free[:, relation] & directions[:size].any(axis=0))
    directions = directions[:size, moving]
    panel = system.panel @ np.c_[vecm.beta[:, relation], directions]
    order = system.lags.order
    if panel.shape[1] <= FEW_SERIES and record.settings.k_ar_diff == "auto":
        order = akaike_order(panel, system.terms)
    own = replace(system, panel=panel, lags=Lags.uniform(order, panel.shape[1], full=True))
    if own.n_series > FEW_SERIES or own.n_obs < 2 * rows_needed(own):
        raise InputError(
            f"{record.relation_names[relation]} has too many series or lags for its {own.n_obs} "
            f"rows, or over {FEW_SERIES} series, so its stability cannot be judged."
        )
    if (factors := vecm.factors) is None:
        series = (directions != 0).argmax(axis=0)
        return own, pd.Series(vecm.beta[series, relation], record.series[series])
    names = [*factors.names, *record.series[factors.linked]]
    on_core = np.r_[factors.on_factors[:, relation], factors.on_series[factors.linked, relation]]
    return own, pd.Series(on_core, names).iloc[moving]


def varying_relations(record: Record) -> Array:
    """Return the relations that have something to test, which an identity has not."""
    if not len(found := np.flatnonzero(~are_identities(record.system, record.vecm.beta))):
        raise InputError("The fit has no relation, or only identities. Give rank= or beta=.")
    return found


def test_stability(record: Record, draws: int, random_seed: int | None) -> pd.DataFrame:
    """See `Fit.test_stability`."""
    check_count("draws", draws, 19)
    check_seed(random_seed)
    rng, parts = np.random.default_rng(random_seed), {}
    for relation in varying_relations(record):
        system = _own_system(record, relation)[0]
        with single_threaded_blas():
            found, rows, chances = constancy_tests(
                system, draws, rng, record.settings.options.threads
            )
        dates = record.levels.index[np.r_[rows, rows[chances[:-1].argmin()]]]
        parts[record.relation_names[relation]] = pd.DataFrame(
            {"statistic": np.r_[found, np.nan], "p_value": chances, "date": dates},
            [*PARAMETERS[: len(found)], "any"],
        )
    return pd.concat(parts, names=[dims.RELATION, "parameter"])


def recursive(record: Record, relation: int) -> pd.DataFrame:
    """Return the mean, speed and free weights of a relation, from the rows up to each date."""
    system, weights = _own_system(record, relation)
    rows = len(record.levels)
    first = max(FIRST * rows, rows_needed(system) + system.lags.order + 5)
    first = max([first, *(one.row + 5 for one in record.breaks)])
    ends = np.unique(np.linspace(first, rows - 1, ESTIMATES).astype(int))
    values = recursive_estimates(system, ends) + np.r_[0, weights]
    means = (
        tables.spreads(record, record.fitted).iloc[:, relation].expanding().mean().to_numpy()[ends]
    )
    names = [*PARAMETERS[:2], *(f"weight of {name}" for name in weights.index)]
    return pd.DataFrame(np.c_[means, values], record.levels.index[ends], names)
