"""How often a relation is reported among unrelated economies that are drawn at random."""

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import folder, trials
from tests.economies import fred_md, rerun_without_relations, swiss, unrelated_economy

LEVELS = (0.01, 0.05)
PANELS, SWISS_PANELS, CROWDED_PANELS = 2000, 400, 600


def _first_steps(panel: pd.DataFrame, seed: int) -> dict[str, object]:
    """Return the panel's shape, and whether each method reports a relation at each level."""
    found: dict[str, object] = {"series": panel.shape[1], "rows": len(panel)}
    for name, method in (("default", "calibrated"), ("johansen", "johansen")):
        ranks = bv.fit(panel, method=method, random_seed=seed).rank_by_level
        found |= {f"{name} {level:.0%}": 100.0 * (ranks[level] > 0) for level in LEVELS}
    return found


def _random_economy(monthly: pd.DataFrame, seed: int) -> dict[str, object]:
    return _first_steps(unrelated_economy(monthly, np.random.default_rng([seed, 1])), seed)


def _swiss_economy(levels: pd.DataFrame, seed: int) -> dict[str, object]:
    return _first_steps(rerun_without_relations(levels, 2, np.random.default_rng([seed, 1])), seed)


def _crowded_economy(monthly: pd.DataFrame, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, 2])
    size, rows_a_series = rng.integers(6, 28, endpoint=True), rng.uniform(3.5, 8.5)
    rows = max(int(size * rows_a_series), 30)
    panel = unrelated_economy(monthly, rng, (size, size), (rows, rows))
    ranks = bv.fit(panel, random_seed=seed).rank_by_level
    return {"rows a series": rows / size} | {f"{x:.0%}": 100.0 * (ranks[x] > 0) for x in LEVELS}


def unrelated_economies() -> None:
    """percent of random reruns of FRED-MD, and of Swiss data, in which a relation is reported"""
    found = pd.DataFrame(trials(_random_economy, PANELS, fred_md(folder())))
    series = pd.cut(found.pop("series"), [2, 5, 8, 12])
    rows = pd.cut(found.pop("rows"), [79, 130, 185, 240])
    cells = found.groupby([series, rows], observed=True)
    print(cells.mean().assign(panels=cells.size()).round(1).to_string())
    print(f"all {PANELS}:", found.mean().round(1).to_dict(), flush=True)
    found = pd.DataFrame(trials(_swiss_economy, SWISS_PANELS, swiss(folder())))
    print(f"Swiss, {SWISS_PANELS} reruns:", found.iloc[:, 2:].mean().round(1).to_dict())


def crowded_economies() -> None:
    """the same for 6 to 28 series with only 3.5 to 8.5 rows a series"""
    found = pd.DataFrame(trials(_crowded_economy, CROWDED_PANELS, fred_md(folder())))
    cells = found.groupby(pd.cut(found.pop("rows a series"), [3, 5, 6.5, 8.5]), observed=True)
    print(cells.mean().assign(panels=cells.size()).round(1).to_string())
    print(f"all {CROWDED_PANELS}:", found.mean().round(1).to_dict())


BENCHMARKS = [unrelated_economies, crowded_economies]
