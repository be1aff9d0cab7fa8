"""A program written against the first release. It uses every public name, argument and flag.

It must never need an edit. Run in an empty folder, it prints the names in all its results as JSON.
"""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

import map_em
import pm_bvecm as bv
from pm_bvecm.cli.main import run

EM = {
    "spike_rate": 400.0, "slab_rate": 1.0, "prior_a": 1.0, "prior_b": 4.0, "max_iterations": 500,
    "initial_coefficients": 0.0, "initial_theta": 0.5, "initial_variance": 1.0, "tolerance": 1e-7,
    "simple": False, "posterior_mode": False, "threads": 1,
}  # fmt: skip
RUNS = {
    "spike_step": 20.0, "run_step": 10.0, "patience": 25, "max_steps": 20_000, "threshold": "p/2",
    "n_runs": 5, "pivot": True,
}  # fmt: skip
READ = (
    "--dayfirst --date-format %d/%m/%Y --decimal . --sep , --encoding utf-8 "
    "--missing -999 --duplicates last --start 2020-01-02 --end 2021 --series y1,y2,y3,y4"
)
MODEL = (
    "--method calibrated --rank 1 --k-ar-diff 1 --deterministic co --seasons 0 --level 0.05 "
    "--sparse --log --groups groups.csv --seed 1 --set max_null_draws=24 --quiet"
)
CLEAN = "--max-missing 0.2 --max-stale 0.6"


def names_in(result):
    """List the columns, variables, dimensions or keys of a result."""
    if isinstance(result, pd.DataFrame):
        return [*map(str, result.columns), *(f"index {name}" for name in result.index.names)]
    if isinstance(result, xr.DataArray):
        return [" ".join(result.dims)]
    if isinstance(result, xr.Dataset):
        return [f"{name} {' '.join(sorted(result[name].dims))}" for name in result.data_vars]
    if isinstance(result, dict):
        return list(result)
    groups = result.children if isinstance(result, xr.DataTree) else result.groups()
    sets = {name: getattr(result[name], "dataset", result[name]) for name in sorted(groups)}
    return [f"{name}/{one}" for name, group in sets.items() for one in names_in(group)]


def axes(count=1):
    return Figure().subplots(1, count)


def data_and_fits(results):
    truth = bv.simulate(scenario="pairs", n_series=4, rank=1, n_obs=200, speed=0.5, random_seed=0)
    prices = truth.data
    prices.to_csv("prices.csv", date_format="%d/%m/%Y")
    prices.to_excel("prices.xlsx", sheet_name="daily")
    panel = bv.read_panel(
        source="prices.csv", field=None, dayfirst=True, date_format="%d/%m/%Y", decimal=".",
        sep=",", encoding="utf-8", sheet=None, missing=["-999"], duplicates="error",
    )  # fmt: skip
    bv.clean(data=panel, resample="weekly", max_missing=0.1, max_stale=0.5, screen=None)
    results["screen"] = bv.screen(data=bv.example(name="macro"), level=0.05)
    exog = np.sin(np.arange(201))
    fit = bv.fit(
        data=panel, method="calibrated", rank=None, k_ar_diff=1, deterministic="coli", seasons=5,
        exog=exog, level=0.01, groups={"all": list(panel)}, sparse=True, log=True, clean=True,
        random_seed=0, progressbar=False, max_basket=4, max_null_draws=24, **EM,
    )  # fmt: skip
    fit.save(path="fit.nc")
    fit = bv.load(path="fit.nc")
    runs = bv.fit(prices, method="algorithm2", **RUNS)
    assert isinstance(fit, bv.Fit) and "Rank 1" in fit.summary() and len(runs.rank_draws) == 5
    assert (fit.rank, fit.n_series, fit.n_obs, fit.k_ar_diff) == (1, 4, 199, 1) and fit.seconds > 0
    assert fit.settings.log is True and fit.settings.options.max_basket == 4
    assert truth.alpha.shape == truth.beta.shape == fit.alpha.shape
    results |= {
        "data": fit.data, "alpha": fit.alpha, "beta": fit.beta, "pi": fit.pi,
        "spreads": fit.spreads, "relations": fit.relations, "candidates": fit.candidates,
        "idata": fit.idata, "runs": runs.idata, "cleaning": fit.cleaning,
        "settings": vars(fit.settings),
    }  # fmt: skip
    assert fit.portfolios().shape == (4, 1) and runs.portfolios(all_runs=True).columns.nlevels == 2
    bv.plots.spreads(fit=fit, most=1, ax=axes())
    bv.plots.scores(fit=fit, ax=axes())
    bv.plots.rank_path(fit=runs, ax=axes())
    bv.plots.rank_histogram(ranks=runs, ax=axes())
    assert issubclass(bv.InputError, ValueError)
    for category in (bv.ConvergenceWarning, bv.DataWarning, bv.ModelWarning):
        assert issubclass(category, UserWarning)
    return prices, fit


