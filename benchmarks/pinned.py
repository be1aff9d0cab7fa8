"""Check that a change to the code leaves seeded draws as they were.

Run ``python -m benchmarks.pinned write FILE`` before the change, and ``check FILE`` after it. The
cases cover each sampler, law of the errors and kind of lags, and all that is made of their draws.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pm_bvecm as bv
from pm_bvecm.support.compat import groups_of

RUN = {"draws": 20, "tune": 20, "chains": 2}
NEW_ROWS = 12


def _panel(scenario: str, n_series: int, rank: int, n_obs: int) -> pd.DataFrame:
    data = bv.simulate(scenario, n_series=n_series, rank=rank, n_obs=n_obs, random_seed=1).data
    return data.set_axis(pd.date_range("1990-01-01", periods=len(data), freq="MS"))


def _with_wandering_growth(data: pd.DataFrame) -> pd.DataFrame:
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=data.shape))
    growth = 2.5 * noise.ewm(span=30, adjust=False).mean().to_numpy()
    return data + growth.cumsum(axis=0) * data.diff().std().to_numpy()


def _cases() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any], str]]:
    """Yield a name, the data, the arguments of `fit`, and a law of the errors."""
    small, wide = _panel("small", 3, 1, 160), _panel("market", 30, 2, 200)
    holed = small.copy()
    holed.iloc[50:55, 0] = holed.iloc[-NEW_ROWS - 2 :, 1] = np.nan
    for errors in ("normal", "student_t", "volatile", "separate"):
        yield "small", small, {"rank": 1, "k_ar_diff": 2}, errors
        yield "wide", wide, {"rank": 2, "k_ar_diff": 1}, errors
    yield "terms", small, {"rank": 1, "deterministic": "coli", "seasons": 12}, "auto"
    yield "break", small, {"rank": 1, "deterministic": "ci", "breaks": ["1996-01"]}, "auto"
    yield "long lags", _with_wandering_growth(_panel("small", 3, 1, 400)), {"rank": 1}, "volatile"
    yield (
        "long own lags",
        _with_wandering_growth(_panel("pairs", 14, 1, 400)),
        {"rank": 1},
        "normal",
    )
    yield "dense", small, {"rank": 2, "method": "johansen", "k_ar_diff": 1}, "normal"
    yield "rank 0", small, {"rank": 0}, "normal"
    yield "gaps", holed, {"rank": 1, "gaps": "model", "k_ar_diff": 1}, "student_t"


def _results(fit: bv.Fit, posterior: Any, data: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    for title, group in groups_of(posterior).items():
        yield from ((f"{title}.{name}", values) for name, values in group.items())
    first, drawn = data.columns[0], {"posterior": posterior}
    some = drawn | {"shocks": list(data.columns[:2]), "responses": list(data.columns[1:3])}
    yield "forecast", fit.forecast(4, **drawn)
    yield "scenario", fit.forecast(4, given={first: fit.data[first].iloc[-1]}, **drawn)
    yield "irf", fit.irf(4, kind="orthogonalised", **some)
    yield "fevd", fit.fevd(4, **some)
    yield "checks", bv.check_posterior(fit, posterior)
    if not data.isna().any(axis=None):
        yield "applied", fit.apply(data).forecast(4, **drawn)
    if fit.n_series < 10:
        shocks = fit.identify(signs={"up": {first: 1}}, horizon=2, **drawn)
        # Rounding errors turn the shocks that no sign names, which is harmless.
        yield "signs", shocks.irf(3, shocks=["up"])
        yield "history", shocks.historical_decomposition().sel(shock=["up", "baseline"])


def _held_results(fit: bv.Fit, posterior: Any) -> Iterator[tuple[str, Any]]:
    yield "spreads", fit.forecast_spreads(4, posterior=posterior).to_dataarray()
    yield "table", bv.summarize_relations(posterior)
    yield "trends", fit.common_trends(posterior=posterior)
    if fit.n_series < 10:
        shocks = fit.identify(posterior=posterior)
        yield "split", shocks.fevd(3)
        yield "split history", shocks.historical_decomposition()


def pins() -> dict[str, np.ndarray]:
    """Return every result of every case, by name."""
    found = {}
    for case, data, arguments, errors in _cases():
        fit = bv.fit(data.iloc[:-NEW_ROWS], **arguments)
        held, joint = (x(errors=errors, **RUN) for x in (fit.sample_relations, fit.sample_joint))
        results = {
            "held": [*_results(fit, held, data), *(_held_results(fit, held) if fit.rank else ())],
            "joint": _results(fit, joint, data),
        }
        for model, named in results.items():
            found |= {f"{case}, {errors}, {model}, {x}": np.asarray(y, float) for x, y in named}
    return found


def _same(old: np.ndarray, new: np.ndarray | None) -> bool:
    if new is None or new.shape != old.shape:
        return False
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(new, old, rtol=1e-6, atol=1e-7 * size, equal_nan=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    action, path = sys.argv[1:]
    if action == "write":
        np.savez(path, **pins())
    else:
        before, now = np.load(path), pins()
        moved = [name for name in before if not _same(before[name], now.get(name))]
        print(*moved, f"{len(moved)} of {len(before)} results moved", sep="\n")
        sys.exit(bool(moved))
