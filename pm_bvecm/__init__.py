"""Find which time series move together in the long run, and how sure one can be.

`fit` gives what can be confirmed at a stated level, and the `sample_joint` of its result gives all
that is uncertain, in one posterior. To read the code, start at `estimation.py`.

>>> import pm_bvecm as bv
>>> bv.fit(bv.simulate("pairs", n_series=10, rank=2).data).rank
2
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pm_bvecm.support.version import __version__ as __version__

#: Names load on first use, which keeps ``pm-bvecm --help`` instant and PyMC out of a plain fit.
_HOMES = {
    "ConvergenceWarning": "map_em.errors",
    "DataWarning": "map_em.errors",
    "Fit": "pm_bvecm.result",
    "InputError": "map_em.errors",
    "ModelWarning": "map_em.errors",
    "Priors": "pm_bvecm.posterior.priors",
    "SpikeSlabGibbs": "pm_bvecm.posterior.spike_slab.step",
    "SpikeSlabLasso": "pm_bvecm.posterior.spike_slab.distribution",
    "TradingRule": "pm_bvecm.portfolio.rule",
    "backtest": "pm_bvecm.portfolio.split",
    "build_model": "pm_bvecm.posterior.spike_slab.model",
    "build_relations_model": "pm_bvecm.posterior.twin",
    "check_posterior": "pm_bvecm.posterior.checks",
    "clean": "pm_bvecm.data.cleaning",
    "compare": "pm_bvecm.posterior.spike_slab.comparison",
    "compare_models": "pm_bvecm.posterior.selection",
    "evaluate_forecasts": "pm_bvecm.study.evaluation",
    "example": "pm_bvecm.study.examples",
    "find_map": "pm_bvecm.posterior.spike_slab.mode",
    "find_pairs": "pm_bvecm.pairs",
    "fit": "pm_bvecm.estimation",
    "load": "pm_bvecm.result",
    "read_panel": "pm_bvecm.data.reading.read",
    "screen": "pm_bvecm.data.adf",
    "simulate": "pm_bvecm.study.scenarios",
    "summarize_relations": "pm_bvecm.posterior.relations.table",
    "walk_forward": "pm_bvecm.portfolio.rolling",
}
__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "ModelWarning",
    "Priors",
    "SpikeSlabGibbs",
    "SpikeSlabLasso",
    "TradingRule",
    "backtest",
    "build_model",
    "build_relations_model",
    "check_posterior",
    "clean",
    "compare",
    "compare_models",
    "evaluate_forecasts",
    "example",
    "find_map",
    "find_pairs",
    "fit",
    "load",
    "plots",
    "read_panel",
    "screen",
    "simulate",
    "summarize_relations",
    "walk_forward",
]

if TYPE_CHECKING:
    from map_em.errors import ConvergenceWarning, DataWarning, InputError, ModelWarning
    from pm_bvecm import plots
    from pm_bvecm.data.adf import screen
    from pm_bvecm.data.cleaning import clean
    from pm_bvecm.data.reading.read import read_panel
    from pm_bvecm.estimation import fit
    from pm_bvecm.pairs import find_pairs
    from pm_bvecm.portfolio.rolling import walk_forward
    from pm_bvecm.portfolio.rule import TradingRule
    from pm_bvecm.portfolio.split import backtest
    from pm_bvecm.posterior.checks import check_posterior
    from pm_bvecm.posterior.priors import Priors
    from pm_bvecm.posterior.relations.table import summarize_relations
    from pm_bvecm.posterior.selection import compare_models
    from pm_bvecm.posterior.spike_slab.comparison import compare
    from pm_bvecm.posterior.spike_slab.distribution import SpikeSlabLasso
    from pm_bvecm.posterior.spike_slab.mode import find_map
    from pm_bvecm.posterior.spike_slab.model import build_model
    from pm_bvecm.posterior.spike_slab.step import SpikeSlabGibbs
    from pm_bvecm.posterior.twin import build_relations_model
    from pm_bvecm.result import Fit, load
    from pm_bvecm.study.evaluation import evaluate_forecasts
    from pm_bvecm.study.examples import example
    from pm_bvecm.study.scenarios import simulate


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("pm_bvecm.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'pm_bvecm' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
