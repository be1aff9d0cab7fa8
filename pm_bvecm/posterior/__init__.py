"""The posteriors.

Start at `vecm.py`. `gibbs/` is the VECM's sampler, and `errors/` has the laws of its errors.
`relations/` runs it with the relations held, and `joint/` with the rank free. `followers/` adds to
either the many series that follow a few factors. `draws/` carries their results to the rest of the
package. `spike_slab/` is the paper's own model.
"""
