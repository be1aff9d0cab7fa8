"""What an earlier release stored opens whole.

``stored_1.json`` and the like hold what each release itself read from its files. From the second
on, that is what ``reading.py`` printed.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pm_bvecm as bv
from pm_bvecm.support.compat import arviz, groups_of
from tests.promises import reading
from tests.promises.reading import FIXTURES

READ_THEN = {
    release: json.loads(Path(__file__).with_name(f"stored_{release}.json").read_text())
    for release in (1, 2, 3)
}


def assert_holds(now, then, where):
    """Check that ``now`` has all of ``then``. It may have more keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for number, value in enumerate(then):
            assert_holds(now[number], value, f"{where}/{number}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-7, abs=1e-12), where
    else:
        assert now == then and type(now) is type(then), where


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v?_*.nc")), ids=lambda path: path.stem)
def test_every_stored_value_is_still_there(path, tmp_path):
    fit = bv.load(path)
    groups = groups_of(fit.idata)
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        converted = {"candidate_weights"} if stored.attrs["format_version"] == 1 else set()
        for group, node in stored.children.items():
            for name in set(node.data_vars) - converted:
                np.testing.assert_array_equal(groups[group][name], node[name])
    fit.save(tmp_path / "again.nc")
    assert bv.load(tmp_path / "again.nc").summary(full=True) == fit.summary(full=True)
    assert np.isfinite(fit.log_likelihood) and (fit.stderr_alpha.to_numpy() >= 0).all()


@pytest.mark.parametrize(
    ("release", "name"),
    [(n, name) for n, files in READ_THEN.items() for name in files if name.startswith("v")],
)
def test_results_are_those_of_the_release(release, name):
    then = {key: value for key, value in READ_THEN[release][name].items() if key != "forecast"}
    read = reading.of_third_fit if release == 3 else reading.of_fit
    assert_holds(read(name), then, name)
    assert set(then.get("stored_notes", [])) <= set(bv.load(FIXTURES / name).notes)


def test_the_third_format_keeps_breaks_gaps_and_zones():
    shifted, holed = (bv.load(FIXTURES / f"v3_{name}.nc") for name in ("breaks", "gaps_zone"))
    assert shifted.breaks["date"].astype(str).tolist() == ["2006-07-01"]
    assert shifted.breaks["size"].item() == pytest.approx(-7.24133, abs=1e-5)
    assert shifted.apply(shifted.data).spreads.equals(shifted.spreads)
    assert holed.record.all_rows.unobserved.sum(axis=0).tolist() == [5, 0]
    assert str(holed.data.index[6]) == "2000-07-01 00:00:00+01:00"


@pytest.mark.slow
def test_posteriors_of_the_first_release_still_serve_their_fit():
    fit = bv.load(FIXTURES / "v1_exog.nc")
    relations, sample = (
        arviz().from_netcdf(FIXTURES / f"posterior_v1_{name}.nc")
        for name in ("relations", "sample")
    )
    paths = fit.forecast(2, exog=[0.0, 1.0], posterior=relations)
    then = READ_THEN[1]["v1_exog.nc"]["forecast"]
    np.testing.assert_allclose(paths.mean(["chain", "draw"]), then)
    assert bv.compare(fit, sample).ranks.idxmax().tolist() == [1, 1]
    for stored, fresh in ((sample, fit.sample()), (relations, fit.sample_relations())):
        checks = (bv.check_posterior(fit, one)["observed"] for one in (stored, fresh))
        np.testing.assert_allclose(*checks, 0.05, 0.03)
    assert len(bv.summarize_relations(relations)) == 4
    relations.close()
    sample.close()


def assert_serves(now, then, name):
    """Check what follows from a stored posterior."""
    then = dict(then)
    low, _, high = quantiles = np.array(then.pop("forecast"))
    # Other random shocks move the quantiles by about 2% of this range.
    np.testing.assert_allclose((now["forecast"] - quantiles) / (high - low), 0, atol=0.05)
    assert_holds(now, then, name)


@pytest.mark.parametrize("name", reading.RELATIONS)
def test_relations_posteriors_of_the_second_release_still_serve_their_fit(name):
    assert_serves(reading.of_relations(name), READ_THEN[2][name], name)


@pytest.mark.parametrize("name", reading.THIRD_POSTERIORS)
def test_posteriors_of_the_third_release_still_serve_their_fit(name):
    assert_serves(reading.of_third_posterior(name), READ_THEN[3][name], name)


@pytest.mark.filterwarnings("ignore::pm_bvecm.ConvergenceWarning")
def test_the_spike_and_slab_posterior_of_the_second_release_still_serves_its_fit():
    assert_holds(reading.of_sample(), READ_THEN[2][reading.SAMPLE], reading.SAMPLE)
