import numpy as np
import pytest

import pm_bvecm as bv
from map_em.vecm.dynamics import Dynamics, LagOperator
from pm_bvecm.study.scenarios import run_vecm
from tests.calibration import JOINT_CASES, joint_p_values
from tests.helpers import autoregression, is_stable, members, short_chains
from tests.pm_bvecm.posterior.test_workflow import assert_summary_is_right

DRAWS, FEW = ["chain", "draw"], {"draws": 200, "chains": 2, "tune": 60}
RUNS = {"shortlist": (200, 20), "separate": (100, 8)}


@short_chains
@pytest.mark.slow
@pytest.mark.parametrize("case", JOINT_CASES)
def test_simulation_based_calibration(case):
    p_values = joint_p_values(case, *RUNS.get(case, (400, 8)), seed=0)
    assert "rank" in p_values and p_values.min() > 0.01 / len(p_values) and p_values.median() > 0.2


def test_stability_agrees_with_the_roots_of_the_levels():
    rng = np.random.default_rng(0)
    beta = rng.normal(size=(300, 3, 3)) * (rng.random((300, 1, 3)) < 0.5)
    alpha, gamma = (
        0.1 * rng.normal(size=beta.shape) - 0.15 * beta,
        rng.normal(0, 0.25, (300, 2, 3, 3)),
    )
    ranks = beta.any(axis=1).sum(axis=1)
    expected = list(map(is_stable, alpha @ beta.mT, gamma, ranks))
    stable = Dynamics(alpha, beta, LagOperator.of(gamma)).is_stable()
    assert stable.tolist() == expected and 0.2 < np.mean(expected) < 0.8


@pytest.fixture(scope="module")
def truth():
    return bv.simulate("small", n_series=3, rank=1, n_obs=600, random_seed=1)


@short_chains
@pytest.mark.slow
@pytest.mark.parametrize("code", ["co", "coli", "ci"])
def test_given_a_clear_rank_it_agrees_with_the_held_relations(truth, code):
    fit = bv.fit(truth.data, rank=1, sparse=False, k_ar_diff=1, deterministic=code, seasons=4)
    joint, idata = fit.sample_joint(draws=500, chains=2), fit.sample_relations(500, 2)
    draws, held = joint.posterior, idata.posterior
    alpha, clear = held["alpha"].rename(series="equation"), draws["rank"] == 1
    pairs = {
        "Pi": (alpha * held["beta"]).sum("relation"),
        **{k: held[k] for k in ("outside", "gamma", "cov")},
    }
    if "i" in code:
        pairs["Pi_inside"] = (alpha * held["inside"]).sum("relation")
    assert clear.mean() > 0.8
    for name, theirs in pairs.items():
        ours = draws[name].where(clear)
        assert (abs(ours.mean(DRAWS) - theirs.mean(DRAWS)) < 0.4 * theirs.std(DRAWS)).all(), name
        assert (abs(np.log(ours.std(DRAWS) / theirs.std(DRAWS))) < 0.25).all(), name
    ours, theirs = (fit.forecast(8, posterior=one) for one in (joint, idata))
    assert (abs(ours.mean(DRAWS) - theirs.mean(DRAWS)) < 0.2 * theirs.std(DRAWS)).all()
    assert_summary_is_right(joint)


@short_chains
@pytest.mark.slow
def test_draws_are_stable_systems_of_their_rank_and_follow_the_series(truth):
    data, units = truth.data[:70], np.array([1e3, 1, 1e-2])
    fit = bv.fit(data)
    idata = fit.sample_joint(draws=500)
    draws = idata.posterior
    assert draws.sizes["lag"] == 4 and len(np.unique(draws["rank"])) > 2
    assert all(map(is_stable, *(draws[name].values[0] for name in ("Pi", "gamma", "rank"))))
    other = bv.fit((data * units + 50).iloc[:, ::-1]).sample_joint(draws=500).posterior
    back = other["Pi"].values[..., ::-1, ::-1] * units / units[:, None]
    assert (
        abs(back.mean(axis=(0, 1)) - draws["Pi"].mean(DRAWS)) < 0.2 * draws["Pi"].std(DRAWS)
    ).all()
    assert abs(other["rank"].mean() - draws["rank"].mean()) < 0.15
    assert bv.check_posterior(fit, idata)["ok"].all()
    for needs_names in (
        bv.summarize_relations,
        lambda x: bv.fit(data, rank=1).common_trends(posterior=x),
    ):
        with pytest.raises(bv.InputError, match=r"named relations|another fit"):
            needs_names(idata)


@short_chains
@pytest.mark.slow
def test_forecasts_are_those_of_each_draw_and_average_over_the_rank_by_default(truth):
    fit, levels = bv.fit(truth.data[:200]), truth.data[:200].to_numpy()
    idata = fit.sample_joint(**FEW)
    mean, recent = idata.posterior.mean(DRAWS), np.diff(levels, axis=0)[:-5:-1]
    expected = levels[-1] + mean["Pi"].values @ levels[-1] + mean["outside"].values[0]
    expected += np.einsum("lij,lj->i", mean["gamma"].values, recent)
    paths = fit.forecast(1, posterior=idata)[:, :, 0]
    assert (abs(paths.mean(DRAWS) - expected) < 4 * paths.std(DRAWS) / 20).all()
    assert "average over the rank" in fit.irf(1).attrs["note"]
    assert "held" in bv.fit(truth.data[:200], rank=1).forecast(1).attrs["note"]
    assert "held" in fit.forecast_spreads(1).attrs["note"]


