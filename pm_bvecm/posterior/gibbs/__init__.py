"""The Gibbs sampler that both posteriors of the VECM share: all but the relations' own step.

Start at `chains.py`, which has one sweep. `start.py` and `short_run.py` set up the data and the
priors. `regressions.py`, `blocks.py` and `scales.py` draw the coefficients and covariances, and
`unobserved.py` any gaps. `units.py` turns the draws into the data's units.
"""
