"""The first guess for unobserved cells, from which both posteriors start.

The priors take their units from the completed panel, so the guess must be a plausible one. Random
walks through the gaps would not do: they pull a spread far from its mean. So a short run of the
sampler improves on them.
"""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from map_em.errors import InputError
from map_em.notes import collecting
from map_em.parallel import single_threaded_blas
from pm_bvecm.data.gaps import bridged
from pm_bvecm.posterior.gibbs.chains import states
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.posterior.priors import DEFAULT_PRIORS
from pm_bvecm.posterior.relations.long_run import LongRun
from pm_bvecm.posterior.relations.specification import specify
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support.text import when

#: The seed of the guess, and the sweeps that improve it.
SEED, SWEEPS = 0, 100
#: The guesses, for as long as their fits live.
_PANELS: WeakKeyDictionary[Record, np.ndarray] = WeakKeyDictionary()


def starting_point(record: Record) -> Start:
    """Return the sampler's start for a fit."""
    if record.all_rows.is_complete:
        return Start.observed(record)
    _refuse_cells_without_an_equation(record.all_rows)
    if record not in _PANELS:
        rough = Start.guessed(record, _rough_guess(record.all_rows))
        _PANELS[record] = _improved(rough)
    return Start.guessed(record, _PANELS[record])


def _rough_guess(sample: Sample) -> np.ndarray:
    """Return a panel with random walks through the gaps, which meets every period's mean."""
    panel = bridged(pd.DataFrame(sample.published), SEED).to_numpy(copy=True)
    for series, rows, value in sample.period_means:
        panel[rows, series] += value - panel[rows, series].mean()
    return panel


def _refuse_cells_without_an_equation(sample: Sample) -> None:
    """With seasons, each row just after absent ones has a dummy, which would take up any value."""
    if not sample.terms.seasons:
        return
    has_gap = sample.unobserved.sum(axis=1) > 0
    for dummy in sample.calendar.dummies(np.arange(len(sample)), sample.terms.seasons):
        if dummy.any() and has_gap[dummy > 0].all():
            raise InputError(
                f"The row of {when(sample.levels.index[dummy.argmax()])} has an unobserved cell, "
                "and comes just after rows that are absent. With seasons, such a cell cannot be "
                "drawn. Add the absent dates as empty rows, and fit again."
            )


def _improved(rough: Start) -> np.ndarray:
    """Return the panel with its gaps drawn under the fit's relations and normal errors."""
    try:
        with collecting(hold=True):  # the posterior itself will say what there is to say
            spec = specify(rough, "normal", DEFAULT_PRIORS)
    except InputError:  # the rows are too few to hold these relations
        return rough.system.panel
    rng = np.random.default_rng(SEED)
    chain = states(spec.short, partial(LongRun, spec), 1, rng, tune=SWEEPS, rows_every=1, threads=1)
    with single_threaded_blas():
        return rough.record.all_rows.completed_by(next(chain)["latent_levels"][0])
