"""The two posteriors of the VECM, each by the model that suits a fit's panel."""

from typing import Any

from pm_bvecm.posterior.followers import sampling as followers
from pm_bvecm.posterior.followers.specification import followers_in
from pm_bvecm.posterior.joint import sampling as joint
from pm_bvecm.posterior.relations import sampling as held
from pm_bvecm.posterior.run import Run
from pm_bvecm.record import Record
from pm_bvecm.support.compat import Inference


def sample_joint(record: Record, **settings: Any) -> Inference:
    """See `Fit.sample_joint`. The ``settings`` are those of a `Run`."""
    run = Run(**settings)
    if (found := followers_in(record)) is None:
        return joint.sample_joint(record, run)
    return followers.sample_joint(record, found, run)


def sample_relations(record: Record, **settings: Any) -> Inference:
    """See `Fit.sample_relations`."""
    run = Run(**settings)
    if record.vecm.factors is None:
        return held.sample_relations(record, run)
    return followers.sample_relations(record, run)
