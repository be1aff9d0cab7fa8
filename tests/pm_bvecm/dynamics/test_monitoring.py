import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pm_bvecm as bv
from map_em.vecm.alarms import Watch

KEPT = 0.5 ** (1 / 5)
DATES = pd.bdate_range("2020", periods=750)


def pair(seed, breaks=None):
    other, pushes, third = np.random.default_rng(seed).standard_t(5, (3, 750))
    spread = lfilter([1], [1, -KEPT], pushes)
    if breaks is not None:
        spread[breaks:] = spread[breaks - 1] + pushes[breaks:].cumsum()
    values = {"a": other.cumsum() + spread, "b": other.cumsum(), "c": third.cumsum()}
    return 500 + pd.DataFrame(values, DATES)


@pytest.fixture(scope="module")
def fit():
    return bv.fit(pair(0)[:500])


def test_z_is_the_distance_from_the_training_mean(fit):
    data = pair(0)
    found = fit.monitor(data.drop(columns="c"))
    expected = (data[500:] @ fit.beta - fit.spreads.mean()) / fit.spreads.std()
    np.testing.assert_allclose(found.z, expected)
    assert found.z.index.equals(DATES[500:]) and found.alarms["r1"] is pd.NaT
    assert (
        "Alarms for 0 of 1" in found.summary() and "no new rows" in fit.monitor(data[:9]).summary()
    )
    assert fit.apply(data[:600]).monitor(data[600:]).z.equals(found.z)


def test_z_allows_for_a_trend_and_seasons():
    data, rows = pair(1), np.arange(750)
    data["a"] += 0.05 * rows + 5 * (rows % 5 == 0)
    for code in ("coli", "colo"):
        z = bv.fit(data[:502], deterministic=code, seasons=5).monitor(data).z["r1"]
        assert (
            np.corrcoef(z, (pair(1)["a"] - pair(1)["b"])[502:])[0, 1] > 0.85 and abs(z.mean()) < 1
        )


@pytest.mark.slow
def test_false_alarms_are_rare_and_breaks_are_caught():
    alarms = []
    for seed in range(100):
        whole, broken = (x[["a", "b"]].to_numpy() for x in (pair(seed), pair(seed, 500)))
        slope, mean = np.polyfit(whole[:500, 1], whole[:500, 0], 1)
        other = whole[:500, 1:] - whole[:500, 1].mean()
        watch = Watch.of(whole[:500] @ [1, -slope] - mean, other)
        threshold = watch.threshold(250, 0.2, np.random.default_rng(seed))
        alarms.append(
            [
                watch.evidence(x[500:] @ [1, -slope] - mean).max() > threshold
                for x in (whole, broken)
            ]
        )
    false, caught = np.mean(alarms, axis=0)
    assert 0.08 < false < 0.3 and caught > 0.9


def test_a_moved_mean_sounds_and_a_wild_day_does_not(fit):
    data, later = pair(0), np.arange(750) - 600
    assert (
        DATES[600]
        <= fit.monitor(data.assign(a=data["a"] + 12 * (later >= 0))).alarms["r1"]
        < DATES[640]
    )
    shock = 15 * KEPT ** np.maximum(later, 0) * (later >= 0)
    assert fit.monitor(data.assign(a=data["a"] + shock)).alarms.isna().all()


@pytest.mark.parametrize("seed", range(3))
def test_no_later_price_changes_an_earlier_result(fit, seed):
    rng, data = np.random.default_rng(seed), pair(0, 520)
    found = fit.monitor(data)
    cut = rng.integers(DATES.get_loc(found.alarms["r1"]) + 1, 750)
    other = data.copy()
    other.iloc[cut:] *= rng.uniform(0.5, 2, other[cut:].shape)
    for again in (fit.monitor(other), fit.monitor(data[:cut], horizon=250)):
        assert again.alarms.equals(found.alarms)
        for name in ("z", "evidence"):
            np.testing.assert_allclose(
                *(getattr(x, name)[: cut - 500] for x in (again, found)), 1e-12
            )


def test_gaps_and_bad_settings(fit):
    data = pair(0)
    data.iloc[[510, -1], 0] = np.nan
    with pytest.warns(bv.DataWarning, match="'r1' has no value in the last row"):
        assert fit.monitor(data).z["r1"].isna().sum() == 2
    with pytest.raises(bv.InputError, match="level must"):
        fit.monitor(data, level=5)
    with pytest.warns(bv.ModelWarning, match="hardly reverted"):
        bv.fit(pair(0)[:500], beta={"a": 1, "c": -1}).monitor(pair(0))
    assert "no relation" in bv.fit(pair(0)[:500], rank=0).monitor(pair(0)).summary()


def test_a_split_sounds_at_once_and_holidays_move_no_trend(fit):
    data = pair(0)
    assert fit.monitor(data[500:].assign(a=data["a"] / 2)).alarms["r1"] <= DATES[505]
    trending, holidays = bv.fit(data[:500], deterministic="coli"), data.copy()
    holidays.iloc[510:740:20] = np.nan
    assert trending.monitor(holidays).z.equals(trending.monitor(holidays.dropna()).z)


def test_one_delisting_hides_no_alarm_of_a_resampled_fit():
    data = pair(2)[["a", "b"]].join(pair(3)[["a", "b"]], rsuffix="2")
    fit = bv.fit(bv.clean(data[:500], resample="weekly"), beta=[["a", "b"], ["a2", "b2"]])
    with pytest.warns(bv.DataWarning, match="'r2' has no value"):
        found = fit.monitor(data[500:].assign(a=data["a"] + 50, b2=data["b2"][:510]))
    assert found.alarms.notna().tolist() == [True, False] and found.z.index[-1] == DATES[-1]
