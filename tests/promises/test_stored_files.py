"""What an earlier release stored opens whole.

``stored_1.json`` holds what the first release itself read from its files.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pm_bvecm as bv
from pm_bvecm.support.compat import arviz, groups_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
READ_THEN = json.loads(Path(__file__).with_name("stored_1.json").read_text())


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v?_*.nc")), ids=lambda path: path.stem)
def test_every_stored_value_is_still_there(path, tmp_path):
    fit = bv.load(path)
    groups = groups_of(fit.idata)
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        for group, node in stored.children.items():
            for name in set(node.data_vars) - {"candidate_weights"}:
                np.testing.assert_array_equal(groups[group][name], node[name])
    fit.save(tmp_path / "again.nc")
    assert bv.load(tmp_path / "again.nc").summary(full=True) == fit.summary(full=True)
    assert np.isfinite(fit.log_likelihood) and (fit.stderr_alpha.to_numpy() >= 0).all()


@pytest.mark.parametrize("name", READ_THEN)
def test_results_are_those_of_the_first_release(name):
    fit, then = bv.load(FIXTURES / name), READ_THEN[name]
    assert fit.relations["equation"].tolist() == then["equations"]
    assert fit.settings.options.simple is then["simple"]
    np.testing.assert_allclose(fit.pi, then["pi"])
    np.testing.assert_allclose(fit.portfolios(), then["portfolios"])


def test_stored_posteriors_still_serve_their_fit():
    fit = bv.load(FIXTURES / "v1_exog.nc")
    relations, sample = (
        arviz().from_netcdf(FIXTURES / f"posterior_v1_{name}.nc")
        for name in ("relations", "sample")
    )
    paths = fit.forecast(2, exog=[0.0, 1.0], posterior=relations)
    np.testing.assert_allclose(paths.mean(["chain", "draw"]), READ_THEN["v1_exog.nc"]["forecast"])
    assert bv.compare(fit, sample).ranks.idxmax().tolist() == [1, 1]
    for stored, fresh in ((sample, fit.sample()), (relations, fit.sample_relations())):
        checks = (bv.check_posterior(fit, one)["observed"] for one in (stored, fresh))
        np.testing.assert_allclose(*checks, 0.05, 0.03)
    assert len(bv.summarize_relations(relations)) == 4
    relations.close()
    sample.close()
