"""The paper's spike-and-slab regression, its mode, and its two algorithms.

Start at `em.py`, which finds the mode for the `Design` of `design.py` under the prior of
`prior.py`. `algorithm1.py` and `algorithm2.py` raise the spike's rate until the rank holds still.
"""
