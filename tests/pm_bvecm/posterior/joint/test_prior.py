import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pm_bvecm as bv
from pm_bvecm.posterior.gibbs.keeping import Kept
from pm_bvecm.posterior.joint import prior, sampling
from pm_bvecm.support.compat import groups_of
from tests import calibration

DRAWS = ["chain", "draw"]


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.simulate("lagged", n_series=3, rank=1, n_obs=150).data)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["small", "shortlist"])
def test_its_draws_match_those_by_rejection(case):
    spec, rng = calibration._joint_model(case), np.random.default_rng(0)
    kept = Kept.of(spec.short, 400, 5)
    sampling.stable_draws(spec, prior._states(spec, 30, 400, rng), kept, lambda _: None, 200)
    theirs = [calibration._joint_from_prior(spec, rng)[1] for _ in range(400)]
    for name, values in kept.raw.items():
        ours, expected = values[:, -1].reshape(400, -1), [np.ravel(x[name]) for x in theirs]
        for entry in range(min(ours.shape[1], 3)):
            drawn = ours[:, entry].astype(float), np.array(expected, float)[:, entry]
            if name == "included":  # a small system's slots are interchangeable
                drawn = ours.sum(axis=1), np.sum(expected, axis=1)
            elif name in ("weight", "loading", "terms"):  # these are 0 in an empty slot
                drawn = tuple(abs(x[x != 0]) for x in drawn)
            assert stats.ks_2samp(*drawn, method="asymp").pvalue > 0.001, (name, entry)


@pytest.mark.parametrize("errors", ["normal", "volatile", "separate"])
def test_forecasts_and_responses_take_it(fit, errors):
    drawn = fit.sample_joint(prior_only=True, draws=100, tune=20, errors=errors)
    assert "posterior" not in groups_of(drawn) and drawn.prior["rank"].std() > 0.5
    paths, usual = fit.forecast(1, posterior=drawn), fit.data.diff().std().to_numpy()
    assert "of the prior" in paths.attrs["note"]
    width = np.ptp(paths.quantile([0.25, 0.75], DRAWS).to_numpy(), axis=0)[0] / usual
    assert (width > 1).all() and (width < 10).all()
    assert np.isfinite(fit.irf(20, posterior=drawn)).all()
    assert bv.plots.rank_posterior(drawn).get_title() == "Prior of the rank"


def test_the_plot_of_the_rank_takes_joint_draws(fit):
    drawn = fit.sample_joint()
    shares = np.bincount(drawn.posterior["rank"].to_numpy().ravel(), minlength=4) / 4000
    assert [x.get_height() for x in bv.plots.rank_posterior(drawn).patches] == pytest.approx(shares)
    with pytest.raises(bv.InputError, match="hold the rank fixed"):
        bv.plots.rank_posterior(fit.sample_relations())


def test_the_log_prior_is_that_of_the_twin(fit):
    with pytest.warns(bv.ConvergenceWarning):
        drawn = fit.sample_relations(10, 2, tune=5, errors="separate")
    model = bv.build_relations_model(fit, errors="separate")
    assert {"lag_scale", "own_nu", "volatility_step", "weights", "core_alpha"} <= set(
        drawn.log_prior
    )
    for name, ours in drawn.log_prior.items():
        free = f"{name}_above_two" if name.endswith("nu") else name
        theirs = pm.logp(model[free], drawn.posterior[free][0, 0].to_numpy()).eval()
        np.testing.assert_allclose(ours[0, 0], theirs, rtol=1e-5)


def test_gaps_are_refused(fit):
    gappy = fit.data.mask(fit.data.index.to_series().eq(fit.data.index[50]), axis=0)
    with pytest.raises(bv.InputError, match="no fit with gaps"):
        bv.fit(gappy, gaps="model").sample_joint(prior_only=True)
