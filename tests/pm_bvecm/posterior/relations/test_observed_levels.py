"""``pm.set_data`` predicts new rows as the fit's own equations do."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv

pytestmark = pytest.mark.slow
N_FITTED = 60


def set_rows(model, fit, **tables):
    for name, table in tables.items():
        explained = table[fit.k_ar_diff + 1 :]
        pm.set_data({name: explained}, model, coords={"time": explained.index})


def expected_changes(model, **values):
    """Evaluate the mean of the likelihood at some values of the results."""
    mean = model["changes"].owner.inputs[1]
    return mean.eval({model[name]: value for name, value in values.items()}, mode="FAST_COMPILE")


@pytest.mark.parametrize("deterministic", ["coli", "cilo"])
def test_pymc_runs_every_term_on_as_statsmodels_lays_it_out(deterministic):
    data = bv.simulate(n_series=2, rank=1, n_obs=200, speed=0.5).data
    rng = np.random.default_rng(0)
    given = {x: pd.DataFrame({x: rng.normal(size=len(data))}) for x in ("exog", "exog_coint")}
    settings = {"k_ar_diff": 2, "deterministic": deterministic, "seasons": 4}
    early = {name: values[:N_FITTED] for name, values in given.items()}
    model = bv.build_relations_model(
        fit := bv.fit(data[:N_FITTED], rank=1, method="johansen", **settings, **early),
        errors="normal",
    )
    arrays = {name: values.to_numpy() for name, values in given.items()}
    theirs = VECM(data.to_numpy(), coint_rank=1, **settings, **arrays).fit()
    values = {"alpha": theirs.alpha, "beta": theirs.beta, "inside": theirs.det_coef_coint}
    values |= {"outside": theirs.det_coef.T, "gamma": np.stack(np.hsplit(theirs.gamma, 2))}

    set_rows(model, fit, observed_levels=data)
    with pytest.raises(bv.InputError, match="as many rows"):
        expected_changes(model, **values)
    set_rows(model, fit, **given)
    residuals = np.diff(data, axis=0)[2:] - expected_changes(model, **values)
    assert np.allclose(residuals, theirs.resid)

    for other in (data[N_FITTED:], data[:30], 2 * data):
        set_rows(model, fit, observed_levels=other, **{x: given[x][: len(other)] for x in given})
        with pytest.raises(bv.InputError, match="must start with the fitted rows"):
            expected_changes(model, **values)


def test_pymc_runs_the_long_lags_on():
    rng = np.random.default_rng(1)
    growth = 0.2 * rng.normal(size=(900, 2)).cumsum(axis=0) + rng.normal(size=(900, 2))
    data = pd.DataFrame(growth.cumsum(axis=0), columns=["a", "b"])
    with pytest.warns(bv.DataWarning, match="changes that wander"):
        fit = bv.fit(data[:300], rank=0)
    model = bv.build_relations_model(fit, errors="normal")
    set_rows(model, fit, observed_levels=data)
    results = [name for name in ("gamma", "outside", "momentum") if name in model.named_vars]
    values = {name: np.zeros(model[name].shape.eval()) for name in results}
    own = np.eye(2) if values["momentum"].ndim == 3 else 1
    values["momentum"][..., -1] = own  # so the mean is the average over 32 rows
    changes = data.diff()
    changes.iloc[0] = changes[:300].mean()
    average = changes.ewm(alpha=1 / 32, adjust=False).mean()
    assert np.allclose(expected_changes(model, **values), average[fit.k_ar_diff : -1])


@pytest.mark.parametrize("errors", ["normal", "student_t", "volatile", "separate"])
def test_pymc_predicts_new_rows_within_their_bands(errors):
    data = bv.simulate(n_series=2, rank=1, n_obs=600, speed=0.5).data
    fit = bv.fit(data[:300], rank=1)
    idata = fit.sample_relations(errors=errors)
    lasting = az.extract(idata, combined=False).drop_dims("time", errors="ignore")
    later = fit.apply(data[300:])
    with bv.build_relations_model(fit, errors=errors) as model:
        set_rows(model, fit, observed_levels=later.data)
        predicted = pm.sample_posterior_predictive(
            lasting.isel(draw=slice(100)), predictions=True, random_seed=0, progressbar=False
        )
    new = predicted.predictions["changes"].sel(time=data.index[300:])
    low, median, high = new.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_numpy()
    changes = data.diff()[300:].to_numpy()
    assert 0.86 < np.mean((low < changes) & (changes < high)) < 0.95
    apart = (changes - median - later.residuals.loc[data.index[300:]]) / later.residuals.std()
    assert apart.abs().mean().max() < 0.15


@pytest.mark.parametrize("deterministic", ["ci", "coli"])
def test_pymc_moves_only_the_levels_when_a_gap_moves_beside_inside_terms(deterministic):
    data = bv.simulate(n_series=2, rank=1, n_obs=80, speed=0.5).data
    data.iloc[40, 0] = np.nan
    fit = bv.fit(data, rank=1, k_ar_diff=0, deterministic=deterministic, gaps="model")
    model = bv.build_relations_model(fit, errors="normal")
    values = {"alpha": fit.alpha.to_numpy(), "beta": fit.beta.to_numpy(), "inside": np.ones((1, 1))}
    if "outside" in model.named_vars:
        values["outside"] = np.ones((1, 2))
    still, moved = (expected_changes(model, **values, shift_of_cells=[x]) for x in (0.0, 1.0))
    expected = np.zeros(still.shape)
    expected[39, 0] = -1  # the change into that row is 1 larger than the guessed one
    expected[40] = fit.pi.iloc[:, 0] + [1, 0]
    assert np.allclose(moved - still, expected)
