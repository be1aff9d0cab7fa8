"""Structural shocks: `Fit.identify` and its result.

Start at `shocks.py`, which has the result. `restrictions.py` reads the user's zeros and signs and
says what is wrong with them, `impacts.py` finds an impact matrix for the estimates and for each
posterior draw, and `history.py` splits the data by shock. The algebra is in
`map_em.vecm.structural`.
"""
