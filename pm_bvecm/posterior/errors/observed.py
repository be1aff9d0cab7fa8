"""What a law of the errors is given when it declares its likelihood in PyMC."""

from typing import Any, NamedTuple

from map_em.arrays import Array


class Observed(NamedTuple):
    """What a PyMC model has declared before its likelihood.

    The ``mean`` and the ``changes`` are tensors (time, series), with ``n_obs`` rows until
    ``pm.set_data`` adds more. ``cov`` leaves out the factors, whose ``loadings`` may be None.
    ``shock_places`` has each series' place in the order of the shocks.
    """

    changes: Any
    n_obs: int
    mean: Any
    cov: Any
    loadings: Any
    shock_places: Array

    @property
    def whole_cov(self) -> Any:
        """The covariance with the factors' part."""
        return self.cov if self.loadings is None else self.cov + self.loadings @ self.loadings.T
