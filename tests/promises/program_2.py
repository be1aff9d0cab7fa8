"""A program written against the second release. It uses every name, argument and flag it added.

It must never need an edit. Run in an empty folder, it prints the names in all its results as JSON.
Ranks, lags and errors are given wherever a name depends on them, so no name depends on a draw.
"""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import map_em
import pm_bvecm as bv
from pm_bvecm.cli.main import run
from tests.promises.program_1 import axes, command, names_in

FEW = {"draws": 30, "tune": 30, "chains": 2}
PRIORS = {
    "half_life": (1, 10), "hedge_ratio_scale": 2.0, "loading_scale": 1.5, "spillover": 2.0,
    "lag_scale": 0.5, "lag_decay": 1.0, "drift_scale": 0.3,
}  # fmt: skip
#: The relations model's own working variables, which are no promise.
UNDOCUMENTED = {"fit_id", "nu_above_two", "typical_changes", "typical_spreads", "volatility_shocks"}
READ = (
    "--dayfirst --date-format %d/%m/%Y --decimal . --sep , --encoding utf-8 --missing -999 "
    "--duplicates last --start 2020-01-02 --end 2021 --series a,b,c,d --table 1"
)
CLEAN = "--max-missing 0.2 --max-stale 0.6 --max-hole 5"
MODEL = (
    "--method calibrated --k-ar-diff 1 --deterministic co --seasons 0 --sparse --log-series a,b "
    "--groups groups.csv --seed 1 --set max_null_draws=24 --exog exog.csv --exog-coint step.csv "
    "--fdr 0.1 --quiet"
)


def panel():
    """Return four prices, of which a follows b closely, and regressors with two more rows."""
    days = pd.bdate_range("2020-01-01", periods=242, name="date")
    shocks = np.random.RandomState(0).normal(size=(240, 4))  # NumPy keeps this stream as it is
    prices = pd.DataFrame(100 + shocks.cumsum(axis=0), days[:240], list("abcd"))
    prices["a"] = prices["b"] + 0.5 * shocks[:, 0]
    rows = np.arange(242)
    regressors = pd.DataFrame({"wave": np.sin(rows), "step": 1.0 * (rows >= 100)}, days)
    return prices, regressors[["wave"]], regressors[["step"]]


def with_rows(table):
    """List the columns of a table whose rows have fixed names too, and those."""
    return [*names_in(table), *sorted(f"row {name}" for name in table.index)]


def contents(idata):
    """List the variables and attributes of a posterior, whose order is no promise."""
    attrs = [f"attrs {name}" for name in idata.attrs if name == "errors"]
    attrs += [f"posterior attrs {name}" for name in idata.posterior.attrs]
    return sorted(names_in(idata) + attrs)


def keys_in(value, path=""):
    """List the keys of parsed JSON at every depth."""
    if isinstance(value, list):
        return list(dict.fromkeys(key for one in value for key in keys_in(one, f"{path}[]")))
    if not isinstance(value, dict):
        return []
    named = {f"{path}.{key}": one for key, one in value.items()}
    by_series = (".weights", ".loadings")  # the search decides which series these hold
    return [
        key
        for name, one in named.items()
        for key in (name, *([] if name.endswith(by_series) else keys_in(one, name)))
    ]


def untidy(prices):
    """Add a constant series, and cut a hole."""
    return prices.assign(flat=1.0).drop(prices.index[10:30])


