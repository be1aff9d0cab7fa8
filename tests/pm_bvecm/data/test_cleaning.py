import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.stattools import adfuller

import pm_bvecm as bv
from pm_bvecm.data.cleaning import cleaning_record
from tests.helpers import autoregression


@pytest.fixture
def messy(pairs):
    data, row = pairs.data.copy(), np.arange(251)
    other = bv.simulate(n_series=6, rank=0, n_obs=250, random_seed=9).data
    data.iloc[[40, 90], 0] = np.nan
    data.iloc[:3, 1] = np.nan
    return data.assign(
        late=other["y1"].mask(row < 150),
        dead=other["y2"].mask(row > 100),
        holes=other["y3"].mask(row % 3 == 1),
        stale=other["y4"].where(row % 5 == 0).ffill(),
        halted=other["y5"].mask(row > 150).ffill(),
        peg=7.46 + 1e-4 * np.sin(row**2),
        flat=1.0,
        empty=np.nan,
        twin=2 * data["y3"],
        total=data["y3"] + data["y4"],
    )


def test_all_that_is_dropped_is_named_once_and_nothing_is_filled(messy):
    with pytest.warns(bv.DataWarning) as caught:
        fit = bv.fit(messy, clean=True)
    assert fit.cleaning["dropped"] == {
        "late": "starts late",
        "dead": "ends early",
        "holes": "too many gaps",
        "stale": "stale",
        "halted": "stale",
        "peg": "pegged",
        "flat": "constant",
        "empty": "empty",
        "twin": "duplicate",
        "total": "collinear",
    }
    assert len(caught) == 1 and all(
        name in str(caught[0].message) for name in fit.cleaning["dropped"]
    )
    assert fit.cleaning["rows_dropped"] == {"outside the common window": 3, "with gaps": 2}
    assert fit.data.equals(messy.iloc[:, :6].dropna()) and fit.rank == 2


def test_a_panel_from_a_file_is_cleaned_unless_refused(messy, tmp_path):
    messy.to_csv(tmp_path / "messy.csv")
    panel = bv.read_panel(tmp_path / "messy.csv")
    with pytest.warns(bv.DataWarning, match="Kept 6 series"):
        assert bv.fit(panel).rank == 2
    with pytest.raises(bv.InputError, match="NaN"):
        bv.fit(panel, clean=False)


def test_a_long_hole_is_not_stepped_over(pairs):
    data = pairs.data.copy()
    data.iloc[30:50, :4] = np.nan
    with pytest.warns(bv.DataWarning):
        assert bv.clean(data).equals(data.iloc[50:])


def test_scattered_gaps_cost_series_rather_than_all_rows():
    data = bv.simulate(n_series=100, rank=0, n_obs=200).data
    data.iloc[:, 70:] = data.iloc[:, 70:].mask(np.random.default_rng(0).random((201, 30)) < 0.08)
    with pytest.warns(bv.DataWarning, match="too many gaps"):
        assert bv.clean(data).shape == (201, 70)


def test_resampling_keeps_the_last_real_row():
    data = bv.simulate(n_obs=800).data
    monthly = bv.clean(data, resample="monthly")
    np.testing.assert_array_equal(monthly, data.resample("ME").last())
    assert (
        monthly.index.isin(data.index).all() and cleaning_record(monthly)["resample"] == "monthly"
    )
    with pytest.raises(bv.InputError, match="needs dates"):
        bv.clean(data.to_numpy(), resample="weekly")


def test_too_little_left_says_what_went(pairs):
    with pytest.raises(bv.InputError, match="2 series.*constant: 'flat'"):
        bv.clean(pairs.data[["y1"]].assign(flat=1.0))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("rows", [25, 100, 400])
def test_screen_equals_statsmodels(rows):
    rng = np.random.default_rng(rows)
    changes = np.column_stack([autoregression(rng, rows, c) for c in (0, 0.6, -0.5, 1, 0.3)])
    data = pd.DataFrame(np.c_[changes.cumsum(axis=0) * 1e3 + 1e5, changes[:, 1]])
    found = bv.screen(data)
    np.testing.assert_allclose(found["levels"], [adfuller(data[c])[1] for c in data], atol=1e-8)
    expected = [adfuller(data[c].diff().dropna())[1] for c in data]
    np.testing.assert_allclose(found["changes"], expected, atol=1e-8)
    if rows == 400:
        assert found["is_i1"][[0, 1, 3, 5]].tolist() == [True, True, False, False]
        with pytest.warns(bv.DataWarning, match="not I\\(1\\): .*'3', '5'"):
            bv.clean(data, screen="levels")
