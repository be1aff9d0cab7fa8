"""The spike-and-slab lasso prior. Each function serves NumPy callers and compiled loops alike.

``spike_rate`` and ``slab_rate`` are the paper's lambda_0 and lambda_1, and ``theta`` is the prior
share of the slab.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from map_em.arrays import Array


@register_jitable
def spike_log_odds(theta: Any, spike_rate: Any, slab_rate: Any) -> Any:
    """Return the log odds that a coefficient of zero comes from the spike."""
    return np.log(spike_rate / slab_rate) + np.log1p(-theta) - np.log(theta)


@register_jitable
def inclusion(value: Any, theta: Any, spike_rate: Any, slab_rate: Any) -> Any:
    """Return p*, the probability that ``value`` comes from the slab."""
    odds = spike_log_odds(theta, spike_rate, slab_rate) - np.abs(value) * (spike_rate - slab_rate)
    return np.exp(-np.logaddexp(0.0, odds))


@register_jitable
def penalty_rate(probability: Any, spike_rate: Any, slab_rate: Any) -> Any:
    """Return lambda*, the lasso weight of a coefficient whose `inclusion` is ``probability``."""
    return spike_rate + (slab_rate - spike_rate) * probability


@register_jitable
def intersection(theta: Any, spike_rate: Any, slab_rate: Any) -> Any:
    """Return delta, the size above which a coefficient more likely comes from the slab."""
    return spike_log_odds(theta, spike_rate, slab_rate) / (spike_rate - slab_rate)


def generalised_rank(coefficients: Array, theta: Any, spike_rate: Any, slab_rate: Any) -> Array:
    """Count the equations that have a coefficient beyond the `intersection` line.

    ``coefficients`` is R, shaped ``(..., basis, equation)``; ``theta`` is ``(..., equation)``.
    """
    line = np.maximum(intersection(theta, spike_rate, slab_rate), 0)
    return (np.abs(coefficients).max(axis=-2) > line).sum(axis=-1)
