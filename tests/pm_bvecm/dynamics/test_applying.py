import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pm_bvecm as bv

DATES = pd.date_range("1990", periods=260, freq="MS")


def panel(seed, rows=260, kept=0.7):
    shocks = np.random.default_rng(seed).normal(size=(3, rows))
    a, c = shocks[0].cumsum(), shocks[2].cumsum()
    values = {"a": a, "b": a + lfilter([1], [1, -kept], shocks[1]), "c": c}
    return 200 + pd.DataFrame(values, DATES if rows == len(DATES) else None)


def by_formula(fit, levels, exog, step, periods):
    """Return the spreads and the residuals, for rows at the given periods since the first."""
    vecm, code, y = fit.record.vecm, fit.settings.deterministic, levels.to_numpy()
    one, seasons = np.ones(len(y)), np.eye(12)[periods % 12, :11].T - 1 / 12
    inside = [one] * ("ci" in code) + [periods + 1] * ("li" in code) + [step]
    outside = [one] * ("co" in code) + [*seasons] + [periods + 1] * ("lo" in code) + [exog]
    spreads = y @ vecm.beta + np.transpose(inside) @ vecm.inside
    changes = np.diff(y, axis=0)
    explained = spreads[1:-1] @ vecm.alpha.T + changes[:-1] @ fit.gamma[0].to_numpy().T
    return spreads, changes[1:] - explained - np.transpose(outside)[2:] @ vecm.outside


@pytest.mark.slow
@pytest.mark.parametrize("code", ["n", "co", "ci", "lo", "li", "colo", "coli", "cilo", "cili"])
def test_own_and_appended_rows_follow_the_formula(code, tmp_path):
    data, rows = panel(0), np.arange(260)
    exog, step = (
        pd.Series(np.sin(rows**2), DATES, name="x"),
        pd.Series(rows > 99, DATES, float, "z"),
    )
    more = {"exog": exog, "exog_coint": step}
    fit = bv.fit(data[:203], rank=1, k_ar_diff=1, deterministic=code, seasons=12, log=["c"], **more)
    own = fit.apply(data[:203])
    for name in ("spreads", "residuals"):
        pd.testing.assert_frame_equal(getattr(own, name), getattr(fit, name), check_freq=False)
    logs = data.assign(c=np.log(data["c"]))
    spreads, residuals = by_formula(fit, logs, exog, step, rows)
    shuffled = data[["c", "a", "b"]].assign(note="x")
    fit.apply(data[203:230], **more).save(tmp_path / "fit.nc")
    for applied in (
        fit.apply(shuffled[203:], **more),
        fit.apply(shuffled, **more),
        fit.apply(data[150:].to_period("M"), **more),
        fit.apply(data[203:].to_numpy(), exog=exog[203:].to_numpy(), exog_coint=step.to_numpy()),
        bv.load(tmp_path / "fit.nc").apply(data[230:], **more),
    ):
        assert applied.data.index.equals(DATES) and applied.beta.equals(fit.beta)
        np.testing.assert_allclose(applied.spreads, spreads, atol=1e-9)
        np.testing.assert_allclose(applied.residuals, residuals, atol=1e-9)
    kept = np.r_[:203, 240:260]  # after 37 absent months, the trend and the seasons have moved on
    with pytest.warns(bv.DataWarning, match="no rows for 37 periods"):
        late = fit.apply(data[240:], **more)
    np.testing.assert_allclose(late.spreads, spreads[kept], atol=1e-9)
    np.testing.assert_allclose(late.residuals[-18:], residuals[-18:], atol=1e-9)


@pytest.mark.slow
def test_forecasts_start_from_the_new_last_row_with_the_old_posterior():
    data = panel(1)
    fit = bv.fit(data[:200], deterministic="coli", k_ar_diff=1)
    unshrunk = {"errors": "normal", "priors": bv.Priors(lag_scale=1)}
    posterior, applied = fit.sample_relations(**unshrunk), fit.apply(data[200:201])
    paths = applied.forecast(1, posterior=posterior)
    assert paths["time"].to_index()[0] == DATES[201]
    expected = fit.apply(data).fitted.loc[DATES[201]]
    np.testing.assert_allclose(paths.mean(["chain", "draw"])[0], expected, atol=0.15)
    assert (
        applied.sample_relations(**unshrunk).posterior["beta"].equals(posterior.posterior["beta"])
    )


@pytest.mark.filterwarnings("ignore:The chains")
def test_the_volatility_follows_the_new_rows():
    rng = np.random.default_rng(2)
    sizes = np.exp(np.r_[np.sin(np.arange(500) / 30), np.full(40, 1.0), np.full(60, -1.0)])
    data = pd.DataFrame((sizes[:, None] * rng.normal(size=(600, 4))).cumsum(axis=0))
    fit = bv.fit(data[:500], rank=0, k_ar_diff=0)
    posterior = fit.sample_relations(300, 2, errors="volatile")
    for end in (420, 540, 600):
        paths = fit.apply(data[:end]).forecast(1, posterior=posterior)
        assert float(paths.std(["chain", "draw"]).mean()) == pytest.approx(sizes[end - 1], 0.3)


