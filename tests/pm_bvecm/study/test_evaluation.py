import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.ar_model import ar_select_order

import pm_bvecm as bv
from pm_bvecm.study.baselines import fit_baselines
from pm_bvecm.study.differences import diebold_mariano
from pm_bvecm.study.evaluation import scored
from tests.helpers import autoregression, short_chains

QUICK = {"steps": [1, 4], "every": 5, "refit": 100, "draws": 100, "chains": 2}


def test_the_score_is_the_normal_laws():
    draws, outcome = np.random.default_rng(0).normal(1, 2, 200_000), 4.0
    law, z = stats.norm(), 1.5
    exact = 2 * (z * (2 * law.cdf(z) - 1) + 2 * law.pdf(z) - np.pi**-0.5)
    assert scored(draws, outcome, 0.9) == pytest.approx((exact, 9, True), rel=0.01)
    assert not scored(draws, outcome, 0.8)[2]


def test_the_autoregression_is_statsmodels():
    rng = np.random.default_rng(1)
    changes = 0.3 + autoregression(rng, 400, 0.6)
    changes[2:] -= 0.3 * changes[:-2]
    levels = np.r_[0, changes.cumsum()]
    ours, theirs = (
        fit_baselines(levels)["autoregression"],
        ar_select_order(changes, 12, "aic").model.fit(),
    )
    np.testing.assert_allclose(ours.slopes, theirs.params)
    expected = levels[-1] + theirs.forecast(5).cumsum()
    np.testing.assert_allclose(
        ours.paths(levels, 5, 100_000, rng).mean(axis=0), expected, atol=0.05
    )


def test_the_volatile_autoregression_follows_the_volatility():
    rng = np.random.default_rng(2)
    levels = (rng.standard_normal(600) * np.geomspace(3, 0.3, 600)).cumsum()
    paths = fit_baselines(levels)["volatile autoregression"].paths(levels, 1, 5000, rng)
    assert paths.std() == pytest.approx(0.33, rel=0.3)


def test_standard_errors_allow_for_overlap():
    shocks = np.random.default_rng(3).standard_normal((103, 2000))
    sums = sum(shocks[lag : 100 + lag] for lag in range(4))
    errors = diebold_mariano(sums, overlap=4).standard_error
    assert np.mean(errors**2) ** 0.5 == pytest.approx(sums.mean(axis=0).std(), rel=0.1)


@pytest.mark.parametrize(("count", "overlap"), [(8, 1), (20, 4), (60, 1), (60, 12), (100, 4)])
def test_p_values_hold_their_level_for_equally_good_overlapping_forecasts(count, overlap):
    """Two forecasters err by the same shocks, and by a lasting noise of their own."""
    rng = np.random.default_rng(count + overlap)
    shocks = rng.standard_t(5, (3, count + overlap, 4000))
    volatility = np.exp(0.1 * rng.standard_normal(shocks.shape[1:]).cumsum(axis=0))
    shared, *own = sum((shocks * volatility)[:, lag : count + lag] for lag in range(overlap))
    one, other = (abs(shared + 0.5 * noise) for noise in own)
    assert 0.02 < (diebold_mariano(one - other, overlap).p_value < 0.05).mean() < 0.065
    better = diebold_mariano(abs(0.3 * shared) - other, overlap)
    assert (better.p_value < 0.05).mean() > 0.15


@pytest.fixture(scope="module")
def data():
    shocks = np.random.default_rng(4).standard_normal((400, 2))
    walk = shocks[:, 0].cumsum()
    levels = {"leader": walk, "follower": np.r_[0, walk[:-1]] + 0.3 * shocks[:, 1]}
    return pd.DataFrame(levels, pd.date_range("1980", periods=400, freq="MS"))


@pytest.fixture(scope="module")
def result(data):
    return bv.evaluate_forecasts(data, **QUICK)


@short_chains
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_a_relation_helps_the_series_that_adjusts_and_no_other(result):
    table = result.table.xs((1, "autoregression"), level=["step", "model"])
    z = table["crps_difference"] / table["crps_difference_se"]
    assert z["follower"] < -3 and abs(z["leader"]) < 2.5 and (table["origins"] == 40).all()
    assert table["crps_difference_p_value"]["follower"] < 0.05
    ratios = (table["crps"] + table["crps_difference"]) / table["crps"]
    assert result.overall().loc[(1, "pm-bvecm"), "crps"] == pytest.approx(stats.gmean(ratios))
    assert 0.8 < result.overall().loc[(1, "pm-bvecm"), "coverage"] < 0.98
    assert "40 origins, 1996-09-01 to" in result.summary()
    line = next(x for x in bv.plots.forecast_scores(result).lines if x.get_label() == "pm-bvecm")
    assert line.get_ydata()[0] == pytest.approx(stats.gmean(ratios))


@short_chains
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_later_rows_and_the_number_of_jobs_change_no_earlier_score(data, result):
    changed = data.copy()
    changed.iloc[330:] = 50 * changed.iloc[330:] ** 2
    other = bv.evaluate_forecasts(changed, n_jobs=2, **QUICK).scores
    early = other.index.get_level_values("origin") < data.index[326]
    pd.testing.assert_frame_equal(other[early], result.scores[early])
    assert not np.allclose(other[~early], result.scores[~early])


@short_chains
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_origins_with_gaps_are_skipped_or_modelled(data):
    gappy, last = data.copy(), {"steps": 1, "start": data.index[396], "every": 1, "draws": 50}
    gappy.iloc[397, 1] = np.nan
    for options, count in (({"clean": True, "refit": 9}, 2), ({"gaps": "model"}, 3)):
        table = bv.evaluate_forecasts(gappy, **last, **options).table
        assert table.xs("pm-bvecm", level="model")["origins"].tolist() == [count, count - 1]
        assert table["crps_difference_se"].isna().all()
    gappy.iloc[:190, 0] = np.nan
    with pytest.raises(bv.InputError, match=r"origin 1996-09-01.*later start"):
        bv.evaluate_forecasts(gappy, gaps="model")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": [0]}, "steps must"),
        ({"steps": 300}, "300 after it"),
        ({"start": "1980-03"}, "20 rows before"),
        ({"every": 0}, "every must"),
        ({"exog": np.ones(400)}, "later rows"),
    ],
)
def test_impossible_studies_are_refused(data, options, cause):
    with pytest.raises(bv.InputError, match=cause):
        bv.evaluate_forecasts(data, **options)


@short_chains
def test_a_quarterly_series_among_monthly_ones_has_baselines_of_its_own_pace():
    shocks = np.random.default_rng(0).normal(size=(240, 2)) + np.array([0, 3])
    data = pd.DataFrame(shocks.cumsum(axis=0), columns=["monthly", "quarterly"])
    data.loc[data.index % 3 > 0, "quarterly"] = np.nan
    options = {"gaps": "model", "rank": 0, "every": 30, "draws": 50, "errors": "normal"}
    table = bv.evaluate_forecasts(data, steps=[6], start=150, **options).table
    assert table.loc[("quarterly", 6, "autoregression"), "squared_error"] < 4 * 6
    with pytest.warns(bv.DataWarning, match="no scores for 'quarterly'"):
        bv.evaluate_forecasts(data, steps=[1], start=210, **options)
