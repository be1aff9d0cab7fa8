"""The estimates' responses with bootstrap bands, and the multipliers."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from map_em.vecm.resampling import refitted, resampled_panels
from tests.helpers import short_chains

DENMARK = bv.example("denmark")
MODEL = {"k_ar_diff": 1, "deterministic": "ci", "seasons": 4}
DRAWS = ["chain", "draw"]


@pytest.fixture(scope="module")
def denmark():
    return bv.fit(DENMARK, rank=1, method="johansen", **MODEL)


def test_the_responses_are_those_of_statsmodels(denmark):
    theirs = VECM(DENMARK.to_numpy(), coint_rank=1, **MODEL).fit().irf(8)
    for kind, expected in {"orthogonalised": theirs.orth_irfs, "unit": theirs.irfs}.items():
        np.testing.assert_allclose(
            denmark.irf(8, kind=kind, method="ml")["estimate"], expected, atol=1e-9
        )


@pytest.mark.parametrize(("is_johansens", "tolerance"), [(True, 1e-6), (False, 0.01)])
def test_each_bootstrap_fit_is_the_maximum_of_its_likelihood(is_johansens, tolerance):
    data = bv.simulate("small", n_series=3, rank=1, n_obs=400).data
    record = bv.fit(data / data.diff().std(), rank=1, method="johansen", **MODEL).record
    panels = resampled_panels(record.system, record.vecm, 3, np.random.default_rng(0))
    ours, covariance = refitted(record.system, record.vecm, panels, is_johansens=is_johansens)
    for draw, panel in enumerate(panels):
        theirs = VECM(panel, coint_rank=1, **MODEL).fit()
        found = ours.alpha[draw] @ ours.beta[draw].T, ours.lags.slopes[draw, 0], covariance[draw]
        expected = theirs.alpha @ theirs.beta.T, theirs.gamma, theirs.sigma_u
        np.testing.assert_allclose(found, expected, atol=tolerance)


def test_the_band_of_a_walk_is_that_of_a_standard_deviation():
    walks = np.random.default_rng(0).normal(size=(801, 2)).cumsum(axis=0)
    bands = bv.fit(walks, rank=0, k_ar_diff=0).irf(1, method="ml").isel(response=0, shock=0)
    np.testing.assert_allclose(bands["high"] - bands["estimate"], 1.645 / np.sqrt(1600), rtol=0.15)


def test_a_sparse_fit_keeps_its_zeros_in_the_bootstrap():
    fit = bv.fit(bv.example("pairs"))
    bands = fit.irf(3, kind="unit", method="ml", shocks=["y1", "y14"]).sel(step=1)
    assert (bands["high"].sel(shock="y1").drop_sel(response="y1") == 0).all()
    own = bands.sel(shock="y14", response="y14")
    assert own["estimate"] == pytest.approx(1 + fit.pi.loc["y14", "y14"])
    assert own["high"] - own["estimate"] == pytest.approx(
        1.645 * fit.stderr_alpha.loc["y14"].max(), rel=0.25
    )


def test_identified_shocks_have_bands_too(denmark):
    zeros = pd.DataFrame(np.where(np.tri(4), np.nan, 0), DENMARK.columns, DENMARK.columns)
    ours = denmark.identify(impact=zeros).irf(4, method="ml")
    plain = denmark.irf(4, kind="orthogonalised", method="ml")
    np.testing.assert_allclose(ours.to_dataarray(), plain.to_dataarray(), atol=1e-7)
    with pytest.raises(bv.InputError, match="Signs identify only a set"):
        denmark.identify(signs={"up": {"lrm": 1}}).irf(method="ml")


@short_chains
def test_both_methods_share_a_plot(denmark):
    drawn = denmark.irf(4, posterior=denmark.sample_relations(draws=50, chains=2, tune=20))
    bands = denmark.irf(4, method="ml")
    for lines in (
        bv.plots.impulse_response(bands, "lry", "ibo").lines,
        bv.plots.impulse_grid(drawn, beside=bands)[1, 2].lines,
    ):
        expected = bands.sel(response="lry", shock="ibo").to_dataarray()
        np.testing.assert_allclose([line.get_ydata() for line in lines[-3:]], expected)
    with pytest.raises(bv.InputError, match="same kind of shock"):
        bv.plots.impulse_grid(drawn, beside=denmark.irf(4, kind="unit", method="ml"))


@short_chains
@pytest.mark.parametrize("sampler", ["sample_relations", "sample_joint"])
def test_the_multipliers_of_a_known_model(sampler):
    """The truth is ``da = -0.4 (a - b - 2 z)[t-1] + x[t] + e``, where b is a walk."""
    rng = np.random.default_rng(0)
    x, z, b = rng.normal(size=1500), *rng.normal(size=(2, 1500)).cumsum(axis=1)
    a = b + 2 * z
    for row in range(1, 1500):
        a[row] = 0.6 * a[row - 1] + 0.4 * (b + 2 * z)[row - 1] + x[row] + rng.normal()
    regressors = {"exog": pd.DataFrame({"x": x}), "exog_coint": pd.DataFrame({"z": z})}
    fit = bv.fit(pd.DataFrame({"a": a, "b": b}), **regressors)
    posterior = getattr(fit, sampler)(draws=100, chains=2, tune=50)
    passing = 0.6 ** np.arange(7)
    truth = np.c_[passing, np.r_[0, 0.8 * passing[:-1]]]
    for kind, expected in {"passing": truth, "lasting": truth.cumsum(axis=0)}.items():
        paths = fit.multipliers(6, kind=kind, posterior=posterior)
        gap = paths.sel(response="a") - paths.sel(response="b")
        np.testing.assert_allclose(gap.mean(DRAWS), expected, atol=0.15)
    assert bv.plots.impulse_grid(paths)[0, 1].get_title() == "rise in z"
