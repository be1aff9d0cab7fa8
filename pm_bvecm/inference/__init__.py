"""Classical tests of a fit, and its common trends.

Each file serves one or two members of `Fit`, and leaves the algebra to `map_em`. Start at
`restrictions.py`. It takes hypotheses by name from `hypotheses.py`, and returns a `Verdict`.
"""
