import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.dynamics.horizon import horizon_after
from pm_bvecm.dynamics.responses import Selection, impulse_responses, variance_shares
from pm_bvecm.posterior.draws.draws import Draws
from tests.helpers import short_chains

CODES = ["n", "co", "ci", "lo", "li", "colo", "coli", "cilo", "cili"]
DRAWS = ["chain", "draw"]


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("lags", [0, 1, 3])
@pytest.mark.parametrize("code", CODES)
def test_forecasts_and_responses_equal_statsmodels(code, lags, extras):
    data = bv.simulate("paper", n_series=4, rank=2, n_obs=121).data.to_numpy()
    exog = np.random.default_rng(0).standard_normal((130, 2))
    past, future = (exog[:122], exog[122:]) if extras else (None, None)
    terms = {"k_ar_diff": lags, "deterministic": code, "seasons": 4 * extras, "exog": past}
    fit, theirs = (
        bv.fit(data, rank=2, sparse=False, **terms),
        VECM(data, coint_rank=2, **terms).fit(),
    )
    draws, every = Draws.at_estimates(fit.record), np.arange(4)
    horizon = horizon_after(draws.sample, 8, exog=future, exog_coint=None)
    ours = draws.simulate(horizon.terms, np.zeros((1, 4, 8)))[0]
    np.testing.assert_allclose(ours, theirs.predict(8, exog_fc=future), atol=1e-6)
    plain, orthogonal = theirs.ma_rep(8), theirs.orth_ma_rep(8)
    generalised = plain @ theirs.sigma_u / np.sqrt(np.diag(theirs.sigma_u))
    for kind, expected in (
        ("unit", plain),
        ("orthogonalised", orthogonal),
        ("generalised", generalised),
    ):
        np.testing.assert_allclose(
            impulse_responses(draws, 9, Selection(kind, every, every))[0], expected, atol=1e-6
        )
    squares = (orthogonal**2).cumsum(axis=0)
    shares = variance_shares(draws, 9, Selection("orthogonalised", every[[2, 0]], every[[3]]))[0]
    np.testing.assert_allclose(
        shares, (squares / squares.sum(axis=2, keepdims=True))[:, [3]][..., [2, 0]], atol=1e-6
    )


def test_rank_zero_in_logs_forecasts_a_drifting_random_walk():
    data = bv.simulate(n_series=3, rank=0, n_obs=400).data
    fit = bv.fit(data, log=True, k_ar_diff=0)
    paths = fit.forecast(9, posterior=fit.sample_relations(errors="normal"))
    assert paths.dims == ("chain", "draw", "step", "series") and fit.rank == 0
    assert paths["time"][0] == data.index[-1] + pd.offsets.BDay()
    changes, moved = np.log(data).diff(), np.log(paths.sel(step=9) / data.iloc[-1].to_numpy())
    np.testing.assert_allclose(moved.std(DRAWS), 3 * changes.std(), rtol=0.06)
    assert (abs(moved.mean(DRAWS) - 9 * changes.mean().to_numpy()) < 0.06 * moved.std(DRAWS)).all()


@short_chains
def test_future_exog_is_checked(pairs, fit, relations):
    exog = pd.DataFrame(
        np.random.default_rng(0).standard_normal((251, 2)), pairs.data.index, ["u", "v"]
    )
    with_exog = bv.fit(pairs.data.iloc[:-3], exog=exog)
    cases = [
        (None, "needs exog="),
        (np.ones((2, 2)), "shape"),
        (exog[["u"]][-3:], "columns"),
        (exog[:3], "start after"),
        (np.full((3, 2), np.nan), "missing"),
    ]
    for future, message in cases:
        with pytest.raises(bv.InputError, match=message):
            with_exog.forecast(3, exog=future)
    idata = with_exog.sample_relations(20, 1)
    one, other = (
        with_exog.forecast(3, exog=exog[names][-3:], posterior=idata)
        for names in (["u", "v"], ["v", "u"])
    )
    assert one.equals(other)
    with pytest.raises(bv.InputError, match="without it"):
        fit.forecast(3, exog=exog[-3:], posterior=relations)
    with pytest.raises(bv.InputError, match="another fit"):
        fit.forecast(3, posterior=idata)
    with pytest.raises(bv.InputError, match="shocks.*'zz'"):
        fit.irf(shocks=["zz"], posterior=relations)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.bdate_range("2024-01-01", "2024-02-02").delete(10), ["2024-02-05", "2024-02-06"]),
        (
            pd.date_range("2020-01-01", periods=24, freq="MS").delete(3),
            ["2022-01-01", "2022-02-01"],
        ),
        (
            pd.date_range("2022-01-01", periods=26, freq="BME").append(
                pd.DatetimeIndex(["2024-03-28"])
            ),
            ["2024-04-30", "2024-05-31"],
        ),
        (
            pd.date_range("2022-01-01", periods=26, freq="BME").append(
                pd.DatetimeIndex(["2024-03-05"])
            ),
            ["2024-04-30", "2024-05-31"],
        ),
        (pd.period_range("2020Q1", periods=8, freq="Q"), ["2022Q1", "2022Q2"]),
        (pd.Index([1990, 1995, 2000]), ["2005", "2010"]),
    ],
)
def test_dates_continue(index, expected):
    assert TimeAxis(index).following(2).astype(str).tolist() == expected


def test_a_posterior_is_read_by_its_labels(fit, relations):
    backwards = dict.fromkeys(["series", "relation", "core"], slice(None, None, -1))
    turned = relations.isel(**backwards)
    np.testing.assert_allclose(*(fit.forecast(3, posterior=x) for x in (turned, relations)), 1e-10)
    with pytest.raises(bv.InputError, match="series labels"):
        fit.forecast(3, posterior=relations.isel(series=[0, 1]))
