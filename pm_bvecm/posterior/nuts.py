"""PyMC's NUTS, as both posteriors call it."""

from typing import Any

import pymc as pm
import xarray as xr

from pm_bvecm.support.compat import groups_of
from pm_bvecm.support.progress import interruptible


def run_nuts(model: pm.Model, draws: int, **settings: Any) -> dict[str, xr.Dataset]:
    """Sample without jitter, which would throw the chains far off, and return the groups."""
    options = {"init": "adapt_diag", "nuts_sampler": "pymc", "compute_convergence_checks": False}
    with interruptible(), model:  # and not the caller's model, if there is one
        return groups_of(pm.sample(draws, **options, **settings))
