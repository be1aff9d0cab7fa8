"""The paper's spike-and-slab posterior.

Start at `model.py`, which declares it in PyMC. `sampling.py` draws it with the Gibbs sampler of
`conditionals.py` and `jumps.py`, and `comparison.py` sets the draws beside the EM's mode.
"""
