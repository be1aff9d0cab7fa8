import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.cli.main import run

DRAWS = ["chain", "draw"]


@pytest.fixture(scope="module")
def data():
    levels = bv.simulate(n_series=2, rank=1, n_obs=119, speed=0.5).data
    levels = (levels / levels.diff().std()).to_numpy()
    columns = {"gdp": 100 * np.exp(levels[:, 0] / 100), "rate": levels[:, 1]}
    return pd.DataFrame(columns, pd.date_range("1990", periods=120, freq="QS", name="date"))


@pytest.fixture(scope="module")
def fit(data):
    return bv.fit(data, rank=1, log=["gdp"])


def test_growth_is_that_of_each_path_after_the_data(fit, data):
    levels, growth = fit.forecast(6), fit.forecast(6, growth=4)
    path = pd.concat([data, levels[1, 7].to_pandas()], ignore_index=True)
    expected = np.c_[100 * path["gdp"].pct_change(4), path["rate"].diff(4)][-6:]
    np.testing.assert_allclose(growth[1, 7], expected)
    assert growth.attrs["growth"] == 4 and growth["time"].equals(levels["time"])


def test_the_fan_chart_opens_from_the_growth_of_the_past(fit, data):
    ax = bv.plots.fan_chart(fit, fit.forecast(6, growth=4), "gdp", history=10)
    observed, median = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(observed, 100 * data["gdp"].pct_change(4)[-10:])
    assert median[0] == observed[-1] and ax.get_ylabel() == "percent growth over 4 rows"


def test_a_scenario_is_still_of_levels(fit, data):
    paths = fit.forecast(3, growth=1, given={"rate": data["rate"].iloc[-1] + 1}).sel(series="rate")
    np.testing.assert_allclose(paths[0, :5], np.tile([1, 0, 0], (5, 1)), atol=1e-12)
    assert paths["given"].all()


def test_growth_starts_from_each_draws_nowcast(data, tmp_path, capsys):
    ragged = data.copy()
    ragged.iloc[-1, 0] = np.nan
    fit = bv.fit(ragged, rank=1, log=["gdp"], gaps="model")
    idata = fit.sample_relations(priors=bv.Priors(mean_drift=0))  # moving means would shift it
    nowcast = np.exp(idata.latent["levels"].sel(series="gdp")[..., -1].to_numpy())
    levels, growth = (fit.forecast(2, posterior=idata, growth=x) for x in (None, 1))
    np.testing.assert_allclose(growth[:, :, 0, 0], 100 * (levels[:, :, 0, 0] / nowcast - 1))
    of_nowcast = np.median(100 * (nowcast / data["gdp"].iloc[-2] - 1))
    assert growth.attrs["unobserved_median"] == pytest.approx([of_nowcast])
    bars = bv.plots.fan_chart(fit, growth, "gdp").containers[0]
    assert bars.lines[0].get_ydata() == pytest.approx([of_nowcast])

    ragged.to_csv(tmp_path / "data.csv")
    flags = "--steps 1 --growth 1 --rank 1 --gaps model --log-series gdp -q --csv"
    assert not run(["forecast", str(tmp_path / "data.csv"), *flags.split(), str(tmp_path / "out")])
    medians = pd.read_csv(tmp_path / "out", index_col=[0, 1])["median"]["gdp"]
    assert medians.tolist() == pytest.approx([of_nowcast, np.median(growth[:, :, 0, 0])], abs=0.05)


def test_growth_counts_periods_and_not_the_rows_that_were_kept(data):
    with pytest.warns(bv.DataWarning):
        fit = bv.fit(data.drop(data.index[-2]), rank=1, log=["gdp"])
    with pytest.warns(bv.DataWarning, match="growth of 1 step"):
        growth = fit.forecast(4, growth=4).sel(series="rate")
    expected = fit.forecast(4).sel(series="rate")[0, 0] - data["rate"].to_numpy()[-4:]
    np.testing.assert_allclose(growth[0, 0], np.where([0, 0, 1, 0], np.nan, expected))


def test_scores_of_growth(data):
    study = {"steps": [1, 3], "start": data.index[100], "every": 4, "refit": 99, "rank": 1}
    levels, growth = (
        bv.evaluate_forecasts(data, log=["gdp"], growth=x, **study).scores["crps"]
        for x in (None, 2)
    )
    # Within the span of the growth, its base is known. Beyond it, the first shock drops out.
    np.testing.assert_allclose(growth["rate"][1], levels["rate"][1])
    np.testing.assert_allclose(growth["gdp"][1], 100 * levels["gdp"][1], rtol=0.06)
    walk, origin = growth["rate"][3]["random walk"], data.index[100]
    size = np.sqrt(2 * (data["rate"][:origin].diff() ** 2).mean())
    outcome = data["rate"].diff(2).iloc[103]
    draws = np.random.default_rng(0).normal(0, size, (2, 100_000))
    expected = abs(draws[0] - outcome).mean() - abs(draws[0] - draws[1]).mean() / 2
    assert walk[origin] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("growth", "cause"), [(0, "growth must"), (1.5, "growth must"), (120, "only")]
)
def test_an_impossible_growth_is_refused(fit, growth, cause):
    with pytest.raises(bv.InputError, match=cause):
        fit.forecast(2, growth=growth)
