from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_bvecm as bv
from pm_bvecm.support.compat import arviz, groups_of

FIXTURES = Path(__file__).parents[2] / "fixtures"
NAMES = ["a/b", "Nestlé", "=1+1", "NA", "007", "日本", " x ", "time"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "index"),
    [
        ({}, pd.RangeIndex(201)),
        ({"fdr": 0.2, "log": NAMES[1:5]}, pd.RangeIndex(201)),
        ({"rank": 0}, pd.period_range("1970Q1", periods=201, freq="Q")),
        (
            {"method": "algorithm1", "prior_b": np.arange(1, 9)},
            pd.Index([f"w{n}" for n in range(201)]),
        ),
        (
            {"method": "algorithm2", "n_runs": 9},
            pd.date_range("2020", periods=201, freq="h", tz="Asia/Tokyo"),
        ),
        ({"method": "johansen", "level": 0.05}, pd.period_range("1950", periods=201, freq="Q")),
        (
            {"sparse": False, "k_ar_diff": 2, "deterministic": "cili", "seasons": 4},
            pd.bdate_range("2020", periods=201),
        ),
        (
            {"exog": np.sin(np.arange(201)), "log": True, "groups": {"all": NAMES}},
            pd.date_range("1900", periods=201, freq="ME"),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The posterior.s median rank")
def test_a_loaded_fit_does_what_a_fresh_one_does(tmp_path, settings, index):
    data = bv.simulate("paper", n_series=8, rank=2, n_obs=200).data + 200
    fresh = bv.fit(data.set_axis(index).set_axis(NAMES, axis=1), **settings)
    fresh.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.data, fresh.data, check_freq=False)
    assert str(loaded.summary()) == str(fresh.summary())
    assert loaded.portfolios().equals(fresh.portfolios())
    assert loaded.idata.attrs == fresh.idata.attrs
    for name, group in groups_of(fresh.idata).items():
        xr.testing.assert_equal(groups_of(loaded.idata)[name], group)
    exog = [0.1, 0.2] if "exog" in settings else None
    with pytest.warns(bv.ConvergenceWarning):
        draws = [(f.sample(10, 5, 1), f.sample_relations(10, 1, tune=5)) for f in (fresh, loaded)]
    xr.testing.assert_allclose(draws[0][0].posterior["Pi"], draws[1][0].posterior["Pi"])
    one, other = (f.forecast(2, exog=exog, posterior=draws[0][1]) for f in (fresh, loaded))
    xr.testing.assert_allclose(one, other)


@pytest.mark.parametrize("name", ["v1_arviz0.nc", "v1_arviz1.nc"])
def test_version_1_files_from_both_stacks_open(name):
    fit = bv.load(FIXTURES / name)
    assert fit.rank == 1 and fit.relations["equation"].item() == "y2 - 0.3079 y3"
    assert fit.data.shape == (121, 4) and fit.cleaning["dropped"] == {"flat": "constant"}
    assert fit.forecast(2).shape == (4, 1000, 2, 4)


def test_version_1_near_misses_come_in_the_datas_units():
    fit, stored = bv.load(FIXTURES / "v1_arviz0.nc"), {"group": "search", "engine": "h5netcdf"}
    with xr.open_dataset(FIXTURES / "v1_arviz0.nc", **stored) as search:
        expected = fit.data / fit.data.diff().std(ddof=0) @ search["candidate_weights"].values
    np.testing.assert_allclose(fit.data @ fit.idata.search["candidate_weights"].values, expected)
    assert fit.relations["q_value"].isna().all() and fit.settings.fdr is None


def test_arviz_and_xarray_alone_can_read_it(tmp_path, fit):
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="point_estimate") as group:
        np.testing.assert_array_equal(group["beta"], fit.beta)
    opened = arviz().from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened.observed_data["levels"], fit.data)
    opened.close()


def test_damaged_newer_and_foreign_files(tmp_path, fit):
    path = tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()
    at = whole.index(fit.data.to_numpy()[7, 3].tobytes())
    for content in (
        whole[: len(whole) // 2],
        b"",
        b"a,b\n1,2",
        whole[:at] + bytes(8) + whole[at + 8 :],
    ):
        path.write_bytes(content)
        with pytest.raises(bv.InputError, match="damaged"):
            bv.load(path)
    path.write_bytes(whole)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(bv.InputError, match="version 5.*Upgrade"):
        bv.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bv.InputError, match="not a fit"):
        bv.load(path)
    with pytest.raises(bv.InputError, match="no file"):
        bv.load(tmp_path / "absent.nc")


def test_an_interrupted_save_keeps_the_old_file(tmp_path, fit, monkeypatch):
    path, write = tmp_path / "fit.nc", xr.Dataset.to_netcdf
    path.write_text("old")

    def interrupted(self, *arguments, **options):
        write(self, *arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize("zone", ["dateutil/Europe/London", "dateutil/America/New_York"])
def test_any_zone_keeps_its_summer_days(pairs, tmp_path, zone):

    data = pairs.data.tz_localize(zone)
    bv.fit(data).save(tmp_path / "fit.nc")
    found = bv.load(tmp_path / "fit.nc").data.index
    assert found.tz_localize(None).equals(pairs.data.index) and (found == data.index).all()
