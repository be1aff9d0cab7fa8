"""The laws of the errors. Each is one class, and all are normal given a random size for each shock.

Start at `model.py`, whose `ErrorModel` is the normal law and the interface of all others. `laws.py`
lists them, and `choice.py` picks one from the residuals. `covariance.py` and `volatility.py` are
their parts. `row_scales.py` draws the sizes in the Gibbs sampler, and `distributions.py` is PyMC's.
"""