def data_and_fits(results, prices):
    prices.to_csv("plain.csv")
    assert bv.read_panel("plain.csv", table=1).shape == prices.shape
    assert len(bv.clean(untidy(prices), max_hole=30)) == 220
    assert set(bv.clean(prices, screen="auto")) <= set(prices)
    assert bv.example("denmark").shape == (55, 4)
    for scenario, extra in (("small", {}), ("real_shocks", {"prices": prices})):
        assert bv.simulate(scenario, n_series=3, rank=1, n_obs=99, **extra).beta.shape == (3, 1)
    found = bv.fit(untidy(prices), fdr=0.1, log="auto", clean=True, max_null_draws=24)
    assert found.settings.fdr == 0.1 and "Rank" in found.summary(full=True)
    assert found.rank_by_level.index.tolist() == [0.01, 0.05, 0.1]
    fit = bv.fit(prices[:200], rank=1, k_ar_diff=1, log=["a", "b"], max_null_draws=24)
    assert np.isfinite([fit.log_likelihood, fit.aic, fit.bic, fit.hqic]).all()
    pairs = bv.find_pairs(
        data=prices, log=True, groups={"all": list(prices)}, random_seed=0, clean=True,
        progressbar=False,
    )  # fmt: skip
    results |= {
        "idata": found.idata, "cleaning": keys_in(found.cleaning), "settings": vars(fit.settings),
        "relations": fit.relations, "stderr_alpha": fit.stderr_alpha,
        "stderr_beta": fit.stderr_beta, "gamma": fit.gamma, "fitted": fit.fitted,
        "residuals": fit.residuals, "cov": fit.cov, "pairs": pairs,
        "rank_by_level": found.rank_by_level.to_frame(),
    }  # fmt: skip
    bv.plots.scores(found, most=2, ax=axes())
    bv.plots.ties(fit=fit, most=1, ax=axes())
    return fit


def classical(results, prices):
    fit = bv.fit(prices, rank=1, k_ar_diff=1, sparse=False)
    few = {"draws": 19, "random_seed": 0}
    verdicts = {
        "zero": fit.test_restrictions(zero=[{"a": 1, "b": 1}, "c"], weakly_exogenous=["d"], **few),
        "known": fit.test_restrictions(known=[{"a": 1, "b": -1}], **few),
        "own form": fit.test_restrictions(relations=[["a", "b"]], **few),
        "causality": fit.test_causality(caused="a", causing=["b"], **few),
    }
    assert (verdicts["known"].df, len(verdicts["causality"].df)) == (3, 2)
    assert verdicts["zero"].fit.settings.restrictions and verdicts["causality"].fit is None
    diagnostics = fit.diagnostics(lags=4)
    results |= {f"verdict {name}": vars(one) for name, one in verdicts.items()}
    results |= {
        "rank_table": fit.rank_table(progressbar=False, **few),
        "lag_table": fit.lag_table(max_lags=2), "diagnostics": diagnostics,
        "diagnostic tests": diagnostics.index.unique("test").tolist(),
        "joint tests": diagnostics.xs("(all)", level="series").index.tolist(),
    }  # fmt: skip


def posteriors(results, fit):
    priors, drawn = bv.Priors(**PRIORS), {}
    for errors in ("normal", "student_t", "volatile"):
        drawn[errors] = posterior = fit.sample_relations(errors=errors, priors=priors, **FEW)
        assert posterior.attrs["errors"] == errors
        model = bv.build_relations_model(fit, errors=errors, priors=priors)
        results[f"sample_relations {errors}"] = contents(posterior)
        results[f"relations model {errors}"] = sorted(set(model.named_vars) - UNDOCUMENTED)
    wide = bv.simulate("market", n_series=60, rank=1, n_obs=150)
    many = bv.fit(wide.data, beta=wide.beta, k_ar_diff=1)
    idata = fit.sample(**FEW)
    ranks = fit.rank_posterior(priors=priors, random_seed=0, errors="normal", progressbar=False)
    assert np.isclose(ranks.sum(), 1) and ranks.attrs["method"] == "marginal likelihood"
    comparison = bv.compare(fit, idata, ranks=ranks)
    assert str(comparison.summary()) and comparison.rank_posterior.equals(ranks)
    models = bv.compare_models(posteriors=drawn, method="stacking")
    assert set(models.index) == set(drawn) and "elpd_diff" in models  # ArviZ names the others
    results |= {
        "sample": contents(idata), "comparison": vars(comparison),
        "checks": with_rows(bv.check_posterior(fit, drawn["volatile"])),
        "sample_relations among many": contents(many.sample_relations(errors="normal", **FEW)),
        "rank_posterior": ranks.to_frame(), "rank_posterior attrs": sorted(ranks.attrs),
    }  # fmt: skip
    bv.plots.rank_posterior(ranks=ranks, ax=axes())
    irf = fit.irf(2, posterior=drawn["volatile"])
    bv.plots.impulse_grid(
        irf=irf, responses=["a", "b"], shocks=["a", "b"], ax=Figure().subplots(2, 2)
    )


