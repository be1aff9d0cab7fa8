"""The numerical core of pm-bvecm: arrays in, arrays out.

`estimate` does a whole fit. `paper_design`, `run_em`, `algorithm1` and `algorithm2` are the paper's
steps, for those who want them one at a time.
"""

from map_em.home import kernel_folder
from map_em.methods import estimate
from map_em.options import Options
from map_em.spike_slab.algorithm1 import algorithm1
from map_em.spike_slab.algorithm2 import algorithm2
from map_em.spike_slab.design import paper_design
from map_em.spike_slab.em import run_em
from map_em.spike_slab.prior import generalised_rank, inclusion, intersection, penalty_rate
from map_em.vecm.terms import Terms

__all__ = [
    "Options",
    "Terms",
    "algorithm1",
    "algorithm2",
    "estimate",
    "generalised_rank",
    "inclusion",
    "intersection",
    "paper_design",
    "penalty_rate",
    "run_em",
]

kernel_folder()  # before any library that needs a cache is imported
