"""PyMC's NUTS, as both posteriors call it."""

from typing import Any

import pymc as pm
import xarray as xr

from map_em.parallel import single_threaded_blas
from pm_bvecm.support.compat import groups_of
from pm_bvecm.support.progress import interruptible


def run_nuts(model: pm.Model, draws: int, **settings: Any) -> dict[str, xr.Dataset]:
    """Sample without jitter, which would throw the chains far off, and return the groups.

    OpenBLAS shares even a tiny triangular solve among threads, which stalls on a busy machine.
    """
    options = {"init": "adapt_diag", "nuts_sampler": "pymc", "compute_convergence_checks": False}
    with interruptible(), single_threaded_blas(), model:  # not the caller's model, if there is one
        return groups_of(pm.sample(draws, **options, **settings))
