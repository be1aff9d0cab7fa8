"""The posteriors.

`gibbs/` is the VECM's sampler, and `errors/` has the laws of its errors. `relations/` runs it with
the relations held, and `joint/` with the rank free. `draws/` carries their results to the rest of
the package. `spike_slab/` is the paper's own model. The files here are what they share.
"""
