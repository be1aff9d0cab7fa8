"""Tell a relation from a series that merely keeps to a straight line."""

import numpy as np

from map_em.arrays import Array, column_norms, orthonormal_basis, project_out
from map_em.vecm.system import System

#: A straight line explains a series "as well" when it leaves at most this multiple of the spread.
AS_WELL = 1.25


def line_does_as_well(system: System, beta: Array, pivots: Array) -> Array:
    """Flag the relations whose other series explain the pivot no better than a straight line."""
    line = orthonormal_basis(np.c_[system.controls, np.ones(system.n_obs), system.rows])
    alone = column_norms(project_out(line, system.levels[:, pivots]))
    alone *= np.abs(beta[pivots, np.arange(len(pivots))])
    as_well = alone < AS_WELL * column_norms(system.net_levels @ beta)
    return as_well & (np.count_nonzero(beta, axis=0) > 1)
