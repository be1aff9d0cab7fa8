"""The VECM as a regression, and the classical methods for it.

Start at `system.py`, which lays a panel out with its `Terms` and lags. `johansen.py` and
`bootstrap.py` are behind all the tests: of the rank, of restrictions, of breaks and of constancy.
`null_model.py` checks the roots of the model that a test of the rank draws from.
`loadings.py` completes a fit from its relations.
"""