def one_pair(results, prices):
    fit = bv.fit(prices[["a", "b"]], beta=[["a", "b"]], k_ar_diff=0)
    posterior = fit.sample_relations(priors=bv.Priors(hedge_ratios={"b": (1.0, 0.1)}), **FEW)
    shared = {"posterior": posterior, "prob": 0.8, "random_seed": 0}
    trends, shares = fit.common_trends(**shared), fit.price_discovery(**shared)
    table = fit.rank_sensitivity(
        priors=bv.Priors(), random_seed=0, errors="normal", progressbar=False
    )
    assert table.index[0] == "as given"
    results |= {
        "common_trends": trends, "common_trends levels": list(trends.columns.names),
        "price_discovery": with_rows(shares), "rank_sensitivity": table,
        "rank_sensitivity attrs": sorted(table.attrs),
    }  # fmt: skip
    bv.plots.rank_posterior(table, ax=axes())


def newer_rows(results, prices, wave, step):
    gapped = prices[:200].drop(prices.index[[50, 120]])
    fit = bv.fit(gapped, beta={"a": 1, "b": -1}, k_ar_diff=1, seasons=5, exog=wave, exog_coint=step)
    assert fit.rank == 1 and fit.settings.beta
    later = fit.apply(new_data=prices[200:], exog=wave[200:240], exog_coint=step[200:240])
    assert later.n_obs == fit.n_obs + 40 and later.beta.equals(fit.beta)
    future = {"exog": wave[240:], "exog_coint": step[240:], "random_seed": 0}
    future["posterior"] = fit.sample_relations(**FEW)
    watch = fit.monitor(
        new_data=prices[200:], level=0.05, horizon=50, exog_coint=step[200:240], random_seed=0
    )
    assert (watch.level, watch.horizon) == (0.05, 50) and str(watch.summary())
    assert watch.alarms.index.equals(watch.equations.index)
    ranks = fit.rank_posterior()
    results |= {
        "applied idata": later.idata, "forecast": later.forecast(2, **future),
        "forecast_spreads": later.forecast_spreads(steps=2, **future), "monitor": vars(watch),
        "monitor z": watch.z, "monitor evidence": watch.evidence,
        "rank_posterior attrs with exog_coint": sorted(ranks.attrs),
    }  # fmt: skip
    bv.plots.monitoring(result=watch, most=1, ax=axes())


def trading(results, prices):
    rule = bv.TradingRule(
        entry=1.0, exit=0.1, half_lives=5.0, alarm=0.01, delay=0, borrow_bps=25.0, pairs=1
    )
    walk = bv.walk_forward(prices, window=150, step=45, screen=False, n_jobs=1, rule=rule)
    assert str(walk.summary())
    results |= {
        "walk": vars(walk), "walk table": with_rows(walk.table), "windows": walk.windows,
        "trades": walk.trades,
    }  # fmt: skip
    bv.plots.cumulative_returns(walk, ax=axes())


def arrays(results, prices, step):
    terms = map_em.Terms(
        calendar=None, exog_coint=step[:240].to_numpy(), coint_names=("step",),
        trend=np.arange(240),
    )  # fmt: skip
    options = map_em.Options(max_null_draws=24)
    estimate = map_em.estimate(prices.to_numpy(), terms=terms, fdr=0.1, options=options)
    results |= {"vecm": vars(estimate.vecm), "evidence": vars(estimate.evidence)}


def write_files(prices, wave, step):
    Path("groups.csv").write_text("series,group\na,x\nb,x\nc,x\nd,x\n")
    tables = {
        "prices": prices, "early": prices[:200], "untidy": untidy(prices), "exog": wave,
        "step": step, "next_exog": wave[240:], "next_step": step[240:],
        "broken": prices[200:].assign(a=prices["a"] * 2),
    }  # fmt: skip
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", date_format="%d/%m/%Y")
    prices.to_excel("prices.xlsx", sheet_name="daily")
    long = prices.rename_axis(columns="ticker").stack().rename("close").to_frame()
    long.assign(open=long["close"] + 1).to_csv("long.csv")
    bv.simulate("market", n_series=10, rank=0, n_obs=150).data.to_csv("market.csv")


