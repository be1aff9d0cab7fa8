"""The regression that the spike-and-slab lasso sees: scaled changes on a basis of the levels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from map_em.arrays import Array, column_norms, independent_columns
from map_em.parallel import single_threaded_blas


def _stretched(regressors: Array, basis: Array) -> tuple[Array, Array]:
    """Scale both alike, so that each regressor has mean square T."""
    stretch = len(regressors) / column_norms(regressors)
    return regressors * stretch, basis * stretch


@dataclass(frozen=True)
class Design:
    """The paper's A-tilde (``response``) and B-tilde (``regressors``), one row a period.

    ``response`` is the changes divided by ``scale``. ``regressors`` is the levels times ``basis``,
    whose columns are scaled so that each regressor has mean square T.
    """

    response: Array
    regressors: Array
    basis: Array
    scale: Array

    @classmethod
    def on_basis(cls, changes: Array, levels: Array, basis: Array, scale: Array) -> "Design":
        """Build the design from directions in the data's units, of any length."""
        return cls(changes / scale, *_stretched(levels @ basis, basis), scale)

    @property
    def n_obs(self) -> int:
        """T."""
        return len(self.response)

    @property
    def n_series(self) -> int:
        """p."""
        return self.response.shape[1]

    @cached_property
    def gram(self) -> Array:
        """The regressors' cross products."""
        return self.regressors.T @ self.regressors

    @cached_property
    def cross(self) -> Array:
        """The cross products of responses and regressors, one row an equation."""
        return self.response.T @ self.regressors

    @cached_property
    def totals(self) -> Array:
        """Each response's sum of squares."""
        return column_norms(self.response) ** 2

    def pi(self, coefficients: Array, equations: Array | slice = slice(None)) -> Array:
        """Turn columns of R (or draws of them) into those rows of Pi, in the data's units."""
        return (np.swapaxes(coefficients, -1, -2) @ self.basis.T) * self.scale[equations, None]


def paper_design(changes: Array, levels: Array, *, pivot: bool = True) -> Design:
    """Build the paper's design, whose basis S is from the QR decomposition of a pre-estimate of Pi.

    Series are first divided by their innovations' standard deviation. When T <= p the pre-estimate
    is the minimum-norm one, and the directions in which the levels do not vary are left out.

    Parameters
    ----------
    changes, levels
        The changes and the levels before them, each (T, p), centred or net of other terms.
    pivot
        Pivot the decomposition, so that the order of the series does not matter.

    Returns
    -------
    Design
        The scaled ``response`` and ``regressors``. Its ``pi(R)`` gives Pi in the data's units.

    References
    ----------
    Yang and Shestopaloff, arXiv:2312.17061.

    Examples
    --------
    >>> import numpy as np
    >>> import map_em
    >>> noise = np.random.default_rng(0).normal(size=(300, 6))
    >>> levels = np.c_[noise[:, :5].cumsum(axis=0), noise[:, 5]]  # the last is stationary
    >>> changes, lagged = np.diff(levels, axis=0), levels[:-1]
    >>> design = map_em.paper_design(changes - changes.mean(0), lagged - lagged.mean(0))
    >>> design.regressors.shape
    (299, 6)
    """
    from scipy.linalg import qr  # slow to import, and the default method does not need it

    n_obs, n_series = changes.shape
    scale = column_norms(changes) / np.sqrt(n_obs)
    estimate, _, rank, _ = np.linalg.lstsq(levels / scale, changes / scale, rcond=1e-10)
    if n_obs >= 2 * n_series:
        residuals = changes / scale - (levels / scale) @ estimate
        ratio = np.maximum(column_norms(residuals) / np.sqrt(n_obs - rank), 1e-6)
        scale, estimate = scale * ratio, estimate * ratio[:, None] / ratio
    with single_threaded_blas():
        rotation = qr(estimate, pivoting=pivot)[0][:, :rank]
    return Design.on_basis(changes, levels, rotation / scale[:, None], scale)


def relation_design(changes: Array, levels: Array, beta: Array, scale: Array) -> Design:
    """Build the design whose basis is the relations ``beta``, completed by single series."""
    covered = independent_columns((beta * column_norms(levels)[:, None]).T)
    singles = np.delete(np.arange(len(beta)), covered)
    basis = np.hstack([beta, np.eye(len(beta)).take(singles, axis=1)])
    regressors = np.hstack([levels @ beta, levels.take(singles, axis=1)])
    return Design(changes / scale, *_stretched(regressors, basis), scale)
