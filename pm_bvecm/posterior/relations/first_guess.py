"""The first guess for unobserved cells, from which both posteriors start."""

from pm_bvecm.data.gaps import bridged
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.record import Record


def starting_point(record: Record) -> Start:
    """Return the sampler's start for a fit."""
    if record.all_rows.is_complete:
        return Start.observed(record)
    return Start.guessed(record, bridged(record.all_rows.levels).to_numpy())
