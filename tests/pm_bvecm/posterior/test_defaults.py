"""The posterior that a fit draws by itself, and what is said of chains."""

import pickle
import re
import time

import arviz as az
import numpy as np
import pytest
from scipy import signal

import pm_bvecm as bv
from pm_bvecm.dynamics import forecast
from pm_bvecm.posterior import defaults
from pm_bvecm.posterior.diagnostics import Mixing
from pm_bvecm.support import progress


@pytest.fixture(scope="module")
def data():
    return bv.simulate(n_series=2, rank=1, n_obs=150, speed=0.5).data


@pytest.fixture
def runs(monkeypatch):
    made, original = [], defaults.default_posterior

    def counted(record, **settings):
        made.append(settings)
        return original(record, **settings)

    monkeypatch.setattr(defaults, "default_posterior", counted)
    return made


def test_a_fit_samples_once_and_hands_that_on_through_apply(data, runs):
    fit = bv.fit(data[:140])
    later = fit.apply(data).forecast(3)
    first, responses = fit.forecast(3), fit.irf(2)
    assert fit.apply(data[:145]).apply(data).forecast(3).equals(later)
    assert fit.forecast(3).equals(first) and len(runs) == 1
    posterior = fit.sample_joint()
    assert fit.forecast(3, posterior=posterior).equals(first)
    assert fit.irf(2, posterior=posterior).equals(responses)
    assert not pickle.loads(pickle.dumps(fit)).record.kept


def test_results_do_not_depend_on_earlier_calls(data, runs):
    fit = bv.fit(data, rank=1)
    fit.forecast(2)
    assert fit.forecast(2, random_seed=1).equals(bv.fit(data, rank=1).forecast(2, random_seed=1))
    fit.forecast(2, random_seed=None)
    assert [one["random_seed"] for one in runs] == [0, 1, 1]


def test_long_work_says_what_it_is_doing(data, monkeypatch, caplog):
    caplog.set_level("WARNING", "pm_bvecm")
    with progress.announcing("quick"):
        pass
    monkeypatch.setattr(progress, "DELAY", 0.01)
    fit = bv.fit(data)
    fit.summary(), fit.irf(1), fit.forecast(1)
    time.sleep(0.05)
    said = [x.message for x in caplog.records if x.name == "pm_bvecm"]
    assert len(said) == 2 and "summary is sampling" in said[0] and "irf() is sampling" in said[1]


def test_a_warning_names_its_call_and_draws_that_are_enough(data):
    fit = bv.fit(data)
    with pytest.warns(bv.ConvergenceWarning, match=r"in sample_joint\(\)") as said:
        fit.sample_joint(draws=50)
    fit.sample_joint(draws=int(re.search(r"draws=(\d+)", str(said[0].message))[1]))


def test_the_warning_of_a_default_names_the_call_and_its_argument(data, monkeypatch):
    original = defaults.default_posterior
    monkeypatch.setattr(defaults, "default_posterior", lambda x, **y: original(x, draws=20, **y))
    fit = bv.fit(data, rank=1)
    for call in (fit.irf, fit.fevd, fit.forecast, fit.forecast_spreads):
        remedy = rf"in {call.__name__}\(\).*posterior=fit.sample_relations\(draws=1000\)"
        with pytest.warns(bv.ConvergenceWarning, match=remedy):
            call(2)


def test_a_forecast_warns_when_its_chains_give_different_futures(data):
    paths = bv.fit(data, rank=1).forecast(2)
    paths[0] += paths.std(["chain", "draw"])
    with pytest.warns(bv.ConvergenceWarning, match="R-hat is 1.[01]"):
        forecast.Forecast(paths, None).warn_unless_converged("forecast")


def test_the_slowest_of_many_entries_is_found():
    noise = np.random.default_rng(0).standard_normal((4, 500, 300))
    noise[..., 123] = signal.lfilter([1], [1, -0.9], noise[..., 123])
    mixing = Mixing.of([noise])
    assert (mixing.r_hat, mixing.ess) == (az.rhat(noise[..., 123]), az.ess(noise[..., 123]))


def test_chains_that_never_meet_get_a_bound_on_r_hat():
    stuck = np.repeat([[0.0], [0.0], [0.0], [1.0]], 500, axis=1)
    stuck[0, 7] = 1
    with pytest.warns(bv.ConvergenceWarning, match="R-hat is above 10, .* too far apart"):
        Mixing.of([stuck]).warn("sample_joint")
