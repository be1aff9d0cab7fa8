"""Held relations in the data's units, from arrays of draws or from PyTensor's variables."""

from typing import Any

import numpy as np

from pm_bvecm.posterior.relations.specification import Specification


def weights(spec: Specification, shift: Any) -> dict[str, Any]:
    """Return beta and inside. ``shift`` is the standardised weights less their estimates."""
    units, vecm = spec.units, spec.start.vecm
    of_series, of_terms = np.split(units.to_weights, [len(vecm.beta)])
    return {
        "beta": vecm.beta + of_series @ shift / units.pivot,
        "inside": vecm.inside + of_terms @ shift / units.pivot,
    }


def loadings(spec: Specification, core_alpha: Any) -> Any:
    """Return alpha, which is zero outside the core and for weakly exogenous series."""
    scale, core = spec.short.scale, spec.short.core
    to_alpha = np.zeros((len(scale), len(core)))
    to_alpha[core, np.arange(len(core))] = scale[core] * spec.adjusts
    return to_alpha @ core_alpha * spec.units.pivot
