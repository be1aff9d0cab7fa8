"""What the sampler knows of a sample's gaps beforehand, all of it from observed values."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array, least_squares
from map_em.vecm.residuals import residuals
from pm_bvecm.record import Record

#: The prior of an unobserved first level is this many times as wide as a random walk's, and that of
#: a first spread this many times as wide as its stationary law.
WALK_WIDENING, SPREAD_WIDENING = 3.0, 1.5


@dataclass(frozen=True)
class Gaps:
    """The ``unobserved`` cells (row, series), and the prior of those that no equation explains.

    The model conditions on its first rows. Their changes are normal around the ``drift``, with the
    size of a shock. The ``late`` series, which lack the very first row, are normal there with
    ``first_mean`` and ``first_precision``. ``residuals`` are those of the complete rows.

    The sampler moves the ``free`` cells. In a period whose mean is known, those are all but the
    last. They are ``paired``: what one gains, the cell of the next row loses.
    """

    unobserved: Array
    free: Array
    paired: Array
    drift: Array
    late: Array
    first_mean: Array
    first_precision: Array
    residuals: Array

    @classmethod
    def of(cls, record: Record) -> "Gaps | None":
        """Return those of a fit, if it has any."""
        sample = record.all_rows
        if sample.is_complete:
            return None
        late = np.flatnonzero(sample.unobserved[0])
        mean, precision = _first_levels(record, late)
        free = sample.unobserved.copy()
        paired = np.zeros_like(sample.unobserved)
        for series, rows, _ in sample.period_means:
            free[rows[-1], series], paired[rows[:-1], series] = False, True
        errors = _even_residuals(record)
        return cls(sample.unobserved, free, paired, sample.drift, late, mean, precision, errors)


def _even_residuals(record: Record) -> Array:
    """Return the fit's residuals, but for those of steps across a gap of unusual length."""
    sample = record.all_rows
    is_usual = np.diff(sample.complete_rows) == sample.usual_step
    errors = residuals(record.system, record.vecm)
    even = errors[is_usual[-len(errors) :]]
    return even if len(even) > 2 * record.n_series else errors


def _first_levels(record: Record, late: Array) -> tuple[Array, Array]:
    """Return the mean and the precision of the ``late`` series in the first row.

    A relation that closes fast forgets where it started, so the data hardly bound those levels. Two
    things do: each series lies within a walk of its first observed value, and each of the fit's
    spreads is about as near its mean as it ever is. Each is one weighted equation in the levels.
    """
    sample, system, vecm = record.all_rows, record.system, record.vecm
    first_seen = np.isnan(sample.published).argmin(axis=0)[late]
    walked_back = sample.published[first_seen, late] - first_seen * sample.drift[late]
    row_deviation = system.typical_change[late] / np.sqrt(sample.usual_step)
    walk_deviation = WALK_WIDENING * row_deviation * np.sqrt(first_seen + 1)

    rows = np.r_[0, sample.complete_rows]
    terms = np.c_[np.ones(len(rows)), sample.terms.outside(rows), sample.terms.inside(rows + 1)]
    spreads = system.panel @ vecm.beta
    means = terms @ least_squares(terms[1:], spreads)
    floor = 1e-3 * np.abs(vecm.beta * system.typical_change[:, None]).max(axis=0)
    spread_deviation = SPREAD_WIDENING * np.maximum((spreads - means[1:]).std(axis=0), floor)
    left_for_late = means[0] - np.nan_to_num(sample.panel[0]) @ vecm.beta

    deviations = np.r_[walk_deviation, spread_deviation]
    design = np.vstack([np.eye(len(late)), vecm.beta[late].T]) / deviations[:, None]
    targets = np.r_[walked_back, left_for_late] / deviations
    precision = design.T @ design
    return np.linalg.solve(precision, design.T @ targets), precision
