"""The posteriors.

Start at `relations/`, which has the VECM's Gibbs sampler with the relations held. `joint/` frees
the rank in that sampler, and `spike_slab/` is the paper's own model. The files here are what they
share: priors, the choice of errors, result groups and checks.
"""
