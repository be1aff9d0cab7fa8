"""Draw the scale of the drift or of one lag, on a small grid.

Given its coefficients a scale is all but fixed, and a Gibbs sampler would crawl. So the
coefficients are integrated out: the evidence for another scale follows from their
posterior under the present one.
"""

import numpy as np

from map_em.arrays import Array

#: The grid has this many points, at a random step in the log of the scale of up to this.
POINTS, STEP = 32, 0.4


def draw_scale(
    rng: np.random.Generator,
    log_scale: Array,
    prior: tuple[float, float],
    laws: list[tuple[Array, Array]],
) -> Array:
    """Return each chain's new log scale, whose ``prior`` is a normal's mean and deviation.

    Over the present scale, the coefficients are standard normal beforehand. Afterwards they have
    the ``laws``: means (chain, ..., row, column), and the covariance of each column.
    """
    chains, parts = len(log_scale), []
    for means, cov in laws:
        variances, axes = np.linalg.eigh(cov)
        squares = ((axes.mT @ means) ** 2).sum(axis=-1)
        both = np.broadcast_arrays(variances.clip(0, 1), squares, means.shape[-1])
        parts.append(np.reshape(both, (3, chains, 1, -1)))
    variances, squares, columns = np.concatenate(parts, axis=3)
    places = np.arange(POINTS) - rng.integers(POINTS, size=(chains, 1))
    steps = places * STEP * rng.random((chains, 1))
    extra = np.expm1(-2 * steps)[..., None]  # what each step adds to the prior's precision
    shrink = 1 + extra * variances
    misfit = columns * (2 * steps[..., None] + np.log(shrink))
    misfit += extra * squares / shrink
    grid = log_scale[:, None] + steps
    misfit = misfit.sum(axis=2) + ((grid - prior[0]) / prior[1]) ** 2
    chosen = (rng.gumbel(size=grid.shape) - misfit / 2).argmax(axis=1)
    return grid[np.arange(chains), chosen]
