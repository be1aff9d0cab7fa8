"""The posterior given the rank and each relation's series.

Start at `sampling.py`. `specification.py` sets up the relations and their priors, and `long_run.py`
is their step in the Gibbs sampler. `model.py` declares the same model in PyMC.
"""