def test_what_does_not_match_is_named():
    data = panel(3)
    fit = bv.fit(data[:200], log=True)
    daily = data[200:].set_axis(pd.bdate_range(DATES[200], periods=60))
    for new, message in (
        (data.add_prefix("x"), "lacks the series 'a', 'b', 'c'"),
        (data.to_numpy()[:, :2], "a column for each of the 3 series"),
        (fit.data, "in logs already"),
        (daily, "are daily, on weekdays, but the fit's are monthly"),
        (data.shift(-400, "MS"), "ends before"),
        (data[::-1], "oldest first"),
    ):
        with pytest.raises(bv.InputError, match=message):
            fit.apply(new)
    with pytest.warns(bv.DataWarning, match="differs from the fit's data in 'a'"):
        fit.apply(data.assign(a=0.98 * data["a"]))
    assert fit.apply(data.assign(c=data["c"][:-1])).data.isna().sum().tolist() == [0, 0, 1]
    with pytest.raises(bv.InputError, match="needs exog= with 'x1'.*60 have no"):
        bv.fit(data[:200], exog=np.sin(np.arange(200))).apply(data)


def test_a_resampled_fit_resamples_what_follows():
    data = panel(4, 1500).set_axis(pd.bdate_range("2015", periods=1500))
    applied = bv.fit(bv.clean(data[:1000], resample="monthly")).apply(data[1000:])
    assert applied.data.equals(bv.clean(data, resample="monthly"))


def test_the_chance_of_closing_is_that_of_the_autoregression():
    data = panel(5, 4000, kept=0.9)
    fit = bv.fit(data, beta={"b": 1, "a": -1}, k_ar_diff=0)
    applied = fit.apply(data.iloc[[-1]].assign(b=data["a"].iloc[-1] + 5).set_axis([4000]))
    still = fit.sample_relations(priors=bv.Priors(mean_drift=0))
    futures = applied.forecast_spreads(30, posterior=still).sel(relation="r1")
    shocks = np.random.default_rng(0).normal(size=(20_000, 30))
    paths = lfilter([1], [1, -0.9], shocks, zi=np.full((20_000, 1), 0.9 * 5))[0]
    np.testing.assert_allclose(
        futures["spread"].mean(["chain", "draw"]), paths.mean(axis=0), atol=0.4
    )
    closed = np.logical_or.accumulate(paths <= float(futures["centre"][0]), axis=1).mean(axis=0)
    np.testing.assert_allclose(futures["closed"], closed, atol=0.06)


def test_new_rows_in_the_forms_that_people_have():
    data = panel(6, 300).set_axis(pd.bdate_range("2020", periods=300, tz="Asia/Tokyo"))
    fit = bv.fit(data[:250], log=True)
    expected = fit.apply(data).spreads
    for new in (
        data[240:].tz_convert("UTC"),
        data[240:].tz_localize(None).tz_localize("America/New_York"),
        data[200:].tz_localize(None).reset_index().astype({"index": str}),
        data[220:].to_numpy(),
        data.assign(a=data["a"][100:]),
    ):
        pd.testing.assert_frame_equal(
            fit.apply(new).spreads, expected, check_freq=False, check_index_type=False
        )
    np.testing.assert_allclose(fit.apply(data.iloc[250]).spreads, expected[:251])
    with pytest.raises(bv.InputError, match="in logs already"):
        fit.apply(np.log(data[250:]))
    counted = data.reset_index(drop=True)
    revised = counted + np.random.default_rng(0).normal(0, 0.02, counted.shape)
    assert bv.fit(counted[50:250]).apply(revised).data.equals(revised[50:])
    with pytest.raises(bv.InputError, match="are daily"):
        bv.fit(panel(6)).apply(panel(6)[:3].set_axis(pd.bdate_range("2011-09-05", periods=3)))


def test_undated_rows_that_drift_follow_the_old_ones():
    data = bv.simulate(n_series=3, rank=1, n_obs=500).data.reset_index(drop=True)
    data += np.outer(np.arange(501), 30 * data.diff().std())
    fit = bv.fit(data[:250], rank=1)
    for last in (301, 501):
        np.testing.assert_array_equal(fit.apply(data[250:last].to_numpy()).data, data[:last])


def test_a_crash_in_low_prices_is_no_mistake_of_scale():
    prices = np.exp(
        bv.simulate(n_series=2, rank=1, n_obs=350).data.pipe(lambda x: x - x.mean()) / 200
    )
    prices *= 3.5
    fit = bv.fit(prices[:300], log=True, rank=1)
    sliding = prices[300:].mul(np.maximum(0.9 ** np.arange(51), 0.3), axis=0)
    assert len(fit.monitor(sliding).z) == 51
    with pytest.warns(bv.DataWarning, match="steep fall in all series, or is in logs"):
        assert len(fit.monitor(0.3 * prices[300:]).z) == 51


def test_dates_that_are_guessed_over_holidays_are_named(pairs):
    fit = bv.fit(pairs.data[:200].drop(pairs.data.index[[30, 90]]))
    with pytest.warns(bv.DataWarning, match="as if there were no holidays"):
        fit.apply(pairs.data[200:].to_numpy())
