"""Rescale, shift and reorder the series: every output must change as it should, and no more.

A new output joins by adding a test that takes the ``twins`` fixture.
"""

import json
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_bvecm as bv
from pm_bvecm.cli.output import fit_json
from tests.helpers import short_chains

pytestmark = pytest.mark.filterwarnings("ignore:The posterior.s median rank")
CASES = {
    "default": ("baskets", 10, {}),
    "restricted terms": ("lagged", 6, {"deterministic": "cili", "k_ar_diff": 1, "seasons": 4}),
    "factors": ("market", 40, {"fdr": 0.05}),
    "johansen": ("dense", 4, {"sparse": False, "rank": 2, "deterministic": "coli"}),
    "algorithm1": ("paper", 6, {"method": "algorithm1"}),
    "algorithm2": ("paper", 8, {"method": "algorithm2", "n_runs": 9}),
    "trace test": ("dense", 4, {"method": "johansen", "sparse": False, "level": 0.05}),
}


@dataclass
class Twins:
    """A fit of y, and one of ``scale * (y + shift)`` with its columns shuffled."""

    plain: bv.Fit
    other: bv.Fit
    scale: pd.Series
    shift: pd.Series

    def along(self, dim):
        return xr.DataArray(self.scale.values, {dim: self.scale.index.to_numpy(str)})

    @property
    def unit(self):
        """The factor on each spread, which is that of the series whose weight is 1."""
        return self.scale[(self.plain.beta == 1).idxmax()].to_numpy()

    def back(self, frame):
        """Put a frame of the other fit in the order of the plain one."""
        names = self.scale.index
        frame = frame.loc[names] if set(frame.index) == set(names) else frame
        return frame[names] if set(frame.columns) == set(names) else frame


@pytest.fixture(scope="module", params=CASES)
def twins(request):
    scenario, size, settings = CASES[request.param]
    data = bv.simulate(scenario, n_series=size, rank=2, n_obs=300, random_seed=7).data
    rng = np.random.default_rng(list(CASES).index(request.param))
    scale = pd.Series(10 ** rng.uniform(-3, 3, size), data.columns)
    shift = rng.normal(0, 20, size) * data.diff().std()
    order = list(rng.permutation(data.columns))
    if not settings.get("sparse", True):  # Johansen's relations are normalised on the first series
        order.sort(key=lambda name: min(data.columns.get_loc(name), 2))
    fits = [bv.fit(x, **settings) for x in (data, ((data + shift) * scale)[order])]
    assert fits[0].rank == fits[1].rank == 2
    return Twins(*fits, scale, shift)


def same(found, expected):
    if isinstance(expected, xr.DataArray):
        found = found.reindex_like(expected).transpose(*expected.dims)
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    floor = 1e-7 * np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=floor)


def alike(found, expected):
    """Compare the quartiles of draws, to within their Monte Carlo error."""
    found, expected = (
        x.quantile([0.05, 0.25, 0.75, 0.95], ["chain", "draw"])
        for x in (found.reindex_like(expected), expected)
    )
    leeway = 0.2 * (expected[3] - expected[0]) + 1e-6 * abs(expected[1])
    assert (abs(found[1:3] - expected[1:3]) <= leeway).all()


def test_coefficients_and_their_errors(twins):
    plain, other, scale, back = twins.plain, twins.other, twins.scale.to_numpy(), twins.back
    ratio = scale[:, None] / twins.unit
    same(back(other.alpha) / ratio, plain.alpha)
    same(back(other.stderr_alpha) / ratio, plain.stderr_alpha)
    same(back(other.beta) * ratio, plain.beta)
    same(back(other.stderr_beta) * ratio, plain.stderr_beta)
    same(back(other.pi) * scale / scale[:, None], plain.pi)
    same(other.gamma * twins.along("series") / twins.along("equation"), plain.gamma)


def test_residuals_and_likelihood(twins):
    plain, other, scale, back = twins.plain, twins.other, twins.scale.to_numpy(), twins.back
    same(back(other.residuals) / scale, plain.residuals)
    same(back(other.fitted) / scale - twins.shift, plain.fitted)
    same(back(other.cov) / np.outer(scale, scale), plain.cov)
    jacobian = plain.n_obs * np.log(scale).sum()
    same(other.log_likelihood + jacobian, plain.log_likelihood)
    same(
        np.array([other.aic, other.bic, other.hqic]) - 2 * jacobian,
        [plain.aic, plain.bic, plain.hqic],
    )
    offset = 0 if "ci" in plain.settings.deterministic else twins.shift @ plain.beta
    same(other.spreads / twins.unit - offset, plain.spreads)


def weights_in(equation):
    """Read the weights of the series back from an equation."""
    terms = re.findall(r"([+-]) ([\d.e+-]+) (y\d+)", equation)
    return pd.Series({equation.split()[0]: 1} | {name: float(a + b) for a, b, name in terms})


def test_tables_and_printed_equations(twins):
    for table in ("relations", "candidates"):
        plain, other = getattr(twins.plain, table), getattr(twins.other, table)
        pd.testing.assert_frame_equal(
            *(x.drop(columns="equation") for x in (other, plain)), rtol=1e-4
        )
        for ours, theirs in zip(plain["equation"], other["equation"], strict=True):
            expected, found = weights_in(ours), weights_in(theirs)
            found *= twins.scale[found.index] / twins.scale[found.index[0]]
            pd.testing.assert_series_equal(found, expected.astype(float), rtol=2e-3)
    assert twins.other.rank_by_level.equals(twins.plain.rank_by_level)
    assert np.array_equal(twins.other.rank_draws, twins.plain.rank_draws)


