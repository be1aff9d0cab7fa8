"""Panels that share a few trends: simulated ones, and real ones."""

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import SEED, THIRD_RELEASE, in_release, real, timed, trials

#: The real panels, and whether each is modelled in logs.
PANELS = {
    "us_yields_liu_wu": False,
    "euro_yields_ecb": False,
    "wti_futures_curve": True,
    "us_regional_gasoline": True,
    "france_female_mortality": True,
    "imf_commodity_prices": True,
    "us_state_unemployment": False,
    "us_state_house_prices": True,
    "long_rates_by_country": False,
    "sp100_weekly": True,
}
#: It prints the rank, the seconds of the fit and a short posterior, and the mean CRPS of the series
#: and of their gaps to the panel's mean, 1 and 12 rows ahead, each over its typical change.
FORECASTS = """
import numpy as np
first, started = int(0.8 * len(data)), time.perf_counter()
fit = bv.fit(data[:first])
posterior = fit.sample_joint(draws=250, tune=150)
seconds, scores, values = time.perf_counter() - started, [], data.to_numpy()
def gaps(x):
    return x - x.mean(axis=-1, keepdims=True)
def crps(measure, paths, outcome):
    paths = np.sort(measure(paths), axis=0)
    weights = (2 * np.arange(len(paths)) + 1 - len(paths)) / len(paths) ** 2
    score = abs(paths - measure(outcome)).mean(axis=0) - np.tensordot(weights, paths, 1)
    return (score / np.diff(measure(values), axis=0).std(axis=0)).mean(axis=1)
for row in np.linspace(first + 1, len(data) - 12, 15).astype(int):
    paths = np.concatenate(fit.apply(data[:row]).forecast(12, posterior=posterior).values)
    scores.append([crps(x, paths[:, [0, 11]], values[[row, row + 11]]) for x in (np.array, gaps)])
print(fit.rank, seconds, *np.mean(scores, axis=0).ravel())
"""


def panel(name: str) -> pd.DataFrame:
    data = bv.clean(real(f"panels/{name}.csv"))
    return np.log(data) if PANELS[name] else data


def eigenanalysis_rank(levels: np.ndarray, lags: int = 5, longest: int = 20) -> int:
    """Count the components whose mean autocorrelation is under 0.3 (Zhang, Robinson and Yao)."""
    x = (levels - levels.mean(axis=0)) / np.diff(levels, axis=0).std(axis=0)
    covariances = [x[lag:].T @ x[: len(x) - lag] for lag in range(lags + 1)]
    parts = x @ np.linalg.eigh(sum(one @ one.T for one in covariances))[1]
    products = [(parts[lag:] * parts[:-lag]).mean(axis=0) for lag in range(1, longest + 1)]
    return int((np.mean(products, axis=0) < 0.3 * parts.var(axis=0)).sum())


def _simulated(related: bool, seed: int) -> tuple[pd.DataFrame, int]:
    rng = np.random.default_rng([seed, 3])
    size, n_obs = int(np.exp(rng.uniform(np.log(15), np.log(400)))), int(rng.integers(100, 601))
    rank = related * (int(size * (1 - rng.uniform(0, 0.7))) - 2)
    sizes = {"n_series": size, "rank": rank, "n_obs": n_obs}
    return bv.simulate("followers", **sizes, random_seed=seed).data, rank


def _ranks(related: bool, seed: int) -> dict[str, int]:
    data, rank = _simulated(related, seed)
    found = bv.fit(data, level=0.05, random_seed=seed).rank
    rival = eigenanalysis_rank(data.to_numpy())
    return {"rows": len(data), "true": rank, "fit": found, "eigenanalysis": rival}


