"""Draw the scale of the drift or of one lag, on a small grid.

Given its coefficients a scale is all but fixed, and a Gibbs sampler would crawl. So the
coefficients are integrated out: the evidence for another scale follows from their
posterior under the present one.
"""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array

#: The grid has this many points, at a random step in the log of the scale of up to this.
POINTS, STEP = 32, 0.4


class GroupLaw(NamedTuple):
    """The posterior of the coefficients that share a scale, along its principal ``axes``.

    Over the present scale, they are standard normal beforehand. Afterwards they are independent,
    with the ``means`` (chain, ..., axis, column) and the ``variances`` (chain, ..., axis).
    """

    means: Array
    variances: Array
    axes: Array

    @classmethod
    def of(cls, means: Array, cov: Array) -> "GroupLaw":
        """Take means (chain, ..., coefficient, column), and the covariance of each column."""
        variances, axes = np.linalg.eigh(cov)
        return cls(axes.mT @ means, variances.clip(0, 1), axes)


def draw_scale_change(
    rng: np.random.Generator, log_scale: Array, prior: tuple[float, float], laws: list[GroupLaw]
) -> Array:
    """Return the change in each chain's log scale. Its normal ``prior`` is (mean, deviation)."""
    chains = len(log_scale)
    places = np.arange(POINTS) - rng.integers(POINTS, size=(chains, 1))
    steps = places * STEP * rng.random((chains, 1))
    extra = np.expm1(-2 * steps)  # what each step adds to the prior's precision

    misfit = ((log_scale[:, None] + steps - prior[0]) / prior[1]) ** 2
    for law in laws:
        # Many blocks can share their variances, which are then worked on only once.
        squares = (law.means**2).sum(axis=-1)
        shared_axes = tuple(np.flatnonzero(np.not_equal(law.variances.shape, squares.shape)))
        squares = squares.sum(axis=shared_axes).reshape(chains, 1, -1)
        n_sharing = law.means.size // law.variances.size
        shrink = 1 + extra[..., None] * law.variances.reshape(chains, 1, -1)
        misfit += n_sharing * (2 * steps[..., None] + np.log(shrink)).sum(axis=2)
        misfit += extra * (squares / shrink).sum(axis=2)
    chosen = (rng.gumbel(size=steps.shape) - misfit / 2).argmax(axis=1)
    return steps[np.arange(chains), chosen]