def posteriors(results, fit):
    shared = {"draws": 50, "tune": 50, "chains": 2, "sampler": "gibbs", "progressbar": False}
    idata = fit.sample(keep="all", variance_prior="proper", random_seed=0, **shared)
    comparison = bv.compare(fit=fit, idata=idata)
    model = bv.build_model(
        source=fit, spike_rate=500.0, slab_rate=1.0, prior_a=1.0, prior_b=4.0,
        indicators="summed", simple=True, theta=0.2, variance_prior="proper",
    )  # fmt: skip
    step = bv.SpikeSlabGibbs(vars=model.value_vars, model=model, rng=0)
    with pm.Model():
        bv.SpikeSlabLasso(name="x", theta=0.5, spike_rate=9.0, slab_rate=1.0, shape=2)
    posterior = fit.sample_relations(random_seed=0, **shared)
    paths = fit.forecast(steps=2, exog=[0.0, 1.0], posterior=posterior, random_seed=0)
    chosen = {"shocks": ["y1"], "responses": ["y2"], "posterior": posterior, "random_seed": 0}
    irf = fit.irf(steps=2, kind="orthogonalised", **chosen)
    fevd = fit.fevd(steps=2, kind="generalised", **chosen)
    results |= {
        "sample": idata, "checks": bv.check_posterior(fit=fit, idata=idata),
        "comparison": comparison.coefficients, "ranks": comparison.ranks,
        "step": step.step(model.initial_point())[0], "map": bv.find_map(source=model, start="em"),
        "model": model.named_vars, "relations model": bv.build_relations_model(fit=fit).named_vars,
        "sample_relations": posterior, "forecast": paths, "irf": irf, "fevd": fevd,
        "hedges": bv.summarize_relations(posterior=posterior, prob=0.8),
    }  # fmt: skip
    bv.plots.comparison(result=comparison, most=3, ax=axes(4))
    bv.plots.fan_chart(fit=fit, forecast=paths, series="y2", history=9, ax=axes())
    bv.plots.impulse_response(irf=irf, response="y2", shock="y1", ax=axes())
    bv.plots.variance_shares(fevd=fevd, response="y2", most=1, ax=axes())


def portfolios(results, prices):
    shared = {"benchmark": prices["y1"], "screen": False, "periods_per_year": 250, "rank": 1}
    split = bv.backtest(prices=prices, test_start="2020-08-03", n_random=9, **shared)
    walk = bv.walk_forward(
        prices=prices, window=150, step=30, cost_bps=1.0, n_jobs=1, progressbar=False, **shared
    )
    results |= {
        "backtest": vars(split), "backtest table": split.table, "volatilities": split.volatilities,
        "walk": vars(walk), "walk table": walk.table, "windows": walk.windows,
    }  # fmt: skip
    assert "Tested" in split.summary() and "refits" in walk.summary()
    bv.plots.volatilities(result=split, ax=axes(2))
    bv.plots.cumulative_returns(result=walk, ax=axes())
    bv.plots.rank_over_time(result=walk, ax=axes())
    bv.plots.top_weights(
        weights=split.weights, portfolio=None, most=2, index_weights=prices.iloc[0], ax=axes()
    )