def followers() -> None:
    """the rank at 5% among 15 to 400 series with up to 70% own walks, and with no followers"""
    found = pd.DataFrame(trials(_ranks, 150, True))
    methods = found[["fit", "eigenanalysis"]]
    shares = methods.clip(upper=found["true"], axis=0).div(found["true"], axis=0)
    print("share of the true rank:", shares.mean().round(3).to_dict())
    print(shares.groupby(pd.cut(found["rows"], [99, 200, 400, 601]), observed=True).mean().round(2))
    print("too high:", methods.gt(found["true"], axis=0).mean().round(3).to_dict(), flush=True)
    unrelated = pd.DataFrame(trials(_ranks, 100, False))[methods.columns]
    print("at rank 0, a relation:", (unrelated > 0).mean().to_dict(), unrelated.median().to_dict())


def _interval(seed: int) -> dict[str, float]:
    data, rank = _simulated(True, seed + 1000)
    fit = bv.fit(data, random_seed=seed)
    ranks = fit.sample_joint(draws=200, chains=2, tune=100).posterior["rank"]
    low, median, high = np.quantile(ranks, [0.05, 0.5, 0.95], method="nearest")
    return {
        "holds": low <= rank <= high,
        "too low": high < rank,
        "median over true": median / rank,
        "has factors": fit.factors is not None,
    }


def followers_posterior() -> None:
    """how often the posterior's 90% interval holds the rank, in 60 such panels"""
    print(pd.DataFrame(trials(_interval, 60)).mean().round(3).to_dict())


