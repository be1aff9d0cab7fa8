"""Whether the lags need the averages of the changes beside them.

A growth rate that wanders, and a business cycle, both pass for relations in a model without them.
"""

import numpy as np
from scipy import special

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.vecm.residuals import residuals as residuals_of
from map_em.vecm.system import SPANS, System
from pm_bvecm.posterior.errors.choice import recent_size
from pm_bvecm.record import Record

#: The level of the test, which allows for this many of a series' own lags.
LEVEL, FEW_LAGS = 0.005, 2
#: In fewer rows the longest average is so like the level that it would take a relation's place.
FEWEST_ROWS = 4 * SPANS[-1]


def memory_is_long(record: Record, system: System, residuals: Array, beta: Array) -> bool:
    """Say whether the series' averages clearly predict their ``residuals``, unless lags were given.

    This is a score test that allows for changing volatility. It allows for the spreads of ``beta``
    too, or the averages would stand in for a relation. With gaps it takes the complete rows.
    """
    if not record.all_rows.is_complete:
        system = record.system
        residuals = residuals_of(record.system, record.vecm)
    if record.settings.k_ar_diff != "auto" or system.n_obs < FEWEST_ROWS:
        return False
    spreads = system.levels @ beta
    terms = np.c_[np.ones(system.n_obs), system.terms.outside(system.rows), spreads - spreads[0]]
    both = np.array([*system.lagged[:FEW_LAGS], *system.averages, residuals])
    both = project_out(orthonormal_basis(terms), both / system.typical_change)
    both = (both / recent_size(both[-1])).T
    lags, both = np.split(both, [-1 - len(SPANS)], 2)
    both = project_out(np.linalg.qr(lags)[0], both)
    scores = np.linalg.qr(both[..., :-1] * both[..., -1:])[0].sum(axis=1)
    return bool(special.chdtrc(scores.size, (scores**2).sum()) < LEVEL)
