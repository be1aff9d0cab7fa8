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
    """Return p*, the probability that ``value`` comes from the slab.

    Parameters
    ----------
    value
        A coefficient.
    theta
        The prior share of the slab.
    spike_rate, slab_rate
        lambda_0 and lambda_1.

    Returns
    -------
    float or numpy.ndarray
        Shaped as the arguments broadcast.

    References
    ----------
    Ročková and George (2018), "The spike-and-slab LASSO", JASA 113, 431-444.

    Examples
    --------
    >>> import map_em
    >>> round(float(map_em.inclusion(0.0, 0.5, 9.0, 1.0)), 6)
    0.1
    """
    odds = spike_log_odds(theta, spike_rate, slab_rate) - np.abs(value) * (spike_rate - slab_rate)
    return 1.0 / (1.0 + np.exp(odds))


@register_jitable
def penalty_rate(probability: Any, spike_rate: Any, slab_rate: Any) -> Any:
    """Return lambda*, the lasso weight of a coefficient whose `inclusion` is ``probability``.

    Parameters
    ----------
    probability
        p*.
    spike_rate, slab_rate
        lambda_0 and lambda_1.

    Returns
    -------
    float or numpy.ndarray
        Shaped as the arguments broadcast.

    References
    ----------
    Ročková and George (2018), "The spike-and-slab LASSO", JASA 113, 431-444.

    Examples
    --------
    >>> import map_em
    >>> map_em.penalty_rate(0.25, 9.0, 1.0)
    7.0
    """
    return spike_rate + (slab_rate - spike_rate) * probability


@register_jitable
def intersection(theta: Any, spike_rate: Any, slab_rate: Any) -> Any:
    """Return delta, the size above which a coefficient more likely comes from the slab.

    Parameters
    ----------
    theta
        The prior share of the slab.
    spike_rate, slab_rate
        lambda_0 and lambda_1.

    Returns
    -------
    float or numpy.ndarray
        Shaped as the arguments broadcast.

    References
    ----------
    Ročková and George (2018), "The spike-and-slab LASSO", JASA 113, 431-444.

    Examples
    --------
    >>> import map_em
    >>> delta = map_em.intersection(0.5, 9.0, 1.0)
    >>> round(float(map_em.inclusion(delta, 0.5, 9.0, 1.0)), 6)
    0.5
    """
    return spike_log_odds(theta, spike_rate, slab_rate) / (spike_rate - slab_rate)


def generalised_rank(coefficients: Array, theta: Any, spike_rate: Any, slab_rate: Any) -> Array:
    """Count the equations that have a coefficient beyond the `intersection` line.

    Parameters
    ----------
    coefficients
        R, shaped ``(..., basis, equation)``.
    theta
        The prior share of the slab, shaped ``(..., equation)``.
    spike_rate, slab_rate
        lambda_0 and lambda_1.

    Returns
    -------
    numpy.ndarray
        Counts, shaped ``(...)``.

    References
    ----------
    Ročková and George (2018), "The spike-and-slab LASSO", JASA 113, 431-444.

    Examples
    --------
    >>> import map_em
    >>> int(map_em.generalised_rank([[0.9, 0.01], [0.0, 0.02]], 0.5, 9.0, 1.0))
    1
    """
    line = np.maximum(intersection(theta, spike_rate, slab_rate), 0)
    return (np.abs(coefficients).max(axis=-2) > line).sum(axis=-1)
