"""The VECM's posterior draws, between the samplers and all that is made of them.

Start at `draws.py`. `Draws` holds them as arrays, whichever sampler made them. `writing.py` puts a
sampler's results into ArviZ data, and `reading.py` takes them out again. `variables.py` names what
that data holds, `groups.py` says which model it is of, and `fingerprints.py` which fit.
"""
