"""How often a relation is reported among unrelated economies that are drawn at random."""

import numpy as np
import pandas as pd

import pm_bvecm as bv
from benchmarks.common import folder, trials
from tests.economies import fred_md, rerun_without_relations, swiss, unrelated_economy

LEVELS = (0.01, 0.05)
PANELS, SWISS_PANELS = 2000, 400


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


BENCHMARKS = [unrelated_economies]
