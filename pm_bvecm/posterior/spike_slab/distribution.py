"""The spike-and-slab lasso and Jeffreys' variance prior as PyMC distributions."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from map_em.errors import InputError


def _logp(value: Any, theta: Any, spike_rate: Any, slab_rate: Any) -> Any:
    spike = pt.log1p(-theta) + pt.log(spike_rate / 2) - spike_rate * pt.abs(value)
    slab = pt.log(theta) + pt.log(slab_rate / 2) - slab_rate * pt.abs(value)
    larger = pt.maximum(spike, slab)  # written out, so that the gradient cannot overflow
    return check_parameters(
        larger + pt.log(pt.exp(spike - larger) + pt.exp(slab - larger)),
        theta >= 0,
        theta <= 1,
        spike_rate > 0,
        slab_rate > 0,
        msg="0 <= theta <= 1, spike_rate > 0, slab_rate > 0",
    )


def _draw(theta: Any, spike_rate: Any, slab_rate: Any, size: Any) -> Any:
    theta, spike_rate, slab_rate = pt.broadcast_arrays(theta, spike_rate, slab_rate)
    in_slab = pm.Bernoulli.dist(theta, size=size)
    return pm.Laplace.dist(0, 1 / pt.switch(in_slab, slab_rate, spike_rate), size=size)


def _support_point(variable: Any, size: Any, *parameters: Any) -> Any:
    return pt.zeros_like(variable)


def _arguments(*parameters: Any) -> list[Any]:
    return [p if isinstance(p, pt.TensorVariable) else np.asarray(p, float) for p in parameters]


_PARTS = {"dist": _draw, "logp": _logp, "support_point": _support_point, "class_name": "SSL"}


class SpikeSlabLasso:
    """A mixture of two Laplace distributions centred on zero.

    The density is ``theta * psi(slab_rate) + (1 - theta) * psi(spike_rate)``, where
    ``psi(rate) = rate / 2 * exp(-rate * |x|)``. Use it like any PyMC distribution: inside a model
    with a name, or through `dist`.

    Parameters
    ----------
    name
        The variable's name.
    theta
        The share of the slab.
    spike_rate, slab_rate
        The rates of the narrow and of the wide part.
    **kwargs
        For PyMC, such as ``dims`` and ``shape``.

    References
    ----------
    Ročková and George (2018), "The spike-and-slab LASSO", JASA 113, 431-444.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_bvecm as bv
    >>> round(float(pm.logp(bv.SpikeSlabLasso.dist(0.5, 3.0), 0.0).eval()), 6) + 0.0
    0.0
    """

    def __new__(
        cls, name: str, theta: Any, spike_rate: Any, slab_rate: Any = 1.0, **kwargs: Any
    ) -> Any:
        return pm.CustomDist(name, *_arguments(theta, spike_rate, slab_rate), **_PARTS, **kwargs)

    @classmethod
    def dist(cls, theta: Any, spike_rate: Any, slab_rate: Any = 1.0, **kwargs: Any) -> Any:
        """Return the distribution outside a model."""
        return pm.CustomDist.dist(*_arguments(theta, spike_rate, slab_rate), **_PARTS, **kwargs)


class _JeffreysVariable(RandomVariable):
    name = "jeffreys"
    signature = "->()"
    dtype = "floatX"
    _print_name = ("Jeffreys", "\\operatorname{Jeffreys}")

    @classmethod
    def rng_fn(cls, rng: Any, size: Any) -> Any:
        raise InputError(
            "Jeffreys' prior has no draws. Build the model with variance_prior='proper'."
        )


class Jeffreys(PositiveContinuous):
    """The improper density 1/x. Unlike a potential, it is not ignored by predictive sampling."""

    rv_op = _JeffreysVariable()

    @classmethod
    def dist(cls, **kwargs: Any) -> Any:
        """Return the distribution outside a model."""
        return super().dist([], **kwargs)

    def support_point(rv: Any, size: Any) -> Any:
        """Start at 1, the variance of the scaled series."""
        return pt.ones(() if rv_size_is_none(size) else size)

    def logp(value: Any) -> Any:
        """Return the log density."""
        return pt.switch(value > 0, -pt.log(value), -np.inf)
