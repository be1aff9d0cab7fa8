"""The settings of one run of a sampler of the VECM."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array
from map_em.errors import check_choice
from pm_bvecm.posterior.diagnostics import check_run_length
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors
from pm_bvecm.support import dims


@dataclass(frozen=True, kw_only=True)
class Run:
    """The arguments of `Fit.sample_relations`, and whether the ``predictive`` groups are wanted."""

    draws: int = 1000
    tune: int = 200
    chains: int = 4
    sampler: str = "gibbs"
    random_seed: int | None = 0
    progressbar: bool = False
    errors: str = "auto"
    priors: Priors = DEFAULT_PRIORS
    predictive: bool = True

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, ("gibbs", "nuts"))
        check_run_length(self.draws, self.tune, self.chains, self.random_seed)

    @property
    def labels(self) -> dict[str, Array]:
        """Those of the chains and of the draws."""
        return {dims.CHAIN: np.arange(self.chains), dims.DRAW: np.arange(self.draws)}