def _window(panels: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Return 100 to 400 rows of 13 to 40 series from one of the ``panels``."""
    whole = panels[rng.integers(len(panels))]
    n_obs = rng.integers(100, min(len(whole), 400) + 1)
    size = rng.integers(13, min(whole.shape[1], 40) + 1)
    first = rng.integers(len(whole) - n_obs + 1)
    return whole[first : first + n_obs, np.sort(rng.permutation(whole.shape[1])[:size])]


def _with_signs(panels: list[np.ndarray], seed: int) -> tuple[bool, bool]:
    rng = np.random.default_rng([seed, 4])
    block = _window(panels, rng)
    walks = (block * rng.choice([-1, 1], (len(block), 1))).cumsum(axis=0)
    fit = bv.fit(walks, clean=True, random_seed=seed)
    return fit.rank > 0, fit.factors is not None


def panels_with_signs() -> None:
    """random windows and subsets of the real panels, with random signs on their changes"""
    changes = [np.diff(panel(name), axis=0) for name in PANELS]
    related, with_factors = np.sum(trials(_with_signs, 400, changes), axis=0)
    print(f"a relation in {related} of 400 at level 0.01; factors in {with_factors}")


def _on_a_window(panels: list[np.ndarray], seed: int) -> dict[str, float]:
    fit = bv.fit(_window(panels, np.random.default_rng([seed, 5])), clean=True)
    found = {"has factors": fit.factors is not None, "root": abs(fit.roots[0]), "rank": fit.rank}
    try:
        posterior = fit.sample_joint(draws=150, chains=2, tune=100)
    except bv.InputError:  # hardly any draw was stable
        return found
    low, high = fit.forecast(1, posterior=posterior).quantile([0.05, 0.95], ["chain", "draw"])
    changes = fit.data.diff()
    usual = np.maximum(changes.std(), changes[-10:].std()).to_numpy()
    return found | {
        "widest band": ((high - low).to_numpy() / (3.29 * usual)).max(),
        "posterior": float(posterior.posterior["rank"].median()),
    }


def panel_windows() -> None:
    """explosive estimates, absurd bands and lost ranks in 100 windows of the real panels"""
    found = pd.DataFrame(trials(_on_a_window, 100, [panel(name).to_numpy() for name in PANELS]))
    faults = {
        "panels": True,
        "a root above 1.02": found["root"] > 1.02,
        "no joint posterior": found["posterior"].isna(),
        "a band twice as wide as the changes": found["widest band"] > 2,
        "rank of 4 or more": found["rank"] >= 4,
        "of those, a third of it lost": (found["rank"] >= 4)
        & (found["posterior"] < 2 / 3 * found["rank"]),
    }
    print(pd.DataFrame(faults).groupby(found["has factors"]).sum().T.to_string())
    print(found[["root", "widest band"]].max().round(2).to_dict())


def _converged(panels: list[np.ndarray], seed: int) -> dict[str, float]:
    fit = bv.fit(_window(panels, np.random.default_rng([seed, 6])), clean=True)
    try:
        attrs = fit.sample_joint().posterior.attrs
    except bv.InputError:  # hardly any draw was stable
        attrs = {"max_r_hat": np.inf, "seconds": np.nan}
    return {
        "has factors": fit.factors is not None,
        "R-hat": attrs["max_r_hat"],
        "seconds": attrs["seconds"],
    }


def panel_convergence() -> None:
    """the largest R-hat of the default sample_joint in 40 windows of the real panels"""
    found = pd.DataFrame(trials(_converged, 40, [panel(name).to_numpy() for name in PANELS]))
    for has_factors, part in found.groupby("has factors"):
        counts = {bound: int((part["R-hat"] < bound).sum()) for bound in (1.02, 1.05, 1.1, 1.5)}
        print(
            f"{len(part)} {'with' if has_factors else 'without'} factors: R-hat under {counts}, "
            f"median {part['seconds'].median():.0f} s"
        )


def _sampled(seed: int) -> str:
    name = list(PANELS)[seed - SEED]
    fit = bv.fit(data := panel(name))
    posterior = fit.sample_joint().posterior
    follow = "none" if fit.factors is None else int(fit.factors["follows"].sum())
    return (
        f"{name} {data.shape}: rank {fit.rank}, {follow} follow, root {abs(fit.roots[0]):.4f}; "
        f"posterior {np.quantile(posterior['rank'], [0.05, 0.5, 0.95])}, "
        f"{float((posterior['rank'] < fit.rank).mean()):.2f} below the fit, "
        f"R-hat {posterior.attrs['max_r_hat']:.3f}, "
        f"{fit.seconds + posterior.attrs['seconds']:.0f} s"
    )


def panels() -> None:
    """the default fit and posterior of each real panel, one panel to a core"""
    print(*trials(_sampled, len(PANELS)), sep="\n")


def _compared(seed: int) -> pd.Series:
    name = list(PANELS)[seed - SEED]
    ours, theirs = (np.array(in_release(x, FORECASTS, panel(name))) for x in (None, THIRD_RELEASE))
    labels = ["rank", "rank before", "time", "series 1", "series 12", "gaps 1", "gaps 12"]
    return pd.Series([ours[0], theirs[0], *(ours / theirs)[1:]], labels, name=name)


def panel_forecasts() -> None:
    """time and CRPS over those of the last release, on the five panels that have followers"""
    table = pd.DataFrame(trials(_compared, 5))
    print(table.round(2).to_string())
    print("geometric means:", np.exp(np.log(table.iloc[:, 2:]).mean()).round(2).to_dict())


def followers_scaling() -> None:
    """the seconds of a fit and its posterior, for 500 rows"""
    bv.fit(bv.simulate("followers", n_series=20, rank=17).data).sample_joint(draws=10, tune=10)
    for size in (250, 1000):
        data = bv.simulate(
            "followers", n_series=size, rank=size - 3, n_obs=500, random_seed=SEED
        ).data
        seconds, fit = timed(bv.fit, data)
        sampling, posterior = timed(fit.sample_joint)
        median = float(posterior.posterior["rank"].median())
        print(f"{size} series: rank {fit.rank} in {seconds:.1f} s, {median:g} in {sampling:.0f} s")
        del posterior


BENCHMARKS = [
    followers,
    followers_posterior,
    panels_with_signs,
    panels,
    panel_windows,
    panel_convergence,
    panel_forecasts,
    followers_scaling,
]
