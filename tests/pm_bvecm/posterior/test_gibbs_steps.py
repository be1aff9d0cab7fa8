"""Single steps of the Gibbs sampler, against dense algebra and a simulated volatility."""

import numpy as np
import pytest
from scipy import stats

from pm_bvecm.posterior.errors import volatility_density as density
from pm_bvecm.posterior.errors.row_scales import RowScales
from pm_bvecm.posterior.gibbs.blocks import Blocks

ROWS, SERIES, LEVELS, LAGS = 12, 3, 4, 2


@pytest.mark.parametrize("weightings", [1, SERIES])
def test_own_lags_are_integrated_out_of_the_levels_likelihood(weightings):
    rng = np.random.default_rng(0)
    levels, changes = rng.normal(size=(ROWS, LEVELS)), rng.normal(size=(ROWS, SERIES))
    lagged, shared = rng.normal(size=(ROWS, SERIES, LAGS)), rng.normal(size=(ROWS, 2))
    weights = rng.gamma(2, size=(weightings, ROWS))
    own_sd = rng.uniform(0.2, 1, (SERIES, LAGS))
    own_sd[2, 1] = 0
    cov = np.cov(rng.normal(size=(SERIES, 6)))[None]
    blocks = Blocks(cov, cov, 1, rng)
    blocks.load(levels[None, None], lagged[None, None], changes[None, None])
    blocks.own[0, 0] = own_sd * rng.normal(size=own_sd.shape)
    blocks.weigh(shared[None], weights[None, None])
    blocks.integrate(np.ones((1, 2)))
    found = blocks.likelihood_of_levels(np.array([2, 0]), own_sd[None, None])
    grams, slopes, precisions, overlaps = (part[0, 0] for part in found)

    # All rows' shocks are jointly normal, once the lags of series 0 and 2 count as errors.
    whiten = blocks.whiten[0, 0]
    joint = np.diag(1 / np.broadcast_to(weights, (SERIES, ROWS)).T.ravel())
    joint += np.kron(shared @ shared.T, np.eye(SERIES))
    for series in (0, 2):
        effects = np.kron(lagged[:, series] * own_sd[series], whiten[series, :, None])
        joint += effects @ effects.T
    errors = changes - np.outer(lagged[:, 1] @ blocks.own[0, 0, 1], [0, 1, 0])
    law = stats.multivariate_normal(cov=joint)

    effect = rng.normal(size=(LEVELS, SERIES))
    expected = law.logpdf(((errors - levels @ effect) @ whiten).ravel())
    expected -= law.logpdf((errors @ whiten).ravel())
    gain = (slopes * effect).sum() - (effect * (grams @ effect @ precisions)).sum() / 2
    gain += ((overlaps * effect).sum(axis=(1, 2)) ** 2).sum() / 2
    assert gain == pytest.approx(expected)


def test_a_rough_volatility_moves_in_every_row_within_a_few_sweeps():
    rng = np.random.default_rng(0)
    path = np.zeros(1500)
    for row in range(1, len(path)):
        path[row] = 0.9 * path[row - 1] + rng.normal()
    distances = np.tile(np.exp(path) * rng.standard_t(5, len(path)) ** 2, (2, 1))
    scales, paths = RowScales(1, np.full(2, 3.0), rng, volatile=True), []
    for sweep in range(300):
        distances /= scales.draw(distances, np.ones(2), sweep < 100)[1][:, None]
        paths.append(scales.path)
    paths = np.array(paths[100:])
    deviations = paths - paths.mean(axis=0)
    assert (deviations[5:] * deviations[:-5]).mean() < 0.2 * deviations.var()
    assert np.exp(scales.points[:, density.STEP]) == pytest.approx(1, abs=0.25)
