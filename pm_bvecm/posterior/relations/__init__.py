"""The VECM's Gibbs sampler, and the posterior given the rank and each relation's series.

Start at `conjugate.py`, which has one sweep. `short_run.py` and `specification.py` set up the data
and the priors, and `model.py` declares the same model in PyMC. `units.py` turns draws into the
data's units, and `parameters.py` reads them back for forecasts.
"""
