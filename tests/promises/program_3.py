"""A program written against the third release. It uses every name, argument and flag it added.

It must never need an edit. Run in an empty folder, it prints the names in all its results as JSON.
Ranks, lags and errors are given wherever a name depends on them, so no name depends on a draw.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

import map_em
import pm_bvecm as bv
from tests.promises.program_1 import axes, command, names_in
from tests.promises.program_2 import FEW, contents, keys_in, panel, with_rows

#: The row from which the mean of a - b is higher, in the panel that has a break.
BREAK = 120
LAYOUT = "--header-line 2 --date-column day"
MODEL = "--rank 1 --k-ar-diff 1 --gaps drop --breaks 2020-06-17 --quiet"


def with_break(prices):
    return prices.assign(a=prices["a"] + 8.0 * (np.arange(len(prices)) >= BREAK))


def with_gaps(prices):
    """Return a and b, with a hole in a, and the last two values of b not yet published."""
    pair = prices[["a", "b"]].copy()
    pair.iloc[50:53, 0] = pair.iloc[-2:, 1] = np.nan
    return pair


def write_files(prices):
    titled = with_break(prices).rename_axis("day").to_csv()
    Path("titled.csv").write_text(f"Made-up prices\n{titled}")
    Path("groups.csv").write_text("series,group\na,x\nb,x\nc,x\nd,x\n")
    Path("scenario.csv").write_text("step,b\n1,100\n2,101\n")
    prices[["a", "b"]].to_csv("pair.csv")
    prices[:200].to_csv("early.csv")
    prices.to_csv("prices.csv", date_format="%d/%m/%Y")
    prices.to_excel("prices.xlsx", sheet_name="daily")
    with_gaps(prices).to_csv("gaps.csv")
    long = prices.rename_axis(columns="ticker").stack().rename("close").to_frame()
    long.assign(open=long["close"] + 1).to_csv("long.csv")


def data_and_fits(results, prices):
    assert bv.read_panel("titled.csv", header_line=2, date_column="day").shape == prices.shape
    pairs = bv.find_pairs(prices, seasons=5, partners_of="a")
    assert (pairs[["first", "second"]] == "a").any(axis=1).all()
    assert pairs.attrs["seasons"] == 5 and isinstance(pairs.attrs["notes"], list)
    fit = bv.fit(prices, rank=1, k_ar_diff=1, seasons="auto", gaps="drop", breaks=None)
    assert all(isinstance(sentence, str) for sentence in fit.notes)
    assert fit.roots.shape == (8,) and fit.breaks.empty
    textbook = bv.fit(prices, method="johansen", k_ar_diff=1, level=0.05)
    diagnostics = fit.diagnostics()
    terms = map_em.Terms(breaks=(), jumps=())
    estimate = map_em.estimate(prices.to_numpy(), method="johansen", k_ar_diff=1, terms=terms)
    results |= {
        "coefficients": fit.coefficients, "settings": vars(fit.settings),
        "johansen idata": textbook.idata, "trace": vars(estimate.trace),
        "diagnostics": diagnostics, "diagnostic tests": diagnostics.index.unique("test").tolist(),
        "joint tests": diagnostics.xs("(all)", level="series").index.tolist(),
    }  # fmt: skip
    return fit


def posteriors(results, fit, prices):
    joint = fit.sample_joint(
        draws=30, chains=2, tune=30, random_seed=0, progressbar=False, errors="normal",
        priors=bv.Priors(),
    )  # fmt: skip
    assert joint.posterior.attrs["note"]
    paths = fit.forecast(2, posterior=joint, given={"b": 100.0})
    assert np.allclose(paths.sel(series="b"), 100) and paths.attrs["note"]
    wide = bv.simulate("pairs", n_series=14, rank=1, n_obs=150, speed=0.8)
    many = bv.fit(wide.data, beta=wide.beta, k_ar_diff=1)
    ragged = bv.fit(with_gaps(prices), beta=[["a", "b"]], k_ar_diff=1, gaps="model")
    # The shortlist decides which series share a covariance, and so the other variables.
    shortlisted = many.sample_joint(errors="normal", **FEW).posterior
    by_candidate = xr.Dataset(
        {name: shortlisted[name] for name in ("included", "weight", "loading")}
    )
    with pm.Model() as outer:
        bv.build_model(fit, name="paper")
        bv.build_relations_model(fit, errors="normal", name="held")
    assert {"paper::R", "held::alpha", "held::beta"} <= set(outer.named_vars)
    results |= {
        "sample_joint": contents(joint), "scenario": paths,
        "sample_joint among many": by_candidate,
        "sample_relations separate": contents(fit.sample_relations(errors="separate", **FEW)),
        "sample_relations with gaps": contents(ragged.sample_relations(errors="normal", **FEW)),
        "idata with gaps": ragged.idata,
    }  # fmt: skip


def structural_shocks(results, prices):
    fit = bv.fit(prices[["a", "b"]], rank=1, k_ar_diff=1, sparse=False)
    shared = {"posterior": fit.sample_relations(errors="normal", **FEW), "random_seed": 0}
    lasting = {"supply": {}, "demand": {"b": 0}}
    shocks = fit.identify(long_run=lasting, **shared)
    assert shocks.test is None and shocks.accepted == 1 and shocks.notes
    tested = fit.identify(impact={"supply": {"b": 0}, "demand": {}}, long_run=lasting, **shared)
    signed = fit.identify(signs={"supply": {"a": 1, "b": 1}, "demand": {}}, horizon=1, **shared)
    assert 0 < signed.accepted <= 1
    chosen = {"steps": 2, "shocks": ["supply"], "responses": ["a"]}
    history = shocks.historical_decomposition()
    results |= {
        "impact": shocks.impact, "long_run": shocks.long_run, "shocks test": tested.test._asdict(),
        "shocks irf": shocks.irf(**chosen), "shocks fevd": signed.fevd(**chosen),
        "history": history, "history parts": history["shock"].to_numpy().tolist(),
        "permanent and transitory": fit.identify(**shared).impact,
    }  # fmt: skip
    bv.plots.historical_decomposition(history=history, series="a", ax=axes())


def change(results, prices):
    shifted = with_break(prices)[["a", "b"]]
    given = bv.fit(shifted, rank=1, k_ar_diff=1, breaks=[prices.index[BREAK]])
    searched = bv.fit(shifted, rank=1, k_ar_diff=1, breaks="auto")
    fit = bv.fit(prices[["a", "b"]][:200], beta=[["a", "b"]], k_ar_diff=1)
    stability = fit.test_stability(draws=19, random_seed=0)
    track = fit.track(new_data=prices[200:], exog_coint=None)
    rule = bv.TradingRule(track=True)
    walk = bv.walk_forward(prices, window=150, step=90, screen=False, n_jobs=1, rule=rule)
    results |= {
        "given breaks": given.breaks, "searched breaks": searched.breaks, "stability": stability,
        "stability parameters": stability.loc["r1"].index.tolist(), "track": track,
        "tracked trades": walk.trades,
    }  # fmt: skip
    bv.plots.stability(fit=fit, relation="r1", ax=Figure())
    bv.plots.tracking(track=track, most=1, ax=axes())


def evaluation(results, prices):
    result = bv.evaluate_forecasts(
        data=prices[["a", "b"]], steps=[1, 2], start=prices.index[200], every=20, refit=40,
        prob=0.8, draws=30, chains=2, errors="normal", random_seed=0, n_jobs=1, progressbar=False,
        rank=1, k_ar_diff=1,
    )  # fmt: skip
    assert result.prob == 0.8 and str(result.summary())
    results |= {
        "evaluation": vars(result), "evaluation table": result.table,
        "evaluation scores": result.scores, "evaluation overall": with_rows(result.overall()),
    }  # fmt: skip
    bv.plots.forecast_scores(result=result, ax=axes())


def new_commands(results):
    origins = "--steps 1,2 --first-origin 2020-11-02 --every 20 --refit 40 --draws 20"
    shared = f"{origins} --errors normal --rank 1 --k-ar-diff 1 --jobs 1"
    command(
        f"evaluate prices.csv {shared} --dayfirst --date-format %d/%m/%Y --decimal . --sep , "
        "--encoding utf-8 --missing -999 --duplicates last --start 2020-01-02 --end 2021 "
        "--series a,b --table 1 --method calibrated --deterministic co --seasons 0 --sparse "
        "--log-series a,b --seed 1 --set max_null_draws=24 --csv scores.csv --plot scores.png -q"
    )
    command(f"evaluate titled.csv {LAYOUT} {shared} --series a,b --gaps drop --breaks auto --quiet")
    command(f"evaluate prices.xlsx --sheet daily --monthfirst {shared} --log --no-sparse -q")
    command(f"evaluate long.csv --field open {shared} --groups groups.csv --level 0.05 -q")
    listed = command("evaluate --help").split()
    assert {"--exog", "--exog-coint", "--fdr", "--scheduler"} <= set(listed)
    reruns = "--rank 1 --k-ar-diff 1 --samples 1 --seed 1 --jobs 1 --csv reruns.csv --quiet"
    command(f"study real-dynamics pair.csv {reruns}")
    assert {"--scheduler", "-q,"} <= set(command("study real-dynamics --help").split())
    results |= {f"{name} csv": pd.read_csv(f"{name}.csv") for name in ("scores", "reruns")}


def new_flags(results):
    titled, few = f"titled.csv {LAYOUT}", "--draws 20 --chains 2"
    command(f"read {titled}")
    command(f"sample {titled} {MODEL} {few} --tune 9 --joint -o joint.nc")
    command(f"forecast {titled} {MODEL} {few} --steps 2 --errors separate --given scenario.csv")
    command(
        f"forecast gaps.csv --gaps model --rank 1 --k-ar-diff 1 {few} --steps 2 --errors normal "
        "--csv nowcast.csv -q"
    )
    command(f"portfolio {titled} {MODEL} --no-screen --test-start 2020-10-01")
    command("rank early.csv --set beta=[['a','b']] --save given.nc -q")
    lines = {
        "rank": f"rank {titled} {MODEL}",
        "johansen": "rank pair.csv --method johansen --k-ar-diff 1 -q",
        "test": f"test {titled} {MODEL} --draws 19",
        "pairs": f"pairs {titled} --partners-of a --seasons 5 -q",
        "monitor": f"monitor given.nc {titled} --track",
    }
    for name, line in lines.items():
        keys = keys_in(json.loads(command(f"{line} --json")))
        # Whether there are any near misses is up to the search.
        results[f"json {name}"] = [key for key in keys if not key.startswith(".candidates[]")]
    results["nowcast csv"] = pd.read_csv("nowcast.csv")


def main():
    results = {}
    prices, _, _ = panel()
    write_files(prices)
    posteriors(results, data_and_fits(results, prices), prices)
    structural_shocks(results, prices)
    change(results, prices)
    evaluation(results, prices)
    new_commands(results)
    new_flags(results)
    return {
        title: one if isinstance(one, list) else names_in(one) for title, one in results.items()
    }


if __name__ == "__main__":
    print(json.dumps(main(), indent=1))