def new_commands(results):
    command(f"read prices.csv {READ} {CLEAN} --log-series auto --full --csv raw.csv --raw")
    command(f"test prices.csv {READ} {CLEAN} {MODEL} --max-lags 2 --draws 19")
    command(
        f"pairs prices.csv {READ} {CLEAN} --log-series a,b --groups groups.csv --seed 1 --top 2 "
        "--csv pairs.csv --report pairs.html --quiet"
    )
    command(f"rank early.csv {READ} {CLEAN} {MODEL} --full --save s.nc")
    watch = "--exog-coint step.csv --level 0.01 --horizon 50 --seed 1"
    command(f"monitor s.nc prices.csv {READ} {watch} --plot z.png")
    alarm = f"monitor s.nc broken.csv --dayfirst {watch} --fail-on-alarm"
    assert exit_status(alarm) == 3
    command("rank early.csv --dayfirst --set beta=[['a','b']] --save given.nc -q")
    others = ("prices.xlsx --sheet daily --monthfirst", "long.csv --field open")
    for source in others:
        command(f"read {source} --log --screen --resample weekly")
        command(f"pairs {source} --log --screen --resample weekly -q")
        command(f"monitor given.nc {source}")
    command(f"test {others[0]} --log --resample weekly --no-sparse --rank 1 --draws 19 -q")
    command(f"test {others[1]} --screen --level 0.05 --set max_null_draws=24 --draws 19 -q")
    lines = {
        "rank": "rank untidy.csv --dayfirst --deterministic ci --set max_null_draws=24 -q",
        "test": "test given.nc --draws 19 -q",
        "pairs": "pairs untidy.csv --dayfirst -q",
        "monitor": "monitor given.nc prices.csv --dayfirst",
    }
    for name, line in lines.items():
        results[f"json {name}"] = keys_in(json.loads(command(f"{line} --json")))
    results |= {f"{name} csv": pd.read_csv(f"{name}.csv") for name in ("raw", "pairs")}


def new_flags(results):
    shared = f"prices.csv {READ} {MODEL}"
    command(f"sample {shared} {CLEAN} --draws 20 --chains 2 --tune 9 -o p.nc")
    command(
        f"forecast {shared} {CLEAN} --draws 20 --chains 2 --steps 2 --errors student_t "
        "--future-exog next_exog.csv --future-exog-coint next_step.csv"
    )
    command(
        "portfolio prices.csv --dayfirst --table 1 --log --fdr 0.1 --no-screen "
        "--exog-coint step.csv --test-start 2020-10-01 --periods-per-year 250 -q"
    )
    command(
        "portfolio prices.csv --dayfirst --window 150 --step 90 --no-screen --trade "
        "--rule entry=1 --trades trades.csv --set max_null_draws=24 --jobs 1 -q"
    )
    results["trades csv"] = pd.read_csv("trades.csv")
    sizes = {"small": "--max-series 3 -q", "real-shocks": "market.csv --max-series 10 --quiet"}
    for study, size in sizes.items():
        command(f"study {study} {size} --samples 1 --seed 1 --jobs 1 --csv t.csv")
        assert "--scheduler" in command(f"study {study} --help")
        results[f"study {study}"] = pd.read_csv("t.csv")


def exit_status(line):
    with contextlib.redirect_stdout(io.StringIO()):
        return run(line.split())


def main():
    results = {}
    prices, wave, step = panel()
    posteriors(results, data_and_fits(results, prices))
    classical(results, prices)
    one_pair(results, prices)
    newer_rows(results, prices, wave, step)
    trading(results, prices)
    arrays(results, prices, step)
    write_files(prices, wave, step)
    new_commands(results)
    new_flags(results)
    return {
        title: one if isinstance(one, list) else names_in(one) for title, one in results.items()
    }


if __name__ == "__main__":
    print(json.dumps(main(), indent=1))