def arrays(results, levels):
    changes, lagged = (x - x.mean(0) for x in (np.diff(levels, axis=0), levels[:-1]))
    design = map_em.paper_design(changes=changes, levels=lagged, pivot=True)
    options = map_em.Options(**EM, **RUNS)
    shared = {"design": design, "options": options, "rank": 1, "progress": lambda _: None}
    mode = map_em.run_em(
        design=design, spike_rate=900.0, options=options, variance_prior=(0, 0), warn=True
    )
    estimate = map_em.estimate(
        panel=levels, method="calibrated", rank=1, k_ar_diff=0, level=0.01, groups=[np.arange(4)],
        terms=map_em.Terms(deterministic="co", seasons=0, exog=None), sparse=True, random_seed=0,
        options=map_em.Options(), names="abcd", progress=lambda _: None,
    )  # fmt: skip
    results |= {
        "mode": vars(mode), "path": vars(map_em.algorithm1(**shared)[1]),
        "ensemble": vars(map_em.algorithm2(random_seed=0, **shared)[2]),
        "estimate": vars(estimate), "vecm": vars(estimate.vecm),
        "evidence": vars(estimate.evidence),
    }  # fmt: skip
    rates = {"spike_rate": 900.0, "slab_rate": 1.0}
    line = map_em.intersection(theta=0.5, **rates)
    probability = map_em.inclusion(value=line, theta=0.5, **rates)
    assert np.isclose(map_em.penalty_rate(probability=probability, **rates), 450.5)
    assert map_em.generalised_rank(coefficients=mode.coefficients, theta=mode.theta, **rates) == 1


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert run(line.split()) == 0, line
    return out.getvalue()


def commands(results, prices):
    Path("groups.csv").write_text("series,group\ny1,a\ny2,a\ny3,a\ny4,a\n")
    days = pd.bdate_range(prices.index[0], periods=203, name="date")
    exog = pd.DataFrame({"x": np.sin(np.arange(203))}, days)
    exog.to_csv("exog.csv", date_format="%d/%m/%Y")
    exog.iloc[-2:].to_csv("future.csv", date_format="%d/%m/%Y")
    shared = f"prices.csv {READ} {MODEL} --exog exog.csv"
    found = json.loads(command(f"rank {shared} {CLEAN} --json --save s.nc --report r.html"))
    command("rank prices.xlsx --sheet daily --monthfirst --no-sparse --resample weekly -q")
    long = prices.rename_axis(index="date", columns="ticker").stack().rename("close").to_frame()
    long.assign(open=long["close"] + 1).to_csv("long.csv")
    command("rank long.csv --field open --screen -q")
    chains = "--draws 20 --chains 2"
    command(f"sample {shared} {CLEAN} {chains} --tune 9 --sampler gibbs --keep all --output p.nc")
    command(f"sample s.nc {chains} -o p.nc -q")
    command(
        f"forecast {shared} {CLEAN} {chains} --steps 2 --prob 0.8 --show y1 "
        "--future-exog future.csv --csv f.csv --plot f.png"
    )
    command(f"portfolio {shared} --test-start 2020-08-03 --benchmark prices.csv --no-screen")
    command("portfolio s.nc --window 150 --step 30 --cost-bps 2 --jobs 1 --weights w.csv -q")
    for study in ("paper", "scenarios", "power --plot p.png"):
        command(f"study {study} --samples 1 --max-series 10 --seed 1 --jobs 1 --csv t.csv -q")
        results[f"study {study}"] = table = pd.read_csv("t.csv")
    bv.plots.power_curve(study=table.set_index(["p", "r", "T", "speed"]), ax=axes())
    assert "--scheduler" in command("study paper --help") and "0." in command("--version")
    results |= {
        "json": found, "json relation": found["relations"][0],
        "json candidate": found["candidates"][0], "forecast csv": pd.read_csv("f.csv"),
    }  # fmt: skip


def main():
    results = {}
    prices, fit = data_and_fits(results)
    posteriors(results, fit)
    portfolios(results, prices)
    arrays(results, prices.to_numpy())
    commands(results, prices)
    return {title: names_in(result) for title, result in results.items()}


if __name__ == "__main__":
    print(json.dumps(main(), indent=1))