@pytest.mark.slow
def test_text_json_and_idata_hold_the_same_numbers(twins):
    fit = twins.other
    estimates, relations = fit.idata.point_estimate, json.loads(fit_json(fit))["relations"]
    for name, key in (("alpha", "loadings"), ("beta", "weights")):
        expected = getattr(fit, name)
        same(estimates[name].to_pandas(), expected)
        same(
            pd.DataFrame([x[key] for x in relations], columns=expected.index).fillna(0).T, expected
        )
    printed = re.findall(
        r"(y\d+) (\S+) \((\S+)\)", str(fit.summary()).split("loadings")[1].split("\nr2")[0]
    )
    assert printed
    for name, value, error in printed:
        assert float(value) == pytest.approx(fit.alpha.loc[name, "r1"], rel=0.01)
        assert float(error) == pytest.approx(fit.stderr_alpha.loc[name, "r1"], rel=0.06)


def test_portfolios(twins):
    found = twins.back(twins.other.portfolios()).mul(twins.scale, axis=0)
    expected = twins.plain.portfolios()
    same((found / found.abs().sum())[expected.columns], expected)


def likelihoods_and_replications_alike(twins, plain, other):
    series, jacobian = twins.along("series"), twins.plain.n_obs * np.log(twins.scale).sum()
    alike(other.posterior["sigma"] / series, plain.posterior["sigma"])
    found, expected = (x.log_likelihood["changes"].sum(["time", "series"]) for x in (other, plain))
    alike(found + jacobian, expected)
    found, expected = (x.posterior_predictive["changes"].isel(time=9) for x in (other, plain))
    alike(found / series, expected)


@short_chains
@pytest.mark.slow
def test_the_spike_and_slab_posterior(twins):
    plain, other = (fit.sample(500, 300, 2) for fit in (twins.plain, twins.other))
    ratio = twins.along("series") / twins.along("equation")
    alike(other.posterior["Pi"] * ratio, plain.posterior["Pi"])
    for name in ("sigma2", "theta"):  # these are of scaled changes
        alike(other.posterior[name], plain.posterior[name])
    likelihoods_and_replications_alike(twins, plain, other)


@short_chains
@pytest.mark.slow
def test_the_relations_posterior_forecasts_and_responses(twins):
    plain, other, series = twins.plain, twins.other, twins.along("series")
    ours, theirs = (fit.sample_relations(400, 2) for fit in (plain, other))
    ratio = series / xr.DataArray(twins.unit, {"relation": ["r1", "r2"]})
    alike(theirs.posterior["alpha"] / ratio, ours.posterior["alpha"])
    alike(theirs.posterior["beta"] * ratio, ours.posterior["beta"])
    alike(theirs.posterior["half_life"], ours.posterior["half_life"])
    likelihoods_and_replications_alike(twins, ours, theirs)
    units = twins.along("core") * twins.along("core_bis")
    alike(theirs.posterior["cov"] / units, ours.posterior["cov"])
    shift = series.copy(data=twins.shift.values)
    alike(other.forecast(3, posterior=theirs) / series - shift, plain.forecast(3, posterior=ours))
    some = {"shocks": ["y1", "y2"], "responses": ["y2", "y3"]}
    found = other.irf(3, posterior=theirs, **some) / twins.along("response")
    alike(found, plain.irf(3, posterior=ours, **some))
    alike(other.fevd(3, posterior=theirs, **some), plain.fevd(3, posterior=ours, **some))


@pytest.mark.slow
def test_classical_tests(twins):
    plain, other, scale = twins.plain, twins.other, twins.scale
    same(other.rank_table(draws=19), plain.rank_table(draws=19))
    same(other.lag_table().diff(), plain.lag_table().diff())
    found, expected = other.diagnostics(), plain.diagnostics().drop(("normality", "(all)"))
    same(found.loc[expected.index], expected)  # the joint test of normality depends on the order
    first, second, third = plain.data.columns[:3]
    verdicts = [
        fit.test_restrictions([{first: unit[first], second: unit[second]}], None, third, draws=19)
        for fit, unit in ((plain, scale**0), (other, scale))
    ]
    same(*([test.statistic, test.df, test.bootstrap_p_value] for test in verdicts))
    same(twins.back(verdicts[1].fit.pi) * scale / scale.to_numpy()[:, None], verdicts[0].fit.pi)


def test_given_relations(twins):
    given = [twins.plain.beta, twins.plain.beta.div(twins.scale, axis=0) * twins.unit]
    plain, other = (
        bv.fit(x.data, beta=beta) for x, beta in zip((twins.plain, twins.other), given, strict=True)
    )
    same(other.relations[["p_value", "half_life"]], plain.relations[["p_value", "half_life"]])


@pytest.mark.filterwarnings("ignore:.*hardly reverted")
def test_new_rows(twins):
    plain, other, data = twins.plain, twins.other, twins.plain.data
    later = (data[-30:][::-1] + 0.1 * data.diff().std()).set_axis(
        data.index[-30:] + pd.offsets.BDay(30)
    )
    moved = (later + twins.shift) * twins.scale
    same(twins.back(other.apply(moved).residuals) / twins.scale, plain.apply(later).residuals)
    found, expected = other.monitor(moved), plain.monitor(later)
    same(found.z, expected.z)
    np.testing.assert_allclose(found.evidence, expected.evidence, 0.35, 1e-6)  # to simulation error
