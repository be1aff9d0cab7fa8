"""A new law for the errors takes one class, and one line that registers it."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import pm_bvecm as bv
from pm_bvecm.posterior.draws.reading import read_draws
from pm_bvecm.posterior.errors.laws import LAWS
from pm_bvecm.posterior.errors.model import ErrorModel

#: An outlying row has this many times the variance of the others.
INFLATION = 25.0


def mean_variance(share):
    return 1 + share * (INFLATION - 1)


@dataclass(frozen=True, eq=False)
class Outliers(ErrorModel):
    """Normal errors, in which a share of the rows is far larger. That share is Beta(1, 9)."""

    share: np.ndarray

    variables = {"outlier_share": ()}  # noqa: RUF012
    is_robust = True

    @classmethod
    def row_sampler(cls, size, freedom, rng):
        def draw(distances, prior_squares, tuning):
            share = step.state["outlier_share"][:, None]
            odds = np.log(share / (1 - share)) - size * np.log(INFLATION) / 2
            odds = odds + distances * (1 - 1 / INFLATION) / 2
            outlying = rng.logistic(size=odds.shape) < odds
            counts = outlying.sum(axis=1)
            step.state = {"outlier_share": rng.beta(1 + counts, 9 + odds.shape[1] - counts)}
            return np.where(outlying, 1 / INFLATION, 1), np.ones(len(odds))

        step = SimpleNamespace(state={"outlier_share": np.full(len(freedom), 0.1)}, draw=draw)
        return step

    @classmethod
    def variance_ratios(cls, values):
        return mean_variance(values["outlier_share"]), np.ones(1)

    @classmethod
    def declare_parameters(cls):
        import pymc as pm

        return {"outlier_share": pm.Beta("outlier_share", 1, 9)}

    @classmethod
    def declare_likelihood(cls, observed, parameters):
        import pymc as pm

        from pm_bvecm.posterior.errors.distributions import normal_rows

        share = parameters["outlier_share"]
        outlying = pm.Bernoulli("outlying", share, shape=observed.changes.shape[0])
        scale = (mean_variance(outlying) / mean_variance(share)) ** 0.5
        normal_rows(observed.changes, observed.mean, observed.whole_cov, scale)

    @classmethod
    def from_draws(cls, covariance, values):
        return cls(covariance, values["outlier_share"])

    def log_density(self, distances, size):
        share = self.share[:, None, None]
        parts = []
        for chance, inflation in ((1 - share, 1), (share, INFLATION)):
            variance = inflation / mean_variance(share)
            normal = ErrorModel.log_density(self, distances / variance, size)
            parts.append(np.log(chance) + normal - size * np.log(variance) / 2)
        return np.logaddexp(*parts)

    def tails(self, rng, count):
        share = self.share[:, None, None]
        outlying = rng.random((len(self), 1, count)) < share
        return np.sqrt(mean_variance(outlying) / mean_variance(share))


@pytest.fixture
def fit(monkeypatch):
    monkeypatch.setitem(LAWS, "outliers", Outliers)
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random((800, 1)) < 0.1, INFLATION**0.5, 1)
    return bv.fit((sizes * rng.normal(size=(800, 2))).cumsum(axis=0), rank=0, k_ar_diff=0)


@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.parametrize("sampler", ["sample_relations", "sample_joint"])
def test_it_is_sampled_read_back_and_forecast(fit, sampler):
    idata = getattr(fit, sampler)(draws=300, chains=2, errors="outliers")
    assert float(idata.posterior["outlier_share"].mean()) == pytest.approx(0.1, abs=0.03)
    np.testing.assert_allclose(idata.posterior["sigma"].mean(), mean_variance(0.1) ** 0.5, rtol=0.1)

    steps = fit.forecast(40, posterior=idata).diff("step")
    assert float((abs(steps) > 4).mean()) == pytest.approx(0.2 * stats.norm.sf(0.8), abs=0.012)
    assert bv.check_posterior(fit, idata)["ok"]["tails (mean kurtosis)"]

    draw = read_draws(fit.record, idata)[:1]
    share, errors = draw.errors.share[0], draw.residuals(draw.n_obs)[0]
    calm = draw.errors.covariance.matrix()[0] / mean_variance(share)
    densities = [stats.multivariate_normal(cov=x * calm).pdf(errors) for x in (1, INFLATION)]
    expected = np.log(np.dot([1 - share, share], densities))
    np.testing.assert_allclose(idata.log_likelihood["changes"][0, 0].sum("series"), expected)


@pytest.mark.slow
def test_it_is_declared_in_pymc(fit):
    import pymc as pm

    model = pm.do(bv.build_relations_model(fit, errors="outliers"), {"outlier_share": 0.1})
    changes = pm.draw(model["changes"], random_seed=0)
    assert stats.kurtosis(changes[:, 0]) > 4
