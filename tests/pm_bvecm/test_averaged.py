"""A quarterly average among monthly series, whose true months are known."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pm_bvecm as bv
from pm_bvecm.cli.main import cli
from tests.helpers import short_chains
from tests.pm_bvecm.combinations.economy import DATES, FITTED, Economy

DRAWS = ["chain", "draw"]
MONTHLY = Economy("plain").data
QUARTERS = MONTHLY["a"].rolling(3).mean().where(MONTHLY.index.month % 3 == 0)
DATA = MONTHLY.assign(a=QUARTERS)
AVERAGED = {"gaps": "model", "averaged": ["a"]}
pytestmark = short_chains


@pytest.fixture(scope="module")
def fit():
    return bv.fit(DATA[:FITTED], **AVERAGED)


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.sample_relations(draws=300, chains=2, tune=100)


def months_of(posterior):
    return posterior.latent["levels"].sel(series="a").stack(all=DRAWS).to_pandas()


def test_the_search_compares_averages_with_averages(fit):
    expected = MONTHLY[:FITTED].rolling(3).mean()[2::3]
    pd.testing.assert_frame_equal(fit.data, expected, check_freq=False)
    np.testing.assert_allclose(fit.beta, bv.fit(expected).beta)
    assert any("the last is that of 2019-10-01 to 2019-12-01" in note for note in fit.notes)


def test_every_draw_has_the_published_averages_and_the_true_months_are_covered(posterior):
    months = months_of(posterior)
    assert months.rolling(3).mean().sub(QUARTERS, axis=0).abs().max(axis=None) < 1e-9
    low, high = months.quantile([0.05, 0.95], axis=1).to_numpy()
    assert 0.84 < MONTHLY["a"][:FITTED].between(low, high).mean() < 0.96


def test_the_joint_posterior_has_them_too(fit):
    joint = fit.sample_joint(draws=100, chains=2, tune=60)
    assert months_of(joint).rolling(3).mean().sub(QUARTERS, axis=0).abs().max(axis=None) < 1e-9
    np.testing.assert_allclose(joint.posterior["Pi"].mean(DRAWS), [[-0.4, 0.8], [0, 0]], atol=0.15)


def test_the_pymc_model_has_them_too(fit):
    import pymc as pm

    levels = pm.draw(bv.build_relations_model(fit)["levels"], random_seed=0)[:, 0]
    assert np.ptp(levels[:3]) > 1
    np.testing.assert_allclose(levels.reshape(-1, 3).mean(axis=1), QUARTERS[:FITTED].dropna())


@pytest.mark.parametrize("earlier", [1, 2])
def test_a_quarter_may_be_dated_in_any_of_its_months(fit, posterior, earlier):
    data = DATA.assign(a=QUARTERS.shift(-earlier))
    pd.testing.assert_frame_equal(bv.fit(data[:FITTED], **AVERAGED).data, fit.data)
    ours, theirs = (fit.apply(x[FITTED:]).forecast(3, posterior=posterior) for x in (data, DATA))
    np.testing.assert_allclose(ours, theirs)


def test_a_value_is_not_used_before_its_quarter_has_ended(fit, posterior):
    early = DATA.assign(a=QUARTERS.shift(-2))[: FITTED + 1]
    with pytest.warns(bv.DataWarning, match="last value of 'a' is not used"):
        ours = fit.apply(early[FITTED:]).forecast(2, posterior=posterior)
    assert ours.equals(fit.apply(DATA[: FITTED + 1]).forecast(2, posterior=posterior))


def test_the_nowcast_is_of_the_average_and_improves_with_each_month(fit, posterior):
    widths, errors = np.empty((2, 8, 3))
    for quarter, months in np.ndindex(widths.shape):
        first = FITTED + 3 * quarter
        paths = fit.apply(DATA[: first + months]).forecast(3 - months, posterior=posterior)
        nowcast = paths.sel(series="a").isel(step=-1)
        widths[quarter, months] = nowcast.std()
        errors[quarter, months] = (nowcast.mean() - QUARTERS.iloc[first + 2]) / nowcast.std()
    assert (np.diff(widths.mean(axis=0)) < 0).all()
    assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.4


def test_growth_is_measured_from_the_published_quarter(fit, posterior):
    now = fit.apply(DATA)
    levels, growth = (now.forecast(3, posterior=posterior, growth=x) for x in (None, 3))
    last = {"series": "a", "step": 3}
    np.testing.assert_allclose(growth.sel(last), levels.sel(last) - QUARTERS.iloc[-1])
    observed = bv.plots.fan_chart(now, levels, "a", history=6).lines[0].get_ydata()
    np.testing.assert_allclose(observed, QUARTERS[-6:])


def test_a_flash_estimate_acts_as_the_published_quarter_would(fit, posterior):
    known = DATA[: FITTED + 2]
    flash = pd.DataFrame({"a": [QUARTERS.iloc[FITTED + 2] + 1]}, DATES[[FITTED]])
    paths = fit.apply(known).forecast(4, given=flash, posterior=posterior)
    assert (paths.sel(series="a", step=1) == flash["a"].item()).all()
    published = fit.apply(pd.concat([known, flash.set_axis(DATES[[FITTED + 2]]).assign(b=np.nan)]))
    ours, theirs = paths.sel(step=4), published.forecast(3, posterior=posterior).sel(step=3)
    assert (abs(ours.mean(DRAWS) - theirs.mean(DRAWS)) < 0.25 * theirs.std(DRAWS)).all()
    with pytest.raises(bv.InputError, match="Forecast 3 steps or more"):
        fit.forecast(1, given=flash, posterior=posterior)


def test_alarms_watch_the_averages(fit):
    z = fit.monitor(DATA).z["r1"].dropna()
    spreads = (MONTHLY.rolling(3).mean()[2::3] @ fit.beta)["r1"]
    trained = spreads[: FITTED // 3]
    np.testing.assert_allclose(z, (spreads[FITTED // 3 :] - trained.mean()) / trained.std())


def test_a_saved_fit_keeps_its_averages(fit, posterior, tmp_path):
    now = fit.apply(DATA[:-1])
    now.save(tmp_path / "fit.nc")
    again = bv.load(tmp_path / "fit.nc")
    assert again.settings.averaged == ["a"]
    np.testing.assert_allclose(*(x.forecast(4, posterior=posterior) for x in (again, now)))


def test_forecasts_are_scored_against_the_published_quarters():
    data = DATA.assign(a=QUARTERS.shift(-2))
    design = {"steps": 1, "start": DATES[301], "every": 3, "refit": 100, "draws": 100, "chains": 2}
    table = bv.evaluate_forecasts(data, rank=1, **design, **AVERAGED).table.loc["a", 1]
    assert table.loc["pm-bvecm", "origins"] == 28
    assert table.loc["pm-bvecm", "squared_error"] < 0.3 * table["squared_error"].iloc[1:].min()
    assert table.loc["pm-bvecm", "coverage"] > 0.75


def test_a_slower_series_that_is_not_named_gets_a_note(fit):
    remark = (
        "Series of a lower frequency than the rows: 'a'. Each value is taken as that of its own"
    )
    assert any(note.startswith(remark) for note in bv.fit(DATA, gaps="model").notes)
    assert not any(note.startswith(remark) for note in fit.notes)


def test_the_command_takes_the_names(tmp_path):
    DATA.to_csv(path := tmp_path / "data.csv")
    result = CliRunner().invoke(cli, ["rank", str(path), "--gaps", "model", "--averaged", "a"])
    assert "is the average of 3 rows" in " ".join(result.output.split())


WEEKS = pd.date_range("2000-01-07", periods=len(MONTHLY), freq="7D")
WEEKLY = MONTHLY.set_axis(WEEKS).assign(a=lambda x: x["a"].where(WEEKS.day <= 7))
EVERY_OTHER = DATA.assign(c=MONTHLY["a"][::2] ** 2)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (
            DATA,
            {"averaged": ["gdp"]},
            "averaged must name series of the data; the data has no 'gdp'",
        ),
        (DATA, {"averaged": ["b"]}, "'b' has values in consecutive rows"),
        (DATA, {"gaps": "drop"}, "averaged needs gaps='model'"),
        (DATA.drop(DATES[9:12]), {}, "Add those as empty rows"),
        (WEEKLY, {}, "periods of 'a' do not nest in the rows: most have 4 rows"),
        (EVERY_OTHER, {"averaged": ["a", "c"]}, "periods of 'c' do not nest in those of 'a'"),
    ],
)
def test_what_cannot_be_averaged_is_named(data, arguments, message):
    with pytest.raises(bv.InputError, match=message):
        bv.fit(data, **AVERAGED | arguments)


@pytest.mark.parametrize("month", [0, 2])
def test_a_late_release_keeps_the_rows_after_it(fit, posterior, month):
    known = DATA[FITTED : FITTED + 5]
    release = known[["a"]].dropna().set_axis(known.index[[month]])
    with pytest.warns(bv.DataWarning, match="new_data lacks 'b'"):
        late = fit.apply(known.assign(a=np.nan)).apply(release)
    np.testing.assert_allclose(
        *(x.forecast(2, posterior=posterior) for x in (late, fit.apply(known)))
    )