@short_chains
@pytest.mark.slow
def test_among_many_each_candidate_has_a_probability_and_three_ties_count_as_two():
    rng = np.random.default_rng(3)
    levels = (rng.normal(size=(300, 16)) + rng.normal(size=(300, 1))).cumsum(axis=0)
    for one in (1, 2):
        levels[:, one] = levels[:, 0] + autoregression(rng, 300, 0.6)
    levels[:, 4] = 2 * levels[:, 3] + autoregression(rng, 300, 0.6)
    fit = bv.fit(levels)
    idata = fit.sample_joint(**FEW)
    draws, chances = idata.posterior, idata.posterior["included"].mean(DRAWS).to_series()
    assert (draws["rank"] == 3).mean() > 0.8 and "shortlist" in draws.attrs["note"]
    among = chances[[set(name.split(" & ")) <= {"y1", "y2", "y3"} for name in chances.index]]
    assert among.tolist() == [1, 1]  # the third pair would only restate these
    assert frozenset({"y4", "y5"}) in members(fit.beta) and chances["y5 & y4"] > 0.99
    assert float(draws["weight"].sel(member="y4 in y5 & y4").mean()) == pytest.approx(-2, abs=0.05)
    paths = fit.forecast(30, posterior=idata).sel(step=30)
    assert (paths.sel(series="y5") - 2 * paths.sel(series="y4")).std() < 2
    assert_summary_is_right(idata)


@short_chains
def test_a_chain_of_strong_pairs_is_not_closed_into_a_cycle():
    data = bv.simulate("paper", n_series=30, rank=5, n_obs=300).data
    assert (bv.fit(data, rank=0).sample_joint(**FEW).posterior["rank"] == 5).mean() > 0.8


@short_chains
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
@pytest.mark.filterwarnings("ignore:By the last")  # an exact copy has smaller errors than any model
@pytest.mark.parametrize("kind", ["rounded total", "late copy"])
def test_an_identity_counts_as_a_relation(kind):
    walks = np.random.default_rng(5).normal(size=(151, 2)).cumsum(axis=0)
    third = (walks[1:].sum(axis=1) if kind == "rounded total" else walks[:-1, 0]).round(2)
    fit = bv.fit(np.c_[walks[1:], third])
    idata = fit.sample_joint(**FEW)
    assert idata.posterior["rank"].min() == 1 and (idata.posterior["rank"] == 1).mean() > 0.6
    paths = fit.forecast(6, posterior=idata).values
    gaps = paths[..., :2].sum(axis=3)[..., 1:] if kind == "rounded total" else paths[..., :-1, 0]
    assert np.quantile(abs(gaps - paths[..., 1:, 2]), 0.9) < 0.05


@pytest.mark.parametrize("unit", [1, 10, 1e-4])
@pytest.mark.parametrize(("derive", "named"), [("shift", "determine 'c'"), ("diff", "'y1', 'c'")])
def test_an_exact_lag_or_difference_is_named_and_gets_no_rank(derive, named, unit):
    data = unit * bv.simulate(n_series=2, rank=0, n_obs=200).data
    with pytest.warns(bv.DataWarning, match=named):
        fit = bv.fit(data.assign(c=getattr(data["y1"], derive)()).dropna())
    assert "Earlier rows" in fit.summary() and "probability" not in fit.summary()
    for call in (fit.sample_joint, fit.rank_posterior, fit.rank_table):
        with pytest.raises(bv.InputError, match="drop the derived"):
            call()


@short_chains
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_too_few_rows_for_all_series_take_the_shortlist():
    fit = bv.fit(bv.simulate(n_series=10, rank=0, n_obs=25).data)
    draws = fit.sample_joint(**FEW).posterior
    assert "shortlist" in draws.attrs["note"] and (draws["rank"] == 0).mean() > 0.5


@short_chains
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_explosive_data_get_a_message_and_still_a_forecast():
    shocks, own = np.random.default_rng(6).normal(size=(120, 2)), np.array([[1.0], [0]])
    fit = bv.fit(run_vecm(shocks, 0.08 * own, own, 0.0), k_ar_diff=0)
    with pytest.raises(bv.InputError, match="explosive"):
        fit.sample_joint(**FEW)
    with pytest.warns(bv.ModelWarning, match="explosive"):
        assert "held" in fit.irf(2).attrs["note"]
    assert "no probabilities" in fit.summary()


@short_chains
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_every_seed_keeps_what_the_fit_confirmed(real_data):
    fit = bv.fit(bv.read_panel(real_data / "panels/us_state_unemployment.csv"))
    sure = members(fit.beta.loc[:, fit.relations["p_value"] <= 0.01])
    first, second = (
        fit.sample_joint(draws=10, tune=10, chains=1, errors="normal", random_seed=seed).posterior
        for seed in (1, 2)
    )
    assert list(first["candidate"]) == list(second["candidate"])
    always = first["candidate"][first["included"].all(DRAWS)].to_numpy()
    assert sure and sure <= {frozenset(name.split(" & ")) for name in always}
