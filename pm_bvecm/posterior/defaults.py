"""The posterior that a forecast or a response is drawn from, where the user gives none."""

from typing import Any

from map_em.errors import ModelWarning
from map_em.notes import note
from pm_bvecm.posterior.joint.sampling import Unsuitable, sample_joint
from pm_bvecm.posterior.relations.parameters import LEAD, Parameters
from pm_bvecm.posterior.relations.sampling import sample_relations
from pm_bvecm.posterior.results import RELATIONS, draws_of
from pm_bvecm.record import Record
from pm_bvecm.support import dims
from pm_bvecm.support.compat import Inference

AVERAGED = "The draws average over the rank."
HELD = "The rank and each relation's series are held at the fit's."


def default_posterior(record: Record, held: bool = False, **settings: Any) -> Inference:
    """Average over the rank, unless the relations are ``held`` or the user has fixed them."""
    if not held and not record.relations_given:
        try:
            return sample_joint(record, predictive=False, **settings)
        except Unsuitable as reason:
            note(f"{reason} {HELD}", ModelWarning)
    return sample_relations(record, predictive=False, **settings)


def parameters_for(
    record: Record, posterior: Any, random_seed: int | None, held: bool = False
) -> tuple[Parameters, dict[str, Any], str]:
    """Return the draws, their labels, and what they take as known. Sample first if need be."""
    if posterior is None:
        posterior = default_posterior(record, held, random_seed=random_seed)
    draws = draws_of(posterior, RELATIONS, record)
    labels = {dim: draws[dim].to_numpy() for dim in LEAD}
    return Parameters.of(record, draws), labels, AVERAGED if "rank" in draws else HELD


def draw_count(posterior: Any) -> int:
    """Return how many draws `parameters_for` will give, without sampling."""
    sizes = getattr(getattr(posterior, "posterior", None), "sizes", {})
    return sizes.get(dims.CHAIN, 4) * sizes.get(dims.DRAW, 1000)
